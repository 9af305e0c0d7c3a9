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
from urllib.parse import quote

from fnpg_cli.core.credentials import default_azure_account, store_options
from fnpg_cli.core.extras import require
from fnpg_cli.core.messages import FnpgError

_CLOUDS = {"s3": "s3", "s3a": "s3", "gs": "gs", "az": "az", "abfs": "az", "abfss": "az"}
_READ_AHEAD = 2**20  # so that a Parquet file's narrow columns do not each cost a request
_LARGEST_REQUEST = 16 * 2**20  # what a slow line can fetch within the client's time limit
_PART_BYTES, _MOST_PARTS = 8 * 2**20, 9000  # of an upload; S3 takes 10,000 parts
_RETRIES = {
    "max_retries": 6,
    "backoff": {"init_backoff": timedelta(seconds=0.2), "max_backoff": timedelta(seconds=10), "base": 3},
}
_DENIED = "access was denied. Check the credentials, and what they allow"
_NO_ANSWER = "the store did not answer in full. Check the connection and run again"
_REASONS = {  # the first that fits, since a store also answers "forbidden" for causes that no credential mends
    r"InvalidObjectState|BlobArchived|BlobBeingRehydrated": "it is archived. Restore it, then run again",
    r"RequestTimeTooSkewed": "this machine's clock is too far from the store's. Set it right",
    r"PermissionDenied|Unauthenticated|403 Forbidden|401 Unauthorized|(Expired|Invalid)Token": _DENIED,
    r"NoSuchBucket|ContainerNotFound": "there is no such bucket. Check its name",
    r"\b(File)?NotFoundError|404 Not Found": "it or its bucket does not exist. Check the address",
    r"Precondition": "it changed while it was being read. Run again when nothing is writing to it",
    r"(?i)redirect|AuthorizationHeaderMalformed": "the bucket is in another region. Set AWS_REGION to its own",
    r"(?i)token request|credential|Account must be": "no credentials were found. Set the cloud's usual variables",
    r"InvalidPath|Could not parse path": "the address has an empty or odd part. Correct it",
    r"UrlNotRecognised": "its host is not in Azure's public cloud. Set the account's AZURE_STORAGE_CONNECTION_STRING",
}


class Denied(FnpgError):
    """The credentials do not allow it."""


def is_url(path: object) -> bool:
    return isinstance(path, str) and bool(re.match(r"[A-Za-z][\w+]+://", path)) and not os.path.exists(path)


def absolute(path: str | Path) -> str:
    return "/".join(split_url(str(path))) if is_url(path) else os.path.abspath(os.path.expanduser(path))


def resolved(path: str | Path) -> str:
    """The same text for every spelling of one file, object or folder. It is for comparing, not for opening."""
    if not is_url(path):
        return os.path.realpath(os.path.expanduser(path))
    bucket, key = split_url(str(path))
    cloud, name, account = _bucket_parts(bucket)
    place = f"{name}@{account or default_azure_account()}" if cloud == "az" else name
    return f"{cloud}://{place}/{key}".rstrip("/")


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
    return f"{scheme}://{bucket}", key.lstrip("/")  # the client ignores a slash before the key


def _bucket_parts(bucket: str) -> tuple[str, str, str]:
    """Its cloud, its name, and the Azure account if it names one."""
    scheme, _, place = bucket.partition("://")
    name, _, host = place.partition("@")
    return _CLOUDS[scheme], name, host.partition(".")[0].lower()


def client_settings(url: str) -> tuple[str, dict[str, str]]:
    """The bucket's URL and the options, as a storage client needs them."""
    bucket, _ = split_url(url)
    require("cloud", f"{url} is in object storage")
    cloud, name, account = _bucket_parts(bucket)
    options = store_options(cloud, account)
    # The client refuses a host outside Azure's public cloud, even if it is given the endpoint.
    return bucket if account and "endpoint" not in options else f"{cloud}://{name}", options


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
            yield from (StoredObject(f"{bucket}/{entry['path']}", entry["size"], entry["e_tag"]) for entry in page)


def folders_in(folder: str) -> list[str]:
    """The names of those directly in it."""
    with _reaching(folder, "list") as (store, key):
        return [path.rpartition("/")[2] for path in store.list_with_delimiter(key or None)["common_prefixes"]]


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
    key, (bucket, options) = split_url(url)[1], client_settings(url)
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


def storage_error(error: Exception, url: str, verb: str, otherwise: str = _NO_ANSWER) -> FnpgError:
    key = split_url(url)[1] or url
    # A word in the key must not pass for the store's answer, nor a short key cut letters out of that.
    said = re.sub(rf"(?<!\w)({re.escape(key)}|{re.escape(quote(key))})(?!\w)", "", f"{type(error).__name__} {error}")
    reason = next((text for pattern, text in _REASONS.items() if re.search(pattern, said)), otherwise)
    return (Denied if reason == _DENIED else FnpgError)(f"Cannot {verb} {url}: {reason}.")
