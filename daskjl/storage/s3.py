"""Folders on S3, with one request for each thing that is asked.

s3fs signs and sends. Its own methods put a HEAD before each GET and a listing after each miss, drop the size and ETag
that come with a GET, and pass over the keys that a deletion was denied.
"""

import hashlib
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any

from daskjl.checks import check_deadline
from daskjl.storage.faults import answer_to
from daskjl.storage.remote import Part, RemoteFolder, parse_content_range, range_header, timeout, version_of
from daskjl.storage.retries import REQUESTS_AT_ONCE, retried

_SPELLINGS = {"aws_access_key_id": "key", "aws_secret_access_key": "secret", "aws_session_token": "token"}
_PAGE = 1000
_PART_BYTES = 1 << 30  # s3fs uploads anything smaller than two parts in one request


class S3Folder(RemoteFolder):
    _get_tells_size = True

    def versions(self, keys: Sequence[str], prefixes: Sequence[str] = ()) -> list[str | None]:
        """A directory bucket lists only whole folders, which may be large. A few keys are looked up one by one."""
        folders = {prefix[: prefix.rfind("/") + 1] for prefix in prefixes}
        if folders != set(prefixes):
            try:
                if not self.location.path.partition("/")[0].endswith("--x-s3"):
                    return super().versions(keys, prefixes)
            except Exception as error:
                if answer_to(error)[0] not in (400, 501):
                    raise
            prefixes = sorted(folders) if len(keys) > REQUESTS_AT_ONCE else []
        return super().versions(keys, prefixes)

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

    def expected_version(self, content: bytes) -> str | None:
        return version_of(len(content), {"ETag": f'"{hashlib.md5(content, usedforsecurity=False).hexdigest()}"'})

    def get(self, key: str, part: slice) -> Part:
        answer = self._request("get_object", Key=self._key(key), **range_header(part))
        extent = answer.get("ContentRange")
        start, size = parse_content_range(extent) if extent else (0, len(answer["Body"]))
        return Part(answer["Body"], start, size, version_of(size, answer))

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
            check_deadline()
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

        try:
            return dict(sync(store.loop, exchange, timeout=timeout()))
        except FileNotFoundError as error:
            if answer_to(error)[0]:
                raise
            raise PermissionError(f"the login needs {error.filename}, which does not exist") from error

    def _means_absent(self, error: Exception) -> bool:
        return answer_to(error)[0] == 404

    def _connect(self, kind: Any) -> Any:
        store = kind(**_options(self.location.options), use_listings_cache=False)
        store.retries = 1
        return store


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
        "max_pool_connections": 4 * REQUESTS_AT_ONCE,  # a worker's threads share them
        **options.get("config_kwargs", {}),
    }
    return options
