"""The error that users are shown."""


class FnpgError(Exception):
    """Bad usage or input. The message is one line that names the cause and a remedy."""
