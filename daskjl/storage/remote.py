"""Folders in any store that fsspec knows.

Only calls that take a name literally are used: fsspec's `rm`, `cat`, `get`, `put` and `copy` read it as a pattern.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from daskjl.arrays import Dense
from daskjl.checks import seconds_left
from daskjl.errors import InputError, TransientError
from daskjl.storage.faults import Fault, answer_to, fault_of
from daskjl.storage.folder import UNKNOWN_VERSION, File, Folder, HeldFile, ends_early
from daskjl.storage.location import Location
from daskjl.storage.retries import in_parallel, retried

T = TypeVar("T")

_LISTS_BY_PREFIX = ("s3", "gs")
_VERSION_FIELDS = ("ETag", "etag", "generation", "Last-Modified", "LastModified", "last_modified", "mtime", "created")
_LEAST_TIMEOUT_SECONDS = 3.0


WHOLE = slice(0, None)


class Part(NamedTuple):
    content: bytes
    start: int
    file_size: int
    version: str = UNKNOWN_VERSION


def range_header(part: slice) -> dict[str, str]:
    span = part.start if part.start < 0 else f"{part.start}-{'' if part.stop is None else part.stop - 1}"
    return {} if part == WHOLE else {"Range": f"bytes={span}"}


def parse_content_range(header: str) -> tuple[int, int]:
    """Where the part begins, and the size of the whole file."""
    span, _, size = header.removeprefix("bytes").partition("/")
    return int(span.partition("-")[0] or 0), int(size)


def version_of(size: int | None, details: Mapping[str, Any]) -> str:
    return next((f"{size}:{details[name]}" for name in _VERSION_FIELDS if details.get(name)), UNKNOWN_VERSION)


def timeout() -> float | None:
    """For one request, so that a silent server cannot hold a run long past its deadline."""
    return None if math.isinf(left := seconds_left()) else max(left, _LEAST_TIMEOUT_SECONDS)


class RemoteFile(File):
    def __init__(self, folder: "RemoteFolder", key: str, size: int, version: str, held: HeldFile | None = None) -> None:
        """`held` is a part that has been fetched already."""
        self._folder, self._key, self._held = folder, key, held
        self.size, self.version = size, version

    def read_into(self, offset: int, out: Dense) -> None:
        if (end := offset + len(out)) > self.size:
            raise ends_early(self.size, end)
        if self._held and self._held.start <= offset and end <= self._held.size:
            self._held.read_into(offset, out)
        elif len(out):
            out[:] = np.frombuffer(retried(lambda: self._fetch(offset, end)), np.uint8)

    def _fetch(self, start: int, end: int) -> bytes:
        got = self._folder.get(self._key, slice(start, end))
        if got.version != self.version and UNKNOWN_VERSION not in (got.version, self.version):
            raise TransientError(f"{self._folder.location / self._key} was replaced while it was read. Run it again.")
        content = got.content[start - got.start : end - got.start]
        if len(content) != end - start:
            raise ConnectionError(f"asked for {end - start:,} bytes and got {len(content):,}")
        return content


class RemoteFolder(Folder):
    _get_tells_size = False
    """Whether the answer to a GET of a part tells the file's size and version, so that no HEAD need go before it."""

    def __init__(self, location: Location) -> None:
        self.location = location

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.location,)

    def __truediv__(self, name: str) -> Folder:
        return type(self)(self.location / name)

    def open(self, key: str, *, whole: bool = False) -> File | None:
        if not whole:
            if (details := self._unless_absent(lambda: self._details(key))) is None:
                return None
            if details[0] is not None:
                return RemoteFile(self, key, *details)
        return self._unless_absent(lambda: self._fetch(key))

    def open_reading(self, key: str, part: slice) -> File | None:
        part = slice(part.start or 0, part.stop)
        try:
            if self._get_tells_size and (part.stop is None or part.start < part.stop):
                return self._unless_absent(lambda: self._fetch(key, part))
        except Exception as error:
            # The file ends before the part begins, or the server cannot count from the end.
            if answer_to(error)[0] not in (400, 416, 501):
                raise
        return self.open(key)

    def versions(self, keys: Sequence[str], prefixes: Sequence[str] = ()) -> list[str | None]:
        if len(keys) > 2 * len(prefixes) > 0 and self.location.protocol in _LISTS_BY_PREFIX:
            try:
                listed = dict(pair for found in in_parallel(lambda at: [*self._list(at)], prefixes) for pair in found)
                return [listed.get(key) for key in keys]
            except Exception as error:  # reading may be allowed where listing is not
                if fault_of(error) is not Fault.DENIED:
                    raise
        found = in_parallel(lambda key: self._unless_absent(lambda: self._details(key)), keys)
        return [details and details[1] for details in found]

    def walk(self) -> Iterator[tuple[str, str]]:
        try:
            yield from sorted(self._list(""))
        except Exception as error:
            if fault_of(error) is not Fault.DENIED:
                raise
            yield "", UNKNOWN_VERSION

    def children(self, limit: int | None = None) -> list[str]:
        paths = self._unless_absent(lambda: self._call("ls", "", detail=False)) or []
        inside = self._filesystem._strip_protocol(self.location.address).removesuffix(f"?{self.location.query}") + "/"
        names = {path.removeprefix(inside).strip("/") for path in paths if path.startswith(inside)}
        return sorted(names - {""})[:limit]

    def put(self, key: str, content: bytes, before_retry: Callable[[], object]) -> str | None:
        """The new file's version, if the store tells it."""
        return retried(lambda: self._upload(key, content), before_retry)

    def expected_version(self, content: bytes) -> str | None:
        return None

    def delete(self, keys: Sequence[str]) -> None:
        in_parallel(lambda key: self._unless_absent(lambda: self._call("rm_file", key)), keys)

    def delete_all(self) -> None:
        self.delete([key for key, _ in self._list("")])

    def get(self, key: str, part: slice) -> Part:
        """One request, as are the methods below. It may bring more than was asked for."""
        content = bytes(self._call("cat_file", key, **{} if part == WHOLE else {"start": part.start, "end": part.stop}))
        return Part(content, part.start, part.start + len(content))

    def _fetch(self, key: str, part: slice = WHOLE) -> File:
        got = self.get(key, part)
        held = HeldFile(got.content, got.start, got.version)
        return held if len(got.content) == got.file_size else RemoteFile(self, key, got.file_size, got.version, held)

    def _upload(self, key: str, content: bytes) -> str | None:
        self._call("pipe_file", key, content)
        return None

    def _details(self, key: str) -> tuple[Any, str] | None:
        """The size, which a web server may withhold, and the version."""
        details = self._call("info", key)
        return None if details["type"] == "directory" else (details["size"], version_of(details["size"], details))

    def _list(self, prefix: str) -> Iterator[tuple[str, str]]:
        folder, _, start = prefix.rpartition("/")
        found = self._unless_absent(
            lambda: self._call("find", folder, detail=True, **{"prefix": start} if start else {})
        )
        inside = self._filesystem._strip_protocol(self.location.address) + "/"
        for path, details in (found or {}).items():
            if path.startswith(inside):
                yield path.removeprefix(inside), version_of(details["size"], details)

    def _call(self, method: str, key: str, *arguments: Any, **keywords: Any) -> Any:
        if self._filesystem.async_impl and (seconds := timeout()):
            keywords["timeout"] = seconds
        return getattr(self._filesystem, method)((self.location / key).address, *arguments, **keywords)

    def _unless_absent(self, request: Callable[[], T]) -> T | None:
        try:
            return retried(request)
        except Exception as error:
            if self._means_absent(error):
                return None
            raise

    def _means_absent(self, error: Exception) -> bool:
        return isinstance(error, NotADirectoryError | IsADirectoryError) or fault_of(error) is Fault.ABSENT

    @cached_property
    def _filesystem(self) -> Any:
        import fsspec

        place = self.location
        try:
            kind = fsspec.get_filesystem_class(place.protocol)
            if "#" in place.path and not place.is_web and "#" not in kind._strip_protocol(place.address):
                raise ValueError(f"{kind.__name__} would drop all that follows the #")
            return self._connect(kind)
        except ImportError as error:
            cure = "Install the extra: pip install 'daskjl[s3]'" if place.protocol == "s3" else str(error).rstrip(".")
            raise InputError(f"{place} needs a package that is not installed. {cure}.") from None
        except (TypeError, ValueError) as error:
            raise InputError(
                f"Cannot reach {place} ({place.scrub(str(error))}). Check the URL and the storage options."
            ) from None

    def _connect(self, kind: Any) -> Any:
        from_url = kind._get_kwargs_from_urls(self.location.address)
        return kind(**{**from_url, **self.location.options, "use_listings_cache": False})
