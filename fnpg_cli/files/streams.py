"""A file's bytes, unpacked a block at a time, and its text in any encoding as UTF-8."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import shutil
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import IO, Any

import zstandard

from fnpg_cli.core.atomic import writing_scratch
from fnpg_cli.core.messages import FnpgError, Notice
from fnpg_cli.files import maxima

BLOCK = 4 * 2**20
_SPARE_DISK = 256 * 2**20
_ZSTD = (b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18")  # a frame, and the skippable one that pzstd starts with
_ZSTD_WINDOW = 2**31  # the most that zstd --long uses
_OPENERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}
HEAD = 2**17
_START = 2000  # bytes that show whether a file is text
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


class Piped:
    """Standard input as a file that can be opened many times. It is saved only as far as it has been read,
    so a single pass over text starts before the input ends."""

    def __init__(self, stream: IO[bytes], path: Path, name: str) -> None:
        self._stream, self._path, self._name, self._ended = stream, path, name, False
        append(b"", path, name)

    def open(self, mode: str) -> io.BufferedReader:
        return io.BufferedReader(_Following(self._path, self._extend))

    def whole(self) -> Path:
        while not self._ended:
            self._extend(BLOCK)
        return self._path

    def _extend(self, size: int) -> None:
        block = b"" if self._ended else self._stream.read(size)
        self._ended = not block
        append(block, self._path, self._name)


class _Following(io.FileIO):
    def __init__(self, path: Path, extend: Callable[[int], None]) -> None:
        super().__init__(path)
        self._extend = extend

    def readinto(self, buffer: Any) -> int | None:
        if count := super().readinto(buffer):
            return count
        self._extend(len(buffer))
        return super().readinto(buffer)


def is_packed(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(8).startswith((*_ZSTD, *_OPENERS))


def byte_blocks(path: Path | Piped, name: str, size: int = BLOCK) -> Iterator[bytes]:
    """Compression is told from the first bytes, so that it also works on standard input."""
    try:
        with path.open("rb") as file:
            start = file.peek(8)
            if start.startswith(_ZSTD):
                yield from _zstd_blocks(file, size)
                return
            opener = next((opener for magic, opener in _OPENERS.items() if start.startswith(magic)), None)
            stream = opener(file) if opener else file
            while block := stream.read(size):
                yield block
    except (EOFError, gzip.BadGzipFile, zlib.error, lzma.LZMAError, zstandard.ZstdError) as error:
        raise FnpgError(f"{name} is cut short or damaged ({error}). Copy or compress it again.") from error
    except OSError as error:
        raise FnpgError(f"Cannot read {name}: {error.strerror or error}. Check the file.") from error


def _zstd_blocks(file: IO[bytes], size: int) -> Iterator[bytes]:
    # The library's own reader takes a truncated file for a whole one. Small bites bound what one call can unpack.
    frame, block = None, bytearray()
    while packed := file.read(2048):
        while packed:
            frame = frame or zstandard.ZstdDecompressor(max_window_size=_ZSTD_WINDOW).decompressobj()
            block += frame.decompress(packed)
            packed, frame = (frame.unused_data, None) if frame.eof else (b"", frame)
            while len(block) >= size:
                yield bytes(block[:size])
                del block[:size]
    if frame:
        raise EOFError("the data ends in the middle of a frame")
    if block:
        yield bytes(block)


def spool(blocks: Iterable[bytes], path: Path, name: str) -> Path:
    """Save a stream that must be read more than once."""
    for block in chain([b""], blocks):
        append(block, path, name)
    return path


def on_disk(stream: IO[bytes], path: Path, name: str) -> Path:
    return spool(iter(lambda: stream.read(BLOCK), b""), path, name)


def append(block: bytes, path: Path, name: str) -> None:
    """To a working copy of `name`."""
    if shutil.disk_usage(path.parent).free < _SPARE_DISK:
        raise FnpgError(f"No room for a working copy of {name} in {path.parent.parent}. Set TMPDIR to a larger disk.")
    with writing_scratch(name), path.open("ab") as file:
        file.write(block)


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
