"""Folders on a web server.

fsspec holds the session. Its own methods follow each failed HEAD with a GET at once, and report every failure of
those as an absent file.
"""

from collections.abc import Awaitable, Callable, Iterator
from functools import partial
from typing import Any, TypeVar

from daskjl.storage.faults import answer_to
from daskjl.storage.folder import UNKNOWN_VERSION
from daskjl.storage.ranged import WHOLE, Part, RangedFolder, parse_content_range, range_header
from daskjl.storage.remote import timeout, version_of

T = TypeVar("T")

_SKIP_BYTES = 1 << 20


class WebFolder(RangedFolder):
    def walk(self) -> Iterator[tuple[str, str]]:
        yield "", UNKNOWN_VERSION

    def _get(self, key: str, part: slice) -> Part:
        if (got := self._request("GET", key, range_header(part), partial(_read_part, part))) is None:
            return self._get(key, WHOLE)
        return got

    def _details(self, key: str) -> tuple[Any, str] | None:
        try:
            details = self._request("HEAD", key, {}, _read_details)
        except Exception as error:
            # A signed URL is good for GET alone, and some servers know no HEAD.
            if answer_to(error)[0] not in (400, 403, 405, 501):
                raise
        else:
            if details[0] is not None:
                return details
        return self._request("GET", key, {}, _read_details)

    def _same_file(self, version: str, other: str) -> bool:
        """By size alone, since the servers behind one name may each have their own ETag."""
        return UNKNOWN_VERSION in (version, other) or version.partition(":")[0] == other.partition(":")[0]

    def _request(self, method: str, key: str, headers: dict[str, str], read: Callable[[Any], Awaitable[T]]) -> T:
        from fsspec.asyn import sync

        site = self._filesystem
        headers = {**site.kwargs.get("headers", {}), "Accept-Encoding": "identity", **headers}

        async def exchange() -> T:
            session, url = await site.set_session(), site.encode_url((self.location / key).address)
            async with session.request(method, url, **{**site.kwargs, "headers": headers}) as answer:
                answer.raise_for_status()
                return await read(answer)

        found: T = sync(site.loop, exchange, timeout=timeout())
        return found


def _is_compressed(answer: Any) -> bool:
    return answer.headers.get("Content-Encoding", "") not in ("", "identity")


async def _read_details(answer: Any) -> tuple[Any, str]:
    size = None if _is_compressed(answer) else answer.content_length
    return size, version_of(size, answer.headers)


async def _read_part(part: slice, answer: Any) -> Part | None:
    """None if the part is of no use without the whole."""
    size, version = await _read_details(answer)
    if answer.status == 206 and part != WHOLE:
        if _is_compressed(answer) or (extent := answer.headers.get("Content-Range", "*")).endswith("*"):
            return None
        start, size = parse_content_range(extent)
        return Part(await answer.read(), start, size, version_of(size, answer.headers))
    if size is None or part == WHOLE:
        content = await answer.read()
        return Part(content, 0, len(content), version_of(len(content), answer.headers))
    # The server ignores ranges. What comes before the part is dropped as it arrives, and the rest is not waited for.
    wanted = range(size)[part]
    for first in range(0, wanted.start, _SKIP_BYTES):
        await answer.content.readexactly(min(_SKIP_BYTES, wanted.start - first))
    return Part(await answer.content.readexactly(len(wanted)), wanted.start, size, version)
