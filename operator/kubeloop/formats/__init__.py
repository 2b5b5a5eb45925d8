"""Reads users' files (YAML, JSON, CSV and plain lines) without losing or changing a value."""
