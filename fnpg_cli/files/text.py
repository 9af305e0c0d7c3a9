"""Text in any encoding, as UTF-8."""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from fnpg_cli.core.errors import FnpgError
from fnpg_cli.core.notices import Notice
from fnpg_cli.files import maxima
from fnpg_cli.files.streams import BLOCK, Piped, byte_blocks

HEAD = 2**17
_START = 2000  # bytes that show whether a file is text
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


@dataclass
class TextFile:
    path: Path | Piped
    name: str
    encoding: str | None = None
    notices: list[Notice] = field(default_factory=list)

    def blocks(self, size: int = BLOCK) -> Iterator[bytes]:
        """Valid UTF-8 without a byte-order mark. Every block but the last ends with a line."""
        rest = b""
        for number, block in enumerate(self._recoded(size)):
            block = rest + (block if number else block.removeprefix(codecs.BOM_UTF8))
            end = block.rfind(b"\n") + 1 or block.rfind(b"\r", 0, -1) + 1
            rest = block[end:]
            if len(rest) > maxima.LINE_BYTES:
                raise FnpgError(
                    f"{self.name} has a line longer than the limit of {maxima.LINE_BYTES >> 20} MiB. "
                    "Save it with one row per line, or as Parquet."
                )
            if end:
                yield block[:end]
        if rest:
            yield rest

    def head(self) -> str:
        """The first lines: enough to tell the format and find the header."""
        head = b""
        for block in self.blocks(HEAD):
            head += block
            if len(head) > maxima.LINE_BYTES or (len(head) > HEAD // 2 and len(head.splitlines()) > 20):
                break
        return head.decode()

    def lines(self) -> Iterator[tuple[int, str]]:
        return enumerate((line.decode() for block in self.blocks() for line in block.splitlines()), 1)

    def _recoded(self, size: int) -> Iterator[bytes]:
        decoder, encoding, may_switch, lines = None, "", False, 1
        for block in byte_blocks(self.path, self.name, size):
            if decoder is None:
                declared = _declared(block) or self.encoding
                encoding, may_switch = declared or "utf-8", not declared
                decoder = _decoder(encoding)
            if encoding != "utf-8" or not block.isascii() or decoder.getstate()[0]:
                block = decoder.getstate()[0] + block
                decoder.setstate((b"", decoder.getstate()[1]))
                if may_switch and _is_legacy(block):
                    encoding, decoder = "cp1252", _decoder("cp1252")
                    self._note_code_page()
                try:
                    block = decoder.decode(block).encode()
                except UnicodeError as error:
                    if lines == 1 and b"\0" in block[:_START] and not _declared(block):  # no encoding would help
                        raise not_a_table(self.name) from error
                    line = lines + block.count(b"\n", 0, getattr(error, "start", 0))
                    raise self._undecodable(encoding, line) from error
                may_switch = may_switch and encoding == "utf-8" and block.isascii()
            lines += block.count(b"\n")
            yield block
        if decoder and (rest := decoder.getstate()[0]):
            if not may_switch:
                raise self._undecodable(encoding, lines)
            self._note_code_page()
            yield rest.decode("cp1252", "replace").encode()

    def _note_code_page(self) -> None:
        message = f"{self.name} is not UTF-8 and was read as Windows-1252. If its letters look wrong, pass --encoding."
        if (notice := Notice("assumed_encoding", message)) not in self.notices:
            self.notices.append(notice)

    def _undecodable(self, encoding: str, line: int) -> FnpgError:
        return FnpgError(
            f"{self.name} is not valid {encoding} text at line {line:,}. "
            "Name its encoding with --encoding (such as cp1252 or shift_jis), or save it as UTF-8."
        )


def not_a_table(name: str) -> FnpgError:
    return FnpgError(
        f"{name} is not a table that fnpg can read. Give CSV, Parquet, Arrow, JSON Lines, Excel, or a file "
        "of Stata, SPSS or SAS."
    )


def _declared(start: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[:_START:2].count(0), start[1:_START:2].count(0)
    if max(even, odd) > min(len(start), _START) / 8 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decoder(encoding: str) -> codecs.IncrementalDecoder:
    try:
        "a".encode(encoding)  # also refuses codecs that are not for text
    except (LookupError, ValueError) as error:
        raise FnpgError(f"--encoding {encoding} is not known. Try utf-8, utf-16, cp1252 or shift_jis.") from error
    return codecs.getincrementaldecoder(encoding)()


def _is_legacy(block: bytes) -> bool:
    """True if the bytes are not UTF-8, and not UTF-8 with a little damage either."""
    text, _ = codecs.utf_8_decode(block, "surrogateescape", False)
    if not re.search("[\udc80-\udcff]", text):
        return False
    return len(re.findall("[\udc80-\udcff]", text)) > 4 * len(re.findall("[^\0-\x7f\udc80-\udcff]", text))
