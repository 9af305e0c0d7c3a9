"""Simulated logs whose right answer is known."""
