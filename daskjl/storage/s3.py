"""Folders on S3, with one request for each thing that is asked.

s3fs signs and sends. Its own methods put a HEAD before each GET and a listing after each miss, drop the size and ETag
that come with a GET, and pass over the keys that a deletion was denied.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any

from daskjl.errors import TransientError
from daskjl.storage.faults import answer_to
from daskjl.storage.folder import File, HeldFile
from daskjl.storage.remote import RemoteFile, RemoteFolder, timeout, version_of
from daskjl.storage.retries import REQUESTS_AT_ONCE, retried

_SPELLINGS = {"aws_access_key_id": "key", "aws_secret_access_key": "secret", "aws_session_token": "token"}
_PAGE = 1000
_PART_BYTES = 1 << 30  # s3fs uploads anything smaller than two parts in one request


class S3Folder(RemoteFolder):
    def open_reading(self, key: str, part: slice) -> File | None:
        start = part.start or 0
        if part.stop is not None and part.stop <= start:
            return self.open(key)
        span = str(start) if start < 0 else f"{start}-{'' if part.stop is None else part.stop - 1}"
        try:
            return self._unless_absent(lambda: self._fetch(key, Range=f"bytes={span}"))
        except OSError as error:
            if answer_to(error)[0] != 416:
                raise
        return self.open(key)  # it ends before the part begins

    def children(self, limit: int | None = None) -> list[str]:
        names = (key.rstrip("/") for key, _ in self._list("", Delimiter="/", MaxKeys=min((limit or _PAGE) + 1, _PAGE)))
        return sorted(set(islice(filter(None, names), limit)))

    def delete(self, keys: Sequence[str]) -> None:
        for first in range(0, len(keys), _PAGE):
            self._unless_absent(partial(self._delete, [self._key(key) for key in keys[first : first + _PAGE]]))

    def delete_all(self) -> None:
        keys = (self._key("") + "/" + key for key, _ in self._list(""))
        while page := list(islice(keys, _PAGE)):
            retried(partial(self._delete, [key.removeprefix("/") for key in page]))

    def fetch_range(self, key: str, start: int, end: int, version: str) -> bytes:
        answer = self._request("get_object", Key=self._key(key), Range=f"bytes={start}-{end - 1}")
        if version_of(_extent(answer)[1], answer) != version:
            raise TransientError(f"{self.location / key} was replaced while it was read. Run it again.")
        return bytes(answer["Body"])

    def _fetch(self, key: str, **range_header: str) -> File:
        answer = self._request("get_object", Key=self._key(key), **range_header)
        start, size = _extent(answer)
        held = HeldFile(answer["Body"], start, version_of(size, answer))
        return held if len(answer["Body"]) == size else RemoteFile(self, key, size, held.version, held)

    def _upload(self, key: str, content: bytes) -> str | None:
        answer = self._call("pipe_file", key, content, chunksize=_PART_BYTES)
        return version_of(len(content), answer) if answer and answer.get("ETag") else None

    def _delete(self, keys: list[str]) -> None:
        listed = {"Objects": [{"Key": key} for key in keys], "Quiet": True}
        for failure in self._request("delete_objects", Delete=listed).get("Errors", []):
            if failure.get("Code") != "NoSuchKey":
                kind = PermissionError if failure.get("Code") == "AccessDenied" else ConnectionError
                raise kind(failure.get("Message") or failure.get("Code"))

    def _details(self, key: str) -> tuple[Any, str] | None:
        if not self._key(key):
            return None
        answer = self._request("head_object", Key=self._key(key))
        return answer["ContentLength"], version_of(answer["ContentLength"], answer)

    def _list(self, prefix: str, **keywords: Any) -> Iterator[tuple[str, str]]:
        """Each page is tried again by itself: a long listing would never get through whole."""
        inside = f"{self._key('')}/".removeprefix("/")
        while True:
            page = self._unless_absent(lambda: self._request("list_objects_v2", Prefix=inside + prefix, **keywords))
            if page is None:
                return
            yield from ((entry["Prefix"].removeprefix(inside), "") for entry in page.get("CommonPrefixes", []))
            for entry in page.get("Contents", []):
                yield entry["Key"].removeprefix(inside), version_of(entry["Size"], entry)
            if not page.get("IsTruncated"):
                return
            keywords["ContinuationToken"] = page["NextContinuationToken"]

    def _key(self, key: str) -> str:
        return str(self._filesystem.split_path((self.location / key).path)[1])

    def _request(self, method: str, **keywords: Any) -> dict[str, Any]:
        from fsspec.asyn import sync

        store = self._filesystem
        bucket = store.split_path(self.location.path)[0]

        async def exchange() -> Any:
            answer = await store._call_s3(method, store.req_kw, Bucket=bucket, **keywords)
            if (body := answer.get("Body")) is not None:
                try:
                    answer["Body"] = await body.read()
                finally:
                    body.close()
            return answer

        return dict(sync(store.loop, exchange, timeout=timeout()))

    def _means_absent(self, error: Exception) -> bool:
        """Only the server can say so: a missing file of credentials is a FileNotFoundError too."""
        return answer_to(error)[0] == 404

    def _connect(self, kind: Any) -> Any:
        store = kind(**_options(self.location.options), use_listings_cache=False)
        store.retries = 1
        return store


def _extent(answer: dict[str, Any]) -> tuple[int, int]:
    """Where the body of a GET begins, and the size of the whole object."""
    if "ContentRange" not in answer:
        return 0, len(answer["Body"])
    span, _, size = answer["ContentRange"].removeprefix("bytes").partition("/")
    return int(span.partition("-")[0] or 0), int(size)


def _options(given: Any) -> dict[str, Any]:
    """As s3fs wants them, from what can be typed as KEY=VALUE."""
    options = {_SPELLINGS.get(name, name): value for name, value in given.items() if name != "use_listings_cache"}
    for name in ("key", "secret", "token"):
        if isinstance(options.get(name), int):
            options[name] = str(options[name])
    for name in ("anon", "use_ssl", "requester_pays"):
        if isinstance(options.get(name), str):
            options[name] = options[name].lower() in ("true", "yes", "1")
    for name in ("region", "region_name"):
        if name in options:
            options["client_kwargs"] = {"region_name": options.pop(name), **options.get("client_kwargs", {})}
    options["config_kwargs"] = {
        "retries": {"total_max_attempts": 1, "mode": "standard"},
        "max_pool_connections": 8 * REQUESTS_AT_ONCE,  # a worker's threads share them
        **options.get("config_kwargs", {}),
    }
    return options
