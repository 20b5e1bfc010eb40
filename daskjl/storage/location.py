"""Where something is stored: a local path or a URL, with the options that reach it."""

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from daskjl.errors import InputError

_URL = re.compile(r"([A-Za-z][A-Za-z0-9+.:-]*)://(.*)", re.DOTALL)
# A secret may hold slashes, as those of S3 do.
_LOGIN = re.compile(r"([^/@:]*:[^@]*(?:@[^/@]*)*|[^/]*)@(.*)", re.DOTALL)
_HOST_AND_PORT = re.compile(r"[^/@]*:\d+/")
_ALIASES = {"s3a": "s3", "gcs": "gs", "local": "file"}
_AZURE = {"abfs", "abfss", "az"}  # their container@account is no login
_S3_SPELLINGS = {"aws_access_key_id": "key", "aws_secret_access_key": "secret", "aws_session_token": "token"}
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

    @classmethod
    def parse(cls, where: str | os.PathLike[str], options: Mapping[str, Any] | None = None) -> "Location":
        text = os.fsdecode(where)
        if not text:
            raise InputError("The path is empty.")
        if options is not None and not isinstance(options, Mapping):
            raise InputError(f"storage_options must be a mapping, not a {type(options).__name__}.")
        if (url := _URL.fullmatch(text)) is None:
            return cls("file", _resolved(text))
        protocol, rest = _ALIASES.get(url[1].lower(), url[1].lower()), url[2]
        if protocol == "file":
            rest = "/" + rest.removeprefix("localhost/") if rest.startswith("localhost/") else rest
            return cls("file", _resolved(rest if os.path.lexists(rest) else unquote(rest)))
        if ":" in protocol or re.search(r"::\w+://", rest):
            raise InputError(
                "Chained URLs (a::b://) are not supported. Name the store itself, as in s3://b/data.zip/X."
            )
        rest, _, query = rest.partition("?")
        login = ""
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

    def __str__(self) -> str:
        """Never shows a credential."""
        return self.path if self.is_local else f"{self.protocol}://{self.path}"

    def __truediv__(self, key: str) -> "Location":
        return replace(self, path=f"{self.path.rstrip('/')}/{key}") if key else self

    @property
    def is_local(self) -> bool:
        return self.protocol == "file"

    @property
    def is_web(self) -> bool:
        return self.protocol in ("http", "https")

    @property
    def parent(self) -> "Location | None":
        above = self.path.rpartition("/")[0]
        return replace(self, path=above) if above else None

    @property
    def address(self) -> str:
        """What `filesystem` calls it: `path`, but on the web the whole URL. Never show it."""
        if self.is_local or self.protocol in ("s3", "gs"):
            return self.path
        url = f"{self.protocol}://{self.login}{'@' * bool(self.login)}{self.path}"
        return f"{url}?{self.query}" if self.query else url

    @property
    def filesystem(self) -> Any:
        import fsspec

        options = _s3_options(self.options) if self.protocol == "s3" else self.options
        try:
            return fsspec.core.url_to_fs(
                self.address if "://" in self.address else f"{self.protocol}://{self.path}",
                **{**options, "use_listings_cache": False},
            )[0]
        except ImportError as error:
            cure = "Install the extra: pip install 'daskjl[s3]'" if self.protocol == "s3" else str(error).rstrip(".")
            raise InputError(f"{self} needs a package that is not installed. {cure}.") from None
        except (TypeError, ValueError) as error:
            raise InputError(
                f"Cannot reach {self} ({self.scrub(str(error))}). Check the URL and the storage options."
            ) from None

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

    def read(self) -> bytes | None:
        """The file's content, or None if it is absent."""
        try:
            return Path(self.path).read_bytes() if self.is_local else bytes(self.filesystem.cat_file(self.address))
        except (FileNotFoundError, NotADirectoryError):
            return None


def without_url_credentials(text: str) -> str:
    text = re.sub(r"(?<=://)[^/\s]*@", "", text)
    return re.sub(r"(://[^\s?'\"]*)\?[^\s'\"]*", r"\1", text)


def _resolved(path: str) -> str:
    try:
        return os.path.realpath(os.path.expanduser(path))  # noqa: PTH111 - Path's raises on a name such as "~draft"
    except (OSError, ValueError) as error:
        raise InputError(f"{path!r} is not a usable path ({error}).") from error


def _secrets(options: Mapping[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets(value)
        elif name not in _HARMLESS_OPTIONS and not isinstance(value, bool) and value is not None:
            yield str(value)


def _s3_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """As s3fs wants them, from what can be typed as KEY=VALUE."""
    options = {_S3_SPELLINGS.get(name, name): value for name, value in given.items()}
    for name in ("key", "secret", "token"):
        if isinstance(options.get(name), int):
            options[name] = str(options[name])
    for name in ("anon", "use_ssl", "requester_pays"):
        if isinstance(options.get(name), str):
            options[name] = options[name].lower() in ("true", "yes", "1")
    for name in ("region", "region_name"):
        if name in options:
            options["client_kwargs"] = {"region_name": options.pop(name), **options.get("client_kwargs", {})}
    # s3fs and the runner each retry on top of botocore, whose own five tries would make a dead endpoint take minutes.
    options["config_kwargs"] = {
        "retries": {"total_max_attempts": 2, "mode": "standard"},
        "max_pool_connections": 32,
        **options.get("config_kwargs", {}),
    }
    return options
