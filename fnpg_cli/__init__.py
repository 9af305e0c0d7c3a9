"""Offline policy learning."""
