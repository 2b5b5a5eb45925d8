"""Builds, creates, watches, stops and deletes the Jobs of a Workflow, and reads their results."""
