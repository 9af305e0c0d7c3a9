"""The ways in which a file of Stata or SAS can be cut short without its library noticing."""

import io
import mmap
import re
from collections.abc import Callable
from pathlib import Path

from fnpg_cli.core.errors import FnpgError

_RECORD = 80  # bytes; a transport file is filled with spaces to a whole number of these
_STATA_END = b"</stata_dta>"
_TABLE_START = 4  # the most bytes that state the length of a table of labels, in the formats before Stata 13


def check_transport(path: Path, name: str, row_bytes: int) -> None:
    """A cut that falls between two rows and between two records shows only if the file states its rows."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        if len(content) % _RECORD:
            raise _cut_short(name, "SAS", f"it does not end on an {_RECORD}-byte record")
        header = content.find(b"HEADER RECORD*******OBS")
        if content.find(b"HEADER RECORD*******MEMB", header) >= 0:  # which would be read as further rows
            raise FnpgError(f"The SAS file {name} holds several data sets. Export only the one that you need.")
        rows, rest = divmod(len(content) - header - _RECORD, max(row_bytes, 1))
        if rest >= _RECORD or content[len(content) - rest :].strip(b" \0"):
            raise _cut_short(name, "SAS", f"it ends in the middle of row {rows + 1:,}")
        stated = re.search(rb"OBSV8 +HEADER RECORD!{7} *(\d{1,15})", content[header : header + _RECORD])
        if stated and rows < int(stated[1]):
            raise _cut_short(name, "SAS", f"it holds {rows:,} of its {int(stated[1]):,} rows")


def check_stata(path: Path, name: str, read_labels: Callable[[io.FileIO], object]) -> None:
    """The value labels come last, and the library takes the end of the file for the end of those."""
    with _Watched(path) as file:
        if file.read(1) == b"<":
            file.seek(-_RECORD, io.SEEK_END)
            whole = _STATA_END in file.readall()
        else:  # the older formats have no mark at their end
            file.seek(0)
            read_labels(file)
            whole = not file.ran_out
    if not whole:
        raise _cut_short(name, "Stata", "its end is missing")


class _Watched(io.FileIO):
    ran_out = False

    def read(self, size: int | None = -1) -> bytes:
        found = super().read(size)
        if size and len(found) < size and (found or size > _TABLE_START):
            self.ran_out = True
        return found


def _cut_short(name: str, maker: str, sign: str) -> FnpgError:
    return FnpgError(f"The {maker} file {name} is cut short: {sign}. Check that it is whole, or export it again.")
