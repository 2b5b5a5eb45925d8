"""The node for `forEach` and `while`, and the ways in which it runs items."""
