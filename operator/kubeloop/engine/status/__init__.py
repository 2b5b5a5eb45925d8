"""Derives a Workflow's public status from its state."""
