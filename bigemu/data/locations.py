"""Paths and URLs with their storage options, and how to show them without credentials."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import fsspec

from bigemu.errors import InputError, InputTypeError, MissingExtraError

_URL = re.compile(r"[A-Za-z][\w+.-]+://")
# This matches the "user:password@" of a URL. A password may hold slashes, unlike a port. In Azure's
# URLs a lone name before the @ is the container, and is kept.
_USERINFO = re.compile(
    r"(?<=://)(?:[^/\s:@]+:(?!\d*/|:)[^\s@]*@(?:[^/\s]*@)?|(?<!abfs://)(?<!abfss://)[^/\s]*@)"
)
_QUERY = re.compile(r"(://[^\s?'\"]*)\?[^\s'\"]*=[^\s'\"]*")
_SECRET_NAME = re.compile(r"key|secret|token|pass|auth|credential|sig|sas|cookie|connection", re.I)
# Shorter secrets are not masked, since that would garble ordinary words and numbers.
_SHORTEST_SECRET = 6
_secrets: set[str] = set()


def redact(text: str) -> str:
    """Remove URL user names, passwords and queries, and mask secrets seen in this process."""
    text = _strip_urls(text)
    for secret in sorted(_secrets, key=len, reverse=True):
        text = text.replace(secret, "***")
    return text


@dataclass(frozen=True, repr=False)
class Location:
    """An absolute path or URL with its storage options. Only `display` may be shown or stored."""

    url: str
    storage_options: dict[str, Any] = field(default_factory=dict, hash=False)

    @classmethod
    def parse(cls, path: Any, storage_options: Mapping[str, Any] | None = None) -> "Location":
        if isinstance(path, Location):
            return cls(path.url, {**path.storage_options, **(storage_options or {})})
        if not isinstance(path, str | os.PathLike):
            raise InputTypeError(f"Expected a path or a URL, not {type(path).__name__}.")
        if not isinstance(storage_options, Mapping | None):
            kind = type(storage_options).__name__
            raise InputTypeError(f"storage_options must be a dict, not {kind}.")
        url = os.fsdecode(path).removeprefix("file://")
        if not url:
            raise InputError("The path is empty. Give a file, a folder or a URL.")
        if not _URL.search(url):
            return cls(os.path.abspath(os.path.expanduser(url)))
        return cls(url if "?" in url else url.rstrip("/"), dict(storage_options or {}))

    def __post_init__(self) -> None:
        _remember_secrets(self.storage_options)
        for userinfo in _USERINFO.findall(self.url):
            _remember_secrets({"password": userinfo[:-1].partition(":")[2]})

    def __reduce__(self) -> tuple[Any, ...]:
        # Unpickle through the constructor, so that a worker also learns which secrets to mask.
        return Location, (self.url, self.storage_options)

    def __repr__(self) -> str:
        return f"Location({self.display!r})"

    def __str__(self) -> str:
        return self.display

    @property
    def display(self) -> str:
        """The path or URL without credentials, in a form that can be opened again."""
        return _strip_urls(self.url)

    @property
    def is_local(self) -> bool:
        return not _URL.search(self.url)

    @property
    def is_web(self) -> bool:
        return self.url.rpartition("::")[2].startswith(("http://", "https://"))

    @property
    def fs(self) -> fsspec.AbstractFileSystem:
        """The file system, which never answers from a cached listing."""
        return self._resolve()[0]

    @property
    def path(self) -> str:
        """The path as `fs` knows it."""
        return self._resolve()[1]

    def child(self, name: str) -> "Location":
        if self.is_local:
            return replace(self, url=os.path.join(self.url, name))
        has_query = "?" in self.url and (self.is_web or "?" not in self.path)
        base, mark, query = self.url.partition("?") if has_query else (self.url, "", "")
        return replace(self, url=f"{base.rstrip('/')}/{name}{mark}{query}")

    def zarr_store(self, read_only: bool) -> Any:
        """Return a Zarr store at this location.

        Never let Zarr delete through it, as mode="w" does: the path would be read as a glob.
        """
        from zarr.storage import FsspecStore, LocalStore

        if self.is_local:
            return LocalStore(self.url, read_only=read_only)
        return FsspecStore.from_mapper(fsspec.FSMap(self.path, self.fs), read_only=read_only)

    def _resolve(self) -> tuple[fsspec.AbstractFileSystem, str]:
        if self.is_local:
            return fsspec.filesystem("file"), self.url
        try:
            return _without_listings_cache(self.url, self.storage_options)
        except ImportError as error:
            on_s3 = self.url.startswith(("s3://", "s3a://"))
            remedy = "Install s3fs, or bigemu's `s3` extra." if on_s3 else redact(str(error))
            raise MissingExtraError(f"Opening {self} needs another package. {remedy}") from None
        except (TypeError, ValueError) as error:
            raise InputError(
                f"Cannot open {self}: {redact(str(error))}. Check the URL and storage options."
            ) from None


def _without_listings_cache(url: str, options: dict[str, Any]) -> tuple[Any, str]:
    try:
        return fsspec.url_to_fs(url, **{**options, "use_listings_cache": False})
    except TypeError as error:
        if "use_listings_cache" not in str(error):
            raise
    # Some file systems, such as SFTP, pass every option on to their connection and fail.
    fs, path = fsspec.url_to_fs(url, **options)
    fs.invalidate_cache()
    return fs, path


def _strip_urls(text: str) -> str:
    return _QUERY.sub(r"\1", _USERINFO.sub("", text))


def _remember_secrets(value: Any, is_secret: bool = False) -> None:
    if isinstance(value, Mapping):
        for name, item in value.items():
            _remember_secrets(item, is_secret or bool(_SECRET_NAME.search(str(name))))
    elif isinstance(value, list | tuple):
        for item in value:
            _remember_secrets(item, is_secret)
    elif is_secret and isinstance(value, str) and len(value) >= _SHORTEST_SECRET:
        _secrets.add(value)
