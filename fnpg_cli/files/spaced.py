"""Tables whose cells are separated by runs of spaces, as R, Stata and SAS print them."""

import re
from collections.abc import Iterator, Sequence

from fnpg_cli.files.streams import BLOCK
from fnpg_cli.files.text import TextFile

_CELL = re.compile(r'"(?:[^"]|"")*"(?=\s|$)|[^ \t\r\n]+')
_QUOTED_OR_GAP = re.compile(rb'("[^"\r\n]*")|[ \t]+')
_SAMPLE_ROWS = 300
_EVEN = 0.9  # of the rows are as wide as each other; the rest are then reported as faults


def is_spaced(lines: Sequence[str]) -> bool:
    """A single column of names, such as "New York", has no numbers."""
    header, *rows = [cells for line in lines[:_SAMPLE_ROWS] if (cells := _CELL.findall(line))]
    if len(header) < 2 or not rows or len(rows[0]) - len(header) not in (0, 1):
        return False
    even = [row for row in rows if len(row) == len(rows[0])]
    return len(even) >= _EVEN * len(rows) and any(re.fullmatch(r"[-+]?[\d.,]*\d", own) for row in even for own in row)


class SpacedFile(TextFile):
    """The same text, with a tab between each two cells."""

    def blocks(self, size: int = BLOCK) -> Iterator[bytes]:
        for number, block in enumerate(super().blocks(size)):
            if b'"' in block:
                block = _QUOTED_OR_GAP.sub(lambda found: found[1] or b"\t", block)
                lines = [line.strip(b"\t") for line in block.splitlines()]
            else:
                lines = [b"\t".join(line.split()) for line in block.splitlines()]
            first = [place for place, line in enumerate(lines) if line][:2] if number == 0 else []
            if len(first) == 2 and lines[first[0]].count(b"\t") + 1 == lines[first[1]].count(b"\t"):
                lines[first[0]] = b"\t" + lines[first[0]]  # R gives its row names no heading
            yield b"\n".join([*lines, b""])
