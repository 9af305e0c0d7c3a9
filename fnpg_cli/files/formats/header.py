"""Finding the header of a sheet that may have a title above it."""

import re
from collections import Counter
from collections.abc import Sequence

Row = Sequence[str | None]
_NUMBER = re.compile(r"[-+]?[\d.,]+(e[-+]?\d+)?", re.I)
_POINT = re.compile(r"\D{0,4}(\d*\.(\d{1,2}|\d{4,})|(0|\d{4,})\.\d+|[\d,]+,\d{3}\.\d+)\D{0,4}")
_COMMA = re.compile(r"\D{0,4}(\d+,(\d{1,2}|\d{4,})|(0|\d{4,}),\d+|[\d.]+\.\d{3},\d+)\D{0,4}")


def filled(row: Row) -> list[int]:
    return [place for place, cell in enumerate(row) if cell and cell.strip()]


def find_header(rows: Sequence[Row]) -> int | None:
    """The first row that names most of the columns that the rows beneath it use; None if all are blank."""
    used = [(number, places) for number, row in enumerate(rows) if (places := filled(row))]
    if not used:
        return None
    width = Counter(len(rows[number]) for number, _ in reversed(used)).most_common(1)[0][0]
    counts = sorted(len(places) for _, places in used)
    usual = counts[len(counts) * 3 // 4]
    for (number, places), (below, more) in zip(used[:50], [*used[1:], used[-1]], strict=False):
        row = rows[number]
        if len(row) < width - 1 or (str(row[0]).startswith("#") and len(row) != width):
            continue
        # A header may leave an index column unnamed; a title, or a line of metadata, leaves most of them empty.
        if len(places) >= usual or (len(places) == usual - 1 and places[0] == 1):
            return number
        if len(places) > usual / 2 and not (len(more) > len(places) and _all_words(rows[below])):
            return number
    return used[0][0]


def _all_words(row: Row) -> bool:
    return not any(_NUMBER.fullmatch(cell.strip()) for cell in row if cell)


def proven_decimal(rows: Sequence[Row]) -> str | None:
    """The decimal mark of the numbers that can be read only one way, such as 0,25 or 1,234.5."""
    cells = {cell.strip() for row in rows for cell in row if cell and len(cell) < 50 and ("." in cell or "," in cell)}
    points, commas = (sum(bool(pattern.fullmatch(cell)) for cell in cells) for pattern in (_POINT, _COMMA))
    return None if points == commas else "." if points > commas else ","
