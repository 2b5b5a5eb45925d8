"""The pydantic models of Workflow, WorkflowTemplate and Answer, and the generator of their CRDs."""
