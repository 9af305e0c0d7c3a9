"""Files in object storage: Amazon S3, Google Cloud Storage and Azure.

No message repeats the storage client's own, which may quote a key or a signed address.
"""

import io
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from functools import lru_cache
from pathlib import Path
from typing import Any

from fnpg_cli.core.credentials import store_options
from fnpg_cli.core.errors import FnpgError
from fnpg_cli.core.extras import require

_CLOUDS = {"s3": "s3", "s3a": "s3", "gs": "gs", "az": "az", "abfs": "az", "abfss": "az"}
_READ_AHEAD = 2**20  # so that a Parquet file's narrow columns do not each cost a request
_LARGEST_REQUEST = 16 * 2**20  # what a slow line can fetch within the client's time limit
_PART_BYTES, _MOST_PARTS = 8 * 2**20, 9000  # of an upload; S3 takes 10,000 parts
_RETRIES = {
    "max_retries": 6,
    "backoff": {"init_backoff": timedelta(seconds=0.2), "max_backoff": timedelta(seconds=10), "base": 3},
}


class Denied(FnpgError):
    """The credentials do not allow it."""


def is_url(path: object) -> bool:
    return isinstance(path, str) and bool(re.match(r"[A-Za-z][\w+]+://", path)) and not os.path.exists(path)


def absolute(path: str | Path) -> str:
    return str(path) if is_url(path) else os.path.abspath(os.path.expanduser(path))


def split_url(url: str) -> tuple[str, str]:
    """The bucket's URL, and the key in it."""
    scheme, _, rest = url.partition("://")
    bucket, _, key = rest.partition("/")
    if scheme not in _CLOUDS:
        raise FnpgError(
            f"Cannot use a {scheme}:// address. Give a local path, or one that starts with s3://, gs:// or az://; "
            "or pipe the file in and give '-'."
        )
    if not re.fullmatch(r"([\w.-]+@)?[\w.-]+" if scheme.startswith("abfs") else r"[\w.-]+", bucket) or re.search(
        r"\?[\w-]+=", key
    ):
        raise FnpgError(f"Write the address as {scheme}://BUCKET/KEY, and give any credentials in the environment.")
    return f"{scheme}://{bucket}", key


def options_for(url: str) -> dict[str, str]:
    bucket, _ = split_url(url)
    require("cloud", f"{url} is in object storage")
    return store_options(_CLOUDS[bucket.partition(":")[0]])


@dataclass(frozen=True)
class StoredObject:
    """One version of an object. It holds no credentials, so it can be sent to a worker, which uses its own."""

    url: str
    size: int
    version: str | None  # its ETag

    def open(self, mode: str) -> io.BufferedReader:
        return io.BufferedReader(_Ranges(self), _READ_AHEAD)


class _Ranges(io.RawIOBase):
    def __init__(self, stored: StoredObject) -> None:
        self._stored, self._position = stored, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._stored.size)[whence]
        return self._position

    def readall(self) -> bytes:
        return b"".join(iter(lambda: self.read(_LARGEST_REQUEST), b""))

    def readinto(self, buffer: Any) -> int:
        start, version = self._position, self._stored.version
        end = min(start + min(len(buffer), _LARGEST_REQUEST), self._stored.size)
        if end <= start:
            return 0
        with _reaching(self._stored.url, "read") as (store, key):
            data = store.get(key, options={"range": (start, end)} | ({"if_match": version} if version else {})).bytes()
        buffer[: len(data)] = memoryview(data)
        self._position += len(data)
        return len(data)


def find_object(url: str) -> StoredObject | None:
    with _reaching(url, "read") as (store, key):
        try:
            found = store.head(key) if key and not key.endswith("/") else None
        except FileNotFoundError:
            return None
    return found and StoredObject(url, found["size"], found["e_tag"])


def objects_under(folder: str) -> Iterator[StoredObject]:
    """At any depth, a page at a time."""
    bucket, _ = split_url(folder)
    with _reaching(folder, "list") as (store, key):
        for page in store.list(key.rstrip("/") or None):
            yield from (StoredObject(f"{bucket}/{own['path']}", own["size"], own["e_tag"]) for own in page)


def check_destination(url: str) -> None:
    if not split_url(url)[1] or url.endswith("/"):
        raise FnpgError(f"{url} is a folder. Give a file name to write to.")
    try:
        next(objects_under(url), None)  # fails if there is no such bucket
    except Denied:
        return  # a job may be allowed to write and not to list


def upload(file: Path, url: str) -> None:
    """An object appears only when all its parts have arrived."""
    with _reaching(url, "write") as (store, key):
        store.put(key, file, chunk_size=max(_PART_BYTES, file.stat().st_size // _MOST_PARTS))


@contextmanager
def _reaching(url: str, verb: str) -> Iterator[tuple[Any, str]]:
    (bucket, key), options = split_url(url), options_for(url)
    from obstore.exceptions import BaseError

    settings = tuple(item for item in os.environ.items() if item[0].startswith(("AWS_", "GOOGLE_", "AZURE_")))
    try:
        yield _store(bucket, tuple(options.items()), settings), key
    except (BaseError, OSError, ValueError) as error:
        raise storage_error(error, url, verb) from None


@lru_cache(maxsize=16)
def _store(bucket: str, options: tuple[tuple[str, str], ...], environment: object) -> Any:
    """Kept for its open connections, until the credentials or the `environment` that the client reads change."""
    from obstore.store import from_url

    config: Any = dict(options)
    # Even empty options would replace those of the environment, such as a proxy.
    client: Any = {"allow_http": True} if config.pop("allow_http", None) else None
    return from_url(bucket, config=config, client_options=client, retry_config=_RETRIES)  # type: ignore[call-overload]


def storage_error(error: Exception, url: str, verb: str) -> FnpgError:
    said = f"{type(error).__name__} {error}".replace(split_url(url)[1] or url, "")
    start = f"Cannot {verb} {url}"
    if re.search(r"PermissionDenied|Unauthenticated|403 Forbidden|401 Unauthorized|(Expired|Invalid)Token", said):
        return Denied(f"{start}: access was denied. Check the credentials, and what they allow.")
    reasons = {
        r"NoSuchBucket|ContainerNotFound": "there is no such bucket. Check its name",
        r"NotFoundError|404 Not Found": "it or its bucket does not exist. Check the address",
        r"Precondition": "it changed while it was being read. Run again when nothing is writing to it",
        r"(?i)redirect|AuthorizationHeaderMalformed": "the bucket is in another region. Set AWS_REGION to its own",
        r"(?i)token request|credential|Account must be": "no credentials were found. Set the cloud's usual variables",
        r"InvalidPath|Could not parse path": "the address has an empty or odd part. Correct it",
    }
    reason = next((text for pattern, text in reasons.items() if re.search(pattern, said)), None)
    return FnpgError(f"{start}: {reason or 'the store did not answer in full. Check the connection and run again'}.")
