"""Runs the real operator on a simulated cluster, under faults that a seed chooses. Start reading at world.py."""
