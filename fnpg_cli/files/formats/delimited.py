"""CSV and its relatives. Every cell is read as text; types are decided later, from all the rows."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import polars as pl

from fnpg_cli.core.messages import FnpgError, counted
from fnpg_cli.files import maxima
from fnpg_cli.files.formats.header import filled, find_header, proven_decimal
from fnpg_cli.files.names import tidy
from fnpg_cli.files.source import Source, check_width, coalesce, empty_source
from fnpg_cli.files.streams import BLOCK, TextFile

_SEPARATORS = ",\t;|"
_SAMPLE_ROWS = 300
_CELL = re.compile(r'"(?:[^"]|"")*"(?=\s|$)|[^ \t\r\n]+')
_QUOTED_OR_GAP = re.compile(rb'("[^"\r\n]*")|[ \t]+')
_EVEN = 0.9  # of the rows are as wide as each other; the rest are then reported as faults


def open_delimited(file: TextFile, head: str, separator: str | None = None) -> Source:
    csv.field_size_limit(max(csv.field_size_limit(), 4 * maxima.LINE_BYTES))
    lines = io.StringIO(head, newline="").readlines()
    skipped = 0
    if lines and (declared := re.fullmatch(r'"?sep=([ -~\t])"?\s*', lines[0], re.I)):  # Excel's own hint
        separator, skipped = declared[1], 1
    body = lines[skipped:]
    guessed = separator is None
    separator = separator or max(_SEPARATORS, key=lambda candidate: _fitness(_sample(body, candidate)[0], candidate))
    rows, ends = _sample(body, separator)
    header = find_header(rows)
    if header is None:
        return empty_source(file.name)
    if len(rows[header]) == 1 and guessed and is_spaced(lines):
        spaced = SpacedFile(file.path, file.name, file.encoding, file.notices)
        return open_delimited(spaced, spaced.head(), "\t")
    check_width(len(rows[header]), file.name)
    names, notices = tidy(rows[header], file.name)
    file.notices.extend(notices)
    above = skipped + ends[header]
    gaps = body[ends[header] - 1].split(separator)[1:]
    padded = bool(gaps) and all(gap.startswith(" ") for gap in gaps)
    reader = _Reader(file, separator, names, len("".join(lines[:above]).encode()), above, padded)
    return Source(
        file.name,
        dict.fromkeys(names, pl.String()),
        lambda columns: coalesce(reader.frames()),
        file.notices,
        sheet_like=True,
        separator=separator,
        decimal=proven_decimal(rows[header + 1 :]),
    )


def _sample(lines: list[str], separator: str) -> tuple[list[list[str]], list[int]]:
    """The first rows, and the line on which each ends."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    found = [(row, reader.line_num) for row in islice(reader, _SAMPLE_ROWS)]
    return [row for row, _ in found], [end for _, end in found]


def _fitness(rows: list[list[str]], separator: str) -> tuple[float, bool, int]:
    """The right separator splits the header and all the rows under it into the same number of cells."""
    header = find_header(rows)
    if header is None or len(rows[header]) == 1:
        return 0.5, False, 1
    widths = [len(row) for row in rows[header:] if filled(row)]
    even = sum(widths[0] <= width <= widths[0] + 1 for width in widths) / len(widths)
    named = not all(re.fullmatch(r"[-\d. ]*", cell) for cell in rows[header])  # not half of a number like 1,5
    above = sum(bool(filled(row)) for row in rows[:header])
    return round(even, 1) * named - above / 1000, separator == "\t", widths[0]


@dataclass
class _Reader:
    file: TextFile
    separator: str
    names: list[str]
    offset: int  # bytes down to the end of the header
    above: int  # lines down to the end of the header
    padded: bool  # a space follows each separator

    def frames(self) -> Iterator[pl.DataFrame]:
        skip, line, rest = self.offset, self.above, b""
        for block in self.file.blocks():
            block, skip = rest + block[skip:], max(skip - len(block), 0)
            if not block:
                continue
            frame, rest = self._regular(block), b""
            if frame is None:
                frame, rest = self._irregular(block, line)
            line += (block.count(b"\n") - rest.count(b"\n")) or (block.count(b"\r") - rest.count(b"\r"))
            if len(rest) > maxima.LINE_BYTES:
                break
            yield frame
        if rest:
            raise FnpgError(
                f"{self.file.name}: a quote opened in the row at line {line + 1:,} is never closed. "
                "Close it, or check that the file is complete."
            )

    def _regular(self, block: bytes) -> pl.DataFrame | None:
        """Polars' reading of a block, unless it is one that Polars would refuse or pad with nulls."""
        separator = self.separator.encode()
        if self.padded or len(self.names) == 1 or (b"\r" in block and block.count(b"\r") != block.count(b"\r\n")):
            return None
        codes = np.frombuffer(block, np.uint8)
        separators = codes == separator[0]
        if b'"' in block:
            quotes = codes == ord('"')
            quoted = np.logical_xor.accumulate(quotes)
            opening = np.flatnonzero((quotes & quoted)[1:])
            if quoted[-1] or not np.isin(codes[opening], list(separator + b'\n"')).all():
                return None
            separators &= ~quoted
        try:
            schema = {f"c{place}": pl.String for place in range(len(self.names))}
            frame = pl.read_csv(b"\n" + block, skip_lines=1, has_header=False, separator=self.separator, schema=schema)
        except pl.exceptions.PolarsError:
            return None
        frame.columns = self.names
        return frame if np.count_nonzero(separators) == frame.height * (frame.width - 1) else None

    def _irregular(self, block: bytes, above: int) -> tuple[pl.DataFrame, bytes]:
        """The block's whole rows, read one at a time, and the start of a row that goes on in the next block."""
        text = block.decode()
        try:
            return self._rows(text, above)
        except FnpgError as error:
            # Two habits that strict CSV forbids: spaces after a closing quote, and tab-separated text with no quoting.
            attempts: list[tuple[str, Any]] = [
                (re.sub(rf'" +(?=[{re.escape(self.separator)}\r\n]|\Z)', '"', text), csv.QUOTE_MINIMAL)
            ]
            if self.separator == "\t":
                attempts.append((text, csv.QUOTE_NONE))
            for attempt, quoting in attempts:
                try:
                    return self._rows(attempt, above, quoting)
                except FnpgError:
                    continue
            raise error

    def _rows(self, text: str, above: int, quoting: Any = csv.QUOTE_MINIMAL) -> tuple[pl.DataFrame, bytes]:
        lines = io.StringIO(text, newline="").readlines()
        spaced = self.padded or f'{self.separator} "' in text
        reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=spaced, strict=True, quoting=quoting)
        width, rows, done = len(self.names), [], 0
        try:
            for row in reader:
                if len(row) == width or (len(row) > width and not filled(row[width:])):
                    rows.append(row[:width])
                elif width == 1 and not row:  # how a lone column spells a missing value
                    rows.append([""])
                elif filled(row) and row != ["\x1a"]:
                    raise FnpgError(
                        f"{self.file.name}: line {above + done + 1:,} has {counted(len(row), 'cell')} but the header "
                        f"has {width:,}. Complete or remove the line, and quote any text that holds {self.separator!r}."
                    )
                done = reader.line_num
        except csv.Error as error:
            if "unexpected end of data" not in str(error):
                raise FnpgError(
                    f"{self.file.name}: the row at line {above + done + 1:,} has a stray quote. "
                    'Put the whole cell in quotes, and write a quote inside it as "".'
                ) from error
        cells = zip(*rows, strict=True) if rows else [()] * width
        frame = pl.DataFrame([pl.Series(f"c{place}", column, pl.String) for place, column in enumerate(cells)])
        frame = frame.select(pl.all().replace("", None))
        frame.columns = self.names
        return frame, "".join(lines[done:]).encode()


def is_spaced(lines: Sequence[str]) -> bool:
    """A single column of names, such as "New York", has no numbers."""
    header, *rows = [cells for line in lines[:_SAMPLE_ROWS] if (cells := _CELL.findall(line))]
    if len(header) < 2 or not rows or len(rows[0]) - len(header) not in (0, 1):
        return False
    even = [row for row in rows if len(row) == len(rows[0])]
    return len(even) >= _EVEN * len(rows) and any(re.fullmatch(r"[-+]?[\d.,]*\d", cell) for row in even for cell in row)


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
