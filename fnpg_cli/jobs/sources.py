"""What a job can read from."""

from collections.abc import Sequence
from pathlib import Path

from fnpg_cli.files.frames import Frame

Sources = Sequence[str | Path | Frame]
