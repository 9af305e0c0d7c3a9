"""The steps of `evaluate` on a fresh log. Start at run.py."""
