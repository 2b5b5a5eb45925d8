"""What each command does. `cli/main.py` declares their options."""
