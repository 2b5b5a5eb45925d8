"""Prints runs, progress and results on a terminal or to a pipe."""
