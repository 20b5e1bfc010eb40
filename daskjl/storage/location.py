"""Where something is stored: a local path or a URL, with the options that reach it."""

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote

from daskjl.errors import InputError

_URL = re.compile(r"([A-Za-z][A-Za-z0-9+.:-]*)://(.*)", re.DOTALL)
# A secret may hold slashes, as those of S3 do.
_LOGIN = re.compile(r"([^/@:]*:[^@]*(?:@[^/@]*)*|[^/]*)@(.*)", re.DOTALL)
_HOST_AND_PORT = re.compile(r"[^/@]*:\d+/")
_ALIASES = {"s3a": "s3", "gcs": "gs", "local": "file"}
_WEB = ("http", "https")
_AZURE = {"abfs", "abfss", "az"}  # their container@account is no login
# In a bucket `?` is a letter like any other, unless it begins a signature.
_SIGNATURE = re.compile(
    r"\?(.*&)?(X-Amz-|X-Goog-|Signature=|AWSAccessKeyId=|GoogleAccessId=|versionId=)", re.IGNORECASE
)
_HARMLESS_OPTIONS = {"anon", "use_ssl", "requester_pays", "endpoint_url", "region", "region_name", "mode", "profile"}
_SECRET_VARIABLES = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")


@dataclass(frozen=True)
class Location:
    protocol: str
    """`file` for local paths."""

    path: str
    """Absolute, with links resolved, so that it means the same on every worker. Never holds a credential."""

    options: Mapping[str, Any] = field(default_factory=dict, repr=False, compare=False)

    login: str = field(default="", repr=False, compare=False)
    """The `user:password` of a URL."""

    query: str = field(default="", repr=False, compare=False)
    """What follows `?` in a URL, such as a signature."""

    as_given: str = field(default="", repr=False, compare=False)
    """A local path before its links were resolved, in case one of them is broken."""

    @classmethod
    def parse(cls, where: str | os.PathLike[str], options: Mapping[str, Any] | None = None) -> "Location":
        text = os.fsdecode(where)
        if not text:
            raise InputError("The path is empty.")
        if options is not None and not isinstance(options, Mapping):
            raise InputError(f"storage_options must be a mapping, not a {type(options).__name__}.")
        if (url := _URL.fullmatch(text)) is None:
            return cls._local(text)
        protocol, rest = _ALIASES.get(url[1].lower(), url[1].lower()), url[2]
        if protocol == "file":
            rest = "/" + rest.removeprefix("localhost/") if rest.startswith("localhost/") else rest
            return cls._local(rest if os.path.lexists(rest) else unquote(rest))
        if ":" in protocol or re.search(r"::\w+://", rest):
            raise InputError(
                "Chained URLs (a::b://) are not supported. Name the store itself, as in s3://b/data.zip/X."
            )
        login = query = ""
        if _SIGNATURE.search(rest) if protocol in ("s3", "gs") else re.search(r"\?.*=", rest) or protocol in _WEB:
            rest, _, query = rest.partition("?")
        has_no_login = protocol in _AZURE or (protocol != "s3" and _HOST_AND_PORT.match(rest))
        if not has_no_login and (parts := _LOGIN.fullmatch(rest)):
            login, rest = parts.groups()
        if not rest.strip("/"):
            raise InputError(f"The URL {protocol}:// names no bucket or host.")
        if protocol == "s3" and "versionId=" in query:
            raise InputError(f"Earlier versions of s3://{rest} cannot be read. Copy that version to a key of its own.")
        options = dict(options or {})
        if protocol == "s3" and login:
            key, _, secret = login.partition(":")
            options, login = {"key": unquote(key), "secret": unquote(secret), **options}, ""
        return cls(protocol, rest.rstrip("/"), options, login, query)

    @classmethod
    def _local(cls, path: str) -> "Location":
        try:
            given = os.path.expanduser(path)  # noqa: PTH111 - Path's raises on a name such as "~draft"
            return cls("file", os.path.realpath(given).replace(os.sep, "/"), as_given=os.path.abspath(given))  # noqa: PTH100
        except (OSError, ValueError) as error:
            raise InputError(f"{path!r} is not a usable path ({error}).") from error

    def __str__(self) -> str:
        """Never shows a credential."""
        return self.path if self.is_local else f"{self.protocol}://{self.path}"

    def __truediv__(self, key: str) -> "Location":
        return self._at(f"{self.path.rstrip('/')}/{key}") if key else self

    def _at(self, path: str) -> "Location":
        return Location(self.protocol, path, self.options, self.login, self.query)

    @property
    def is_local(self) -> bool:
        return self.protocol == "file"

    @property
    def is_web(self) -> bool:
        return self.protocol in _WEB

    @property
    def parent(self) -> "Location | None":
        above = self.path.rpartition("/")[0]
        return self._at(above) if above else None

    @property
    def ancestors(self) -> "list[Location]":
        """From the parent outwards."""
        return [] if (parent := self.parent) is None else [parent, *parent.ancestors]

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def address(self) -> str:
        """What fsspec calls it: `path`, but on the web the whole URL. Never show it."""
        if self.is_local or self.protocol in ("s3", "gs"):
            return self.path
        url = f"{self.protocol}://{self.login}{'@' * bool(self.login)}{self.path}"
        return f"{url}?{self.query}" if self.query else url

    def scrub(self, text: str) -> str:
        """The text without any credential that reaches this location."""
        if self.is_local:
            return text
        text = without_url_credentials(text)
        secrets = {*_secrets(self.options), self.query, self.login, self.login.partition(":")[2]}
        secrets.update(os.environ.get(variable, "") for variable in _SECRET_VARIABLES)
        for secret in sorted(secrets, key=len, reverse=True):
            if len(secret) > 3:
                text = text.replace(secret, "***")
        return text


def without_url_credentials(text: str) -> str:
    text = re.sub(r"(?<=://)[^/\s]*@", "", text)
    return re.sub(r"(://[^\s?'\"]*)\?[^\s'\"]*", r"\1", text)


def _secrets(options: Mapping[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets(value)
        elif name not in _HARMLESS_OPTIONS and not isinstance(value, bool) and value is not None:
            yield str(value)
