"""The stored state of a run, the structures that keep it small, and read-only views of it."""
