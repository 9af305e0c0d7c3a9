"""Telling a caller which stage a long job has reached."""

from collections.abc import Callable

Progress = Callable[[str], None]


def silent(stage: str) -> None:
    """The progress of a caller who does not ask for it."""
