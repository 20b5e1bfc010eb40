"""Storage exceptions as daskjl's errors, without credentials."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager

from daskjl.errors import DaskJLError, InputError, RunError, TransientError
from daskjl.storage.location import Location

_FULL = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG}
_DENIED = {errno.EACCES, errno.EPERM, errno.EROFS}
_BAD_PATH = {errno.ENOTDIR, errno.EISDIR, errno.EEXIST, errno.ENAMETOOLONG, errno.ELOOP, errno.EINVAL}
_NETWORK_LIBRARIES = {"aiobotocore", "aiohttp", "botocore", "fsspec", "gcsfs", "http", "s3fs", "urllib3"}
_NO_CREDENTIALS = {"NoCredentialsError", "PartialCredentialsError", "ProfileNotFound", "NoAuthTokenError"}
_BAD_REQUEST = {"ParamValidationError", "InvalidURL", "InvalidRegionError", "InvalidConfigError"}
# s3fs looks at its options only when it makes the first request.
_BAD_OPTIONS = ("__init__() got an unexpected keyword", "Invalid endpoint", "got multiple values for keyword")


class Damage(Exception):
    """Stored bytes that cannot be what was written. `storage_faults` adds the name of the file."""


def changed(name: object, how: str) -> RunError:
    return RunError(f"The source {name} {how} during the run. Run it again once nothing else is writing there.")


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
        fault = _translate(error, location, doing)
        if fault is None:
            raise
        # A remote library's own message may quote a key or a signed URL, and a traceback would show it.
        raise fault from (error if location.is_local else None)


def _translate(error: Exception, location: Location, doing: str) -> DaskJLError | None:
    kinds = type(error).__mro__
    from_network = any(kind.__module__.partition(".")[0] in _NETWORK_LIBRARIES for kind in kinds)
    bad_option = not location.is_local and any(sign in str(error) for sign in _BAD_OPTIONS)
    if not (from_network or bad_option or isinstance(error, OSError)):
        return None
    code, status = getattr(error, "errno", None), getattr(error, "status", None)
    names = {kind.__name__ for kind in kinds}
    detail = location.scrub(str(error) or type(error).__name__).rstrip(".")
    start = f"Cannot {doing} {location}"
    if code in _FULL:
        return RunError(f"{start}: the disk or the quota is full ({detail}). Free some space and run it again.")
    if isinstance(error, PermissionError) or code in _DENIED or status in (401, 403) or names & _NO_CREDENTIALS:
        cure = (
            "Check its permissions, and that the file system is not read-only."
            if location.is_local
            else "Check the credentials and the storage options (anon=true reads a public bucket)."
        )
        return InputError(f"{start}: permission denied ({detail}). {cure}")
    if isinstance(error, FileNotFoundError):
        return RunError(f"{start}: it has vanished or does not exist ({detail}). Check the path and run it again.")
    if code in _BAD_PATH or names & _BAD_REQUEST or bad_option:
        cure = "Check the path" if location.is_local else "Check the URL and the storage options"
        return InputError(f"{start}: {detail}. {cure}.")
    cure = "Check the disk or the mount" if location.is_local else "Check the network and the endpoint"
    return TransientError(f"{start}: {detail}. {cure}, and run it again.")
