"""A file's bytes, unpacked, a block at a time."""

import bz2
import gzip
import io
import lzma
import shutil
import zlib
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import IO, Any

import zstandard

from fnpg_cli.core.errors import FnpgError
from fnpg_cli.core.scratch import writing_scratch

BLOCK = 4 * 2**20
_SPARE_DISK = 256 * 2**20
_ZSTD = (b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18")  # a frame, and the skippable one that pzstd starts with
_ZSTD_WINDOW = 2**31  # the most that zstd --long uses
_OPENERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}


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
