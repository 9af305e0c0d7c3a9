"""The steps of `fit`. Start at run.py."""
