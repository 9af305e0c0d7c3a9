import errno
import os

import pytest


@pytest.fixture
def forbid(monkeypatch):
    """Makes a folder unreadable, as chmod would for anyone but root."""

    def apply(folder):
        def guarded(function):
            def call(path="."):
                if str(path) == str(folder):
                    raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(path))
                return function(path)

            return call

        access = os.access
        monkeypatch.setattr(os, "access", lambda path, mode: str(path) != str(folder) and access(path, mode))
        for name in ("listdir", "scandir"):
            monkeypatch.setattr(os, name, guarded(getattr(os, name)))

    return apply
