"""The operator's process: kopf wiring, the Lease and one reconciler for each Workflow."""
