"""Reads and checks the files and parameters on a command line."""
