"""Runs Workflows on Kubernetes: the Backend for the operator, and the WorkflowClient for the commands."""
