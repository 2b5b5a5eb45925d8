"""Reads the files that users bring (YAML, JSON, CSV and plain lines) without losing or changing a value."""
