"""What the exceptions of storage mean, and the same as daskjl's errors, without credentials."""

import errno
import re
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum, auto
from typing import Any

from daskjl.errors import DaskJLError, InputError, RunError, TransientError
from daskjl.storage.location import Location

_FULL = {errno.ENOSPC, getattr(errno, "EDQUOT", errno.ENOSPC), errno.EFBIG}
_DENIED = {errno.EACCES, errno.EPERM, errno.EROFS}
_BAD_PATH = {errno.ENOTDIR, errno.EISDIR, errno.EEXIST, errno.ENAMETOOLONG, errno.ELOOP, errno.EINVAL}

# Known by name, as the libraries are optional.
_LIBRARIES = {
    *("adlfs", "aiobotocore", "aiohttp", "azure", "botocore", "fsspec"),
    *("gcsfs", "google", "http", "requests", "s3fs", "urllib3"),
}
_NO_LOGIN = re.compile(r"Credential|Token|Login|SSO|Profile|Authentication|^RefreshError|^NonRetryableError")
_BAD_REQUEST = {"InvalidURL", "TooManyRedirects"}
# botocore's other errors are about its settings, and are raised before any request is made.
_BOTOCORE_NETWORK = re.compile(r"Connection|HTTPClient|IncompleteRead|Checksum|MetadataRetrieval")
# These come as built-in exceptions. s3fs looks at its options only when it makes the first request.
_BAD_REQUEST_TEXTS = (
    *("__init__() got an unexpected keyword", "Invalid endpoint", "got multiple values for keyword"),  # s3fs
    *("Bad Request: ", "Bucket is requester pays"),  # gcsfs
    "unable to connect to account",  # adlfs
)
# S3 answers 400 to an upload that stalled or was garbled on its way.
_PASSING_CODES = ("(RequestTimeout)", "(IncompleteBody)", "(BadDigest)", "(XAmzContentSHA256Mismatch)")


class Fault(Enum):
    ABSENT = auto()
    DENIED = auto()
    FULL = auto()
    BAD_REQUEST = auto()
    PASSING = auto()


class Damage(Exception):
    """Stored bytes that cannot be what was written. `storage_faults` adds the name of the file."""


class DeniedError(InputError):
    """The storage refused for want of permission."""


def changed(name: object, how: str) -> RunError:
    return RunError(f"{name} {how} during the run. Run it again once nothing else is writing there.")


def fault_of(error: BaseException) -> Fault | None:
    """None if it is no fault of storage."""
    kinds = type(error).__mro__
    names, text = {kind.__name__ for kind in kinds}, str(error)
    if isinstance(error, EOFError) and "IncompleteReadError" in names:
        return Fault.PASSING
    if isinstance(error, ValueError | TypeError) and any(sign in text for sign in _BAD_REQUEST_TEXTS):
        return Fault.BAD_REQUEST
    if not (isinstance(error, OSError) or any(kind.__module__.partition(".")[0] in _LIBRARIES for kind in kinds)):
        return None
    code, status = getattr(error, "errno", None), answer_to(error)[0]
    if code in _FULL or status == 507:
        return Fault.FULL
    if "from container-role" in text:  # The service that lends credentials is down.
        return Fault.PASSING
    if getattr(error, "retryable", False) or any(sign in str(error.__cause__) for sign in _PASSING_CODES):
        return Fault.PASSING
    if isinstance(error, PermissionError) or code in _DENIED or status in (401, 403):
        return Fault.DENIED
    if text.startswith("Forbidden: "):  # gcsfs's 403 is a bare OSError
        return Fault.DENIED
    if status < 500 and any(map(_NO_LOGIN.search, names)):
        return Fault.DENIED
    if status >= 300 and status != 404:
        return Fault.PASSING if status in (408, 409, 429) or (status >= 500 and status != 501) else Fault.BAD_REQUEST
    if isinstance(error, FileNotFoundError) or status == 404:
        return Fault.BAD_REQUEST if "(NoSuchBucket)" in str(error.__cause__) else Fault.ABSENT
    if "BotoCoreError" in names and not any(map(_BOTOCORE_NETWORK.search, names)):
        return Fault.BAD_REQUEST
    return Fault.BAD_REQUEST if code in _BAD_PATH or names & _BAD_REQUEST else Fault.PASSING


def answer_to(error: BaseException) -> tuple[int, str | None]:
    """The HTTP status and the Retry-After behind an error, from where each library keeps them. 0 if there was none."""
    for found in (error, error.__cause__):
        response: Any = getattr(found, "response", None)
        if isinstance(response, dict):
            details = response.get("ResponseMetadata", {})
            return details.get("HTTPStatusCode", 0), details.get("HTTPHeaders", {}).get("retry-after")
        if type(found).__module__ == "aiohttp.http_exceptions":
            continue  # It calls a body that was cut short a 400, whatever the server sent.
        for name in ("status", "status_code", "code"):
            if str(status := getattr(found, name, "")).isdecimal():
                headers = getattr(found, "headers", None) or getattr(response, "headers", None) or {}
                return int(status), headers.get("Retry-After")
    return 0, None


@contextmanager
def storage_faults(location: Location, doing: str) -> Iterator[None]:
    """Turn what the OS or an object store raises into our errors: "Cannot {doing} {location}: ...".

    `doing` is a verb such as "read" or "write to". Other exceptions pass through.
    """
    try:
        yield
    except DaskJLError:
        raise
    except Damage as error:
        raise InputError(
            f"{location} is truncated or corrupt: {error}. Restore it from a good copy, or write it again."
        ) from error
    except Exception as error:
        if (fault := fault_of(error)) is None:
            raise
        detail = location.scrub(" ".join(str(error).split()) or type(error).__name__).rstrip(".")
        kind, cause, local_cure, remote_cure = _ERRORS[fault]
        cure = local_cure if location.is_local else remote_cure or local_cure
        if fault is Fault.DENIED and location.protocol == "s3" and (needed := _S3_ACTIONS.get(doing.split()[0])):
            cure = f"This needs {needed}. {cure}"
        # A remote library's own message may quote a key or a signed URL, and a traceback would show it.
        shown = error if location.is_local else None
        raise kind(f"Cannot {doing} {location}: {cause.format(detail)}. {cure}.") from shown


_S3_ACTIONS = {
    "read": "s3:GetObject",
    "look": "s3:GetObject",
    "list": "s3:ListBucket",
    "write": "s3:PutObject",
    "delete": "s3:DeleteObject",
}

_ERRORS: dict[Fault, tuple[type[DaskJLError], str, str, str]] = {
    Fault.FULL: (RunError, "the disk or the quota is full ({})", "Free some space and run it again", ""),
    Fault.ABSENT: (RunError, "it has vanished or does not exist ({})", "Check the path and run it again", ""),
    Fault.BAD_REQUEST: (InputError, "{}", "Check the path", "Check the URL and the storage options"),
    Fault.DENIED: (
        DeniedError,
        "permission denied ({})",
        "Check its permissions, and that the file system is not read-only",
        "Log in, or check the credentials, their permissions and the storage options (anon=true reads a public bucket)",
    ),
    Fault.PASSING: (
        TransientError,
        "{}",
        "Check the disk or the mount, and run it again",
        "Check the network and the endpoint, and run it again",
    ),
}
