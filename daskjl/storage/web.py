"""Folders on a web server.

fsspec holds the session. Its own methods follow each failed HEAD with a GET at once, and report every failure of
those as an absent file.
"""

from collections.abc import Awaitable, Callable, Iterator, Mapping
from functools import partial
from typing import Any, TypeVar

from daskjl.storage.cache import ExpiringCache
from daskjl.storage.faults import answer_to
from daskjl.storage.folder import UNKNOWN_VERSION
from daskjl.storage.remote import WHOLE, Part, RemoteFolder, parse_content_range, range_header, timeout, version_of
from daskjl.storage.retries import in_parallel, retried

T = TypeVar("T")

_SKIP_BYTES = 1 << 20
_MIRROR_PROBES = 16  # Of two mirrors that are chosen at random, one stays unseen once in 2**15 times.

_agreed_headers: ExpiringCache[list[str]] = ExpiringCache(capacity=256, seconds=600)
"""For each host."""


class WebFolder(RemoteFolder):
    _get_tells_size = True

    def walk(self) -> Iterator[tuple[str, str]]:
        yield "", UNKNOWN_VERSION

    def get(self, key: str, part: slice) -> Part:
        got, headers = self._request("GET", key, range_header(part), partial(_read_part, part))
        return self.get(key, WHOLE) if got is None else got._replace(version=self._version(key, got.file_size, headers))

    def _details(self, key: str) -> tuple[Any, str] | None:
        size, headers = self._head(key, {})
        return size, self._version(key, size, headers)

    def _head(self, key: str, headers: dict[str, str]) -> tuple[int | None, Mapping[str, str]]:
        try:
            details = self._request("HEAD", key, headers, _read_size)
        except Exception as error:
            # A signed URL is good for GET alone, and some servers know no HEAD.
            if answer_to(error)[0] not in (400, 403, 405, 501):
                raise
        else:
            if details[0] is not None:
                return details
        return self._request("GET", key, headers, _read_size)

    def _version(self, key: str, size: int | None, headers: Mapping[str, str]) -> str:
        if "ETag" not in headers and "Last-Modified" not in headers:
            return UNKNOWN_VERSION
        agreed = _agreed_headers.share(self.location.path.partition("/")[0], lambda: self._headers_agreed_on(key))
        return version_of(size, {name: headers.get(name) for name in agreed})

    def _headers_agreed_on(self, key: str) -> list[str]:
        """Several servers may stand behind one name, each with ETags or times of its own. Those then say nothing."""
        ask = partial(self._head, key, {"Connection": "close"})
        answers = in_parallel(lambda _: retried(ask)[1], range(_MIRROR_PROBES))
        return [name for name in ("ETag", "Last-Modified") if len({headers.get(name) for headers in answers}) == 1]

    def _request(
        self, method: str, key: str, headers: dict[str, str], read: Callable[[Any], Awaitable[T]]
    ) -> tuple[T, Mapping[str, str]]:
        from fsspec.asyn import sync

        site = self._filesystem
        headers = {**site.kwargs.get("headers", {}), "Accept-Encoding": "identity", **headers}

        async def exchange() -> Any:
            session, url = await site.set_session(), site.encode_url((self.location / key).address)
            async with session.request(method, url, **{**site.kwargs, "headers": headers}) as answer:
                answer.raise_for_status()
                return await read(answer), answer.headers

        found: tuple[T, Mapping[str, str]] = sync(site.loop, exchange, timeout=timeout())
        return found


def _is_compressed(answer: Any) -> bool:
    return answer.headers.get("Content-Encoding", "") not in ("", "identity")


async def _read_size(answer: Any) -> int | None:
    return None if _is_compressed(answer) else answer.content_length


async def _read_part(part: slice, answer: Any) -> Part | None:
    """None if the part is of no use without the whole."""
    size = await _read_size(answer)
    if answer.status == 206 and part != WHOLE:
        if _is_compressed(answer) or (extent := answer.headers.get("Content-Range", "*")).endswith("*"):
            return None
        start, size = parse_content_range(extent)
        return Part(await answer.read(), start, size)
    if size is None or part == WHOLE:
        content = await answer.read()
        return Part(content, 0, len(content))
    # The server ignores ranges. What comes before the part is dropped as it arrives, and the rest is not waited for.
    wanted = range(size)[part]
    for first in range(0, wanted.start, _SKIP_BYTES):
        await answer.content.readexactly(min(_SKIP_BYTES, wanted.start - first))
    return Part(await answer.content.readexactly(len(wanted)), wanted.start, size)
