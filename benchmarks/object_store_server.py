"""A folder served on loopback as an S3 bucket and as a web site, by a server that counts, delays and fails.

It speaks the few requests that daskjl, s3fs and zarr make, and checks no signature. It is light, so that what is
measured through it is the client.
"""

import hashlib
import os
import re
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from email.utils import formatdate
from functools import lru_cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, quote, unquote
from xml.etree import ElementTree

BUCKET = "bucket"
DROP = 0
"""In place of a status: close the connection without an answer."""

Answer = tuple[int, dict[str, str], bytes]


class Request(NamedTuple):
    kind: str
    """GET, HEAD, PUT, LIST or DELETE."""

    key: str
    """Of a listing, its prefix; of a deletion, its first key."""

    status: int = 0
    bytes_sent: int = 0


class CountingServer(ThreadingHTTPServer):
    request_queue_size = 512

    def __init__(self, root: Path) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"s3://{BUCKET}"
        endpoint = f"http://127.0.0.1:{self.server_port}"
        self.web_url = f"{endpoint}/{BUCKET}"
        self.options = {"endpoint_url": endpoint, "key": "dummy-key-id", "secret": "dummy-secret-value"}
        self.reset(root)

    def reset(self, root: Path) -> None:
        root.mkdir(exist_ok=True)
        self.root = root
        self.requests: list[Request] = []
        self.delay = 0.0
        self.fail: Callable[[Request], int | tuple[int, dict[str, str]] | None] = lambda request: None
        """Gives a status, perhaps with headers, to answer a request with; or None to serve it."""

    def count(self, kind: str = "", prefix: str = "") -> int:
        return sum(kind in ("", each.kind) and each.key.startswith(prefix) for each in self.requests)

    def downloaded(self, prefix: str = "") -> int:
        return sum(each.bytes_sent for each in self.requests if each.kind == "GET" and each.key.startswith(prefix))

    def handle_error(self, *_: Any) -> None:
        """Clients may hang up."""


@contextmanager
def serving(root: Path) -> Iterator[CountingServer]:
    with CountingServer(root) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


class _Handler(BaseHTTPRequestHandler):
    server: CountingServer
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def serve(self) -> None:
        path, _, rest = self.path.partition("?")
        key, query = unquote(path).removeprefix(f"/{BUCKET}")[1:], dict(parse_qsl(rest, keep_blank_values=True))
        body = self.rfile.read(length := int(self.headers.get("Content-Length", 0)))
        if len(body) < length:
            raise ConnectionError
        keys = [key]
        if "delete" in query:
            keys = [found.text or "" for found in ElementTree.fromstring(body).findall(".//{*}Key")]
        kind = "LIST" if "list-type" in query else "DELETE" if "delete" in query else self.command
        request = Request(kind, query.get("prefix", keys[0]))
        time.sleep(self.server.delay)
        if (failure := self.server.fail(request)) is not None:
            status, headers = (failure, {}) if isinstance(failure, int) else failure
            content = _xml("Error", Code="AccessDenied", Message="Access Denied").encode() if status == 403 else b""
        elif kind == "LIST":
            status, headers, content = self._list(query)
        elif kind == "DELETE":
            status, headers, content = self._delete(keys)
        else:
            status, headers, content = self._put(key, body) if kind == "PUT" else self._get(key)
        sent = b"" if kind == "HEAD" else content
        self.server.requests.append(request._replace(status=status, bytes_sent=len(sent) * (status < 300)))
        if status == DROP:
            raise ConnectionError
        self.send_response(status)
        for name, value in {"Content-Length": str(len(content)), **headers}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(sent)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = serve

    def _get(self, key: str) -> Answer:
        try:
            file = (self.server.root / key).open("rb")
        except OSError:
            return 404, {}, _xml("Error", Code="NoSuchKey", Message="The specified key does not exist.").encode()
        with file:
            size, headers = os.fstat(file.fileno()).st_size, _describe(self.server.root / key)
            if self.command == "HEAD":
                return 200, {**headers, "Content-Length": str(size)}, b""
            if not (span := re.fullmatch(r"bytes=(\d*)-(\d*)", self.headers.get("Range", ""))):
                return 200, headers, file.read()
            first, last = span.groups()
            part = range(size)[int(first) : int(last or size) + 1] if first else range(size)[-int(last) :]
            if not part:
                return 416, {}, _xml("Error", Code="InvalidRange", Message="Not satisfiable").encode()
            file.seek(part[0])
            return 206, {**headers, "Content-Range": f"bytes {part[0]}-{part[-1]}/{size}"}, file.read(len(part))

    def _put(self, key: str, content: bytes) -> Answer:
        if not key:
            return 200, {}, b""
        draft = self.server.root.with_name(uuid.uuid4().hex)
        draft.write_bytes(content)
        with _TREE:
            (self.server.root / key).parent.mkdir(parents=True, exist_ok=True)
            draft.replace(self.server.root / key)
        return 200, {"ETag": f'"{hashlib.md5(content).hexdigest()}"'}, b""

    def _delete(self, keys: list[str]) -> Answer:
        for key in keys:
            with _TREE, suppress(OSError):
                (self.server.root / key).unlink()
                for folder in Path(key).parents[:-1]:
                    (self.server.root / folder).rmdir()
        return (204, {}, b"") if self.command == "DELETE" else (200, {}, b"<DeleteResult/>")

    def _list(self, query: dict[str, str]) -> Answer:
        root, prefix = self.server.root, query.get("prefix", "")
        after = unquote(query.get("continuation-token", "")) or query.get("start-after", "")
        with _TREE:
            walked = os.walk(root / prefix.rpartition("/")[0])
            keys = [f"{folder}/{name}"[len(str(root)) + 1 :] for folder, _, names in walked for name in names]
            keys = [key for key in keys if key.startswith(prefix)]
            if query.get("delimiter"):
                keys = [key[: key.find("/", len(prefix)) + 1 or None] for key in keys]
            keys = sorted({key for key in keys if key > after})
            page = keys[: int(query.get("max-keys", 1000))]
            entries = "".join(
                _xml("CommonPrefixes", Prefix=quote(key))
                if key.endswith("/")
                else _xml("Contents", Key=quote(key), Size=(root / key).stat().st_size, ETag=_etag(root / key))
                for key in page
            )
        more = {"IsTruncated": "true", "NextContinuationToken": quote(page[-1])} if page != keys else {}
        return 200, {}, _xml("ListBucketResult", entries, EncodingType="url", KeyCount=len(page), **more).encode()

    def log_message(self, *_: Any) -> None:
        pass


_TREE = threading.Lock()


def _xml(tag: str, inside: str = "", /, **children: object) -> str:
    return f"<{tag}>{''.join(f'<{name}>{value}</{name}>' for name, value in children.items())}{inside}</{tag}>"


def _describe(file: Path) -> dict[str, str]:
    return {"ETag": _etag(file), "Last-Modified": formatdate(file.stat().st_mtime, usegmt=True)}


def _etag(file: Path) -> str:
    status = file.stat()
    return _digest(file, status.st_ino, status.st_ctime_ns, status.st_size)


@lru_cache(maxsize=100_000)
def _digest(file: Path, *_: int) -> str:
    return f'"{hashlib.md5(file.read_bytes()).hexdigest()}"'
