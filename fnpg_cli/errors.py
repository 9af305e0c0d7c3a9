"""The two ways fnpg tells a user that something is wrong."""

from dataclasses import dataclass


class FnpgError(Exception):
    """Bad usage or input. The message is one line that names the cause and a remedy."""


@dataclass(frozen=True)
class Notice:
    """A warning: scripts match on the code, and the message ends with a remedy."""

    code: str
    message: str
