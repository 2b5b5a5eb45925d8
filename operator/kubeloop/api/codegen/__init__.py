"""Generates the CRDs, the JSON Schema and the field reference from the models."""
