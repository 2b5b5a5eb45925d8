"""The dashboard: an HTTP server on loopback that uses a WorkflowClient, and the web page that it serves."""
