"""Parses and evaluates CEL expressions, and the `<% %>` interpolation that embeds them in strings."""
