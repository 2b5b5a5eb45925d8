"""Tests that call the engine directly, with no reconciler and no cluster."""
