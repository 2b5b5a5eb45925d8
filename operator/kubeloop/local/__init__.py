"""The Backend and WorkflowClient for `--local`, which use processes and files instead of a cluster."""
