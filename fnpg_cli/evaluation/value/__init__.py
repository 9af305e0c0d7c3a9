"""A policy's value and its lifts."""
