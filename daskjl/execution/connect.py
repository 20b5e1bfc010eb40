"""Connecting to a scheduler that someone else has started."""

import asyncio
import json
import logging
import ssl
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from distributed import Client, Security
from distributed.comm.addressing import get_address_host_port, parse_address
from distributed.comm.core import Comm, CommClosedError
from distributed.comm.registry import get_backend
from distributed.utils import LoopRunner

from daskjl.checks import seconds_left
from daskjl.errors import InputError, RunError, TransientError
from daskjl.execution.settings import ClusterSettings, tls_options
from daskjl.spelling import option

log = logging.getLogger("daskjl")

CONNECT_SECONDS = 5.0
SHORTEST_ATTEMPT_SECONDS = 2.0
LONGEST_ATTEMPT_SECONDS = 5.0
CLOSE_SECONDS = 2.0


@contextmanager
def connected(settings: ClusterSettings) -> Iterator[Client]:
    """A scheduler that is still starting gets `worker_wait` to come up, if that is set to more than a few seconds."""
    security = _security(settings)
    address = _awaited_scheduler(settings, security)
    try:
        client = Client(address, security=security, set_as_default=False)
    except OSError as error:
        raise RunError(f"Lost the Dask scheduler at {address} while connecting ({error}). Try again.") from error
    try:
        yield client
    finally:
        close_client(client)


def close_client(client: Client) -> None:
    """Waits only briefly and never raises, so that closing cannot hide the run's own result."""
    with suppress(Exception):
        client.close(CLOSE_SECONDS)


def _awaited_scheduler(settings: ClusterSettings, security: Security) -> str:
    """Dask's own client waits for ever for a scheduler file, or for a port that is open but silent."""
    patience = max(settings.wait_seconds if settings.worker_wait else 0, CONNECT_SECONDS)
    started, told = time.monotonic(), False
    while True:
        try:
            # Read anew each time: the file may be a dead scheduler's, and about to be replaced.
            address = settings.address or _address_in(Path(settings.scheduler_file or ""))
            if "://" not in address and security.require_encryption:
                address = f"tls://{address}"
            left = min(started + patience - time.monotonic(), seconds_left())
            seconds = min(max(left, SHORTEST_ATTEMPT_SECONDS), LONGEST_ATTEMPT_SECONDS)
            LoopRunner().run_sync(_greet, address, security, seconds)
            return address
        except TransientError as error:
            if seconds_left() < 0:
                raise RunError(f"{error} The deadline passed while waiting for it.") from error
            waited = time.monotonic() - started
            if waited > patience:
                raise RunError(
                    f"{error} Gave up after {patience:g} s. Check the address, and that the scheduler is running; "
                    f"{option('worker_wait')} allows it more time to start."
                ) from error
            if waited > CONNECT_SECONDS and not told:
                log.info("%s Trying for up to %g s.", error, patience)
                told = True
        time.sleep(0.2)


async def _greet(address: str, security: Security, seconds: float) -> None:
    unreachable = f"Cannot reach a Dask scheduler at {address}"
    uses_tls = address.startswith("tls://")
    if uses_tls and not all(security.get_tls_config_for_role("client")[file] for file in ("ca_file", "cert")):
        raise InputError(f"{address} needs a certificate. Give {', '.join(tls_options())}.")
    comm = None
    try:
        # A larger number would wrap around, and reach some other port.
        if not address.startswith("inproc://") and not 0 < get_address_host_port(address, strict=True)[1] < 2**16:
            raise ValueError("there is no such port")
        async with asyncio.timeout(seconds):
            comm = await _connect_once(address, security)
            kind = await _kind_of_peer(comm)
    except (OSError, MemoryError) as error:  # another protocol's bytes read as a huge length
        cause = _root_cause(error)
        if isinstance(cause, ssl.SSLError) and not isinstance(cause, ssl.SSLEOFError):
            raise InputError(
                f"Cannot connect to {address} over TLS: {cause}. The scheduler must use TLS too, "
                "and its certificate and this client's must come from the same authority."
            ) from error
        if comm is None:
            raise TransientError(f"{unreachable}: {str(cause) or 'no answer'}.") from error
        if uses_tls and isinstance(error, CommClosedError):
            raise InputError(
                f"{address} turned this client away. Its certificate must be in date, "
                "and come from the same authority as the scheduler's."
            ) from error
        doubt = "is too busy to answer" if isinstance(error, TimeoutError) else "wants TLS (tls://)"
        raise TransientError(f"{unreachable}: what listens there is no scheduler, or {doubt}.") from error
    except (ValueError, TypeError, RuntimeError, OverflowError) as error:
        raise InputError(
            f"Cannot use the scheduler address {address!r}: {str(error).rstrip('.')}. It should look like "
            f"tcp://host:8786, or tls://host:8786 with {', '.join(tls_options())}."
        ) from error
    if kind in ("Worker", "Nanny"):
        raise InputError(f"{address} is a Dask worker. Give the address of its scheduler.")


async def _connect_once(address: str, security: Security) -> Comm:
    """Dask's `connect` retries, and names only its last failure. That can be its own timeout, which hides the cause."""
    scheme, location = parse_address(address)
    comm: Comm = await get_backend(scheme).get_connector().connect(location, **security.get_connection_args("client"))
    return comm


async def _kind_of_peer(comm: Comm) -> object:
    try:
        await comm.write(comm.handshake_info())
        await comm.read()
        await comm.write({"op": "identity", "reply": True})
        return (await comm.read()).get("type")
    finally:
        comm.abort()


def _root_cause(error: BaseException) -> BaseException:
    inner = getattr(error, "real_error", None) or error.__cause__
    return _root_cause(inner) if isinstance(inner, OSError) else error


def _security(settings: ClusterSettings) -> Security:
    """Without TLS settings of ours, Dask's configuration applies."""
    if settings.tls_ca_file is None:
        return Security()
    authority, cert, key = files = settings.tls_ca_file, settings.tls_cert, settings.tls_key
    security = Security(tls_ca_file=authority, tls_client_cert=cert, tls_client_key=key, require_encryption=True)
    try:
        security.get_connection_args("client")
    except OSError as error:
        raise InputError(
            f"Cannot load the TLS files {', '.join(str(file) for file in files if file)}: {error}. "
            "They must be readable, in PEM format, and the key must belong to the certificate."
        ) from error
    return security


def _address_in(file: Path) -> str:
    try:
        return str(json.loads(file.read_bytes())["address"])
    except OSError as error:
        raise TransientError(f"Cannot read the scheduler file {file}: {error.strerror}.") from error
    except (ValueError, KeyError, TypeError) as error:
        raise TransientError(f"The scheduler file {file} holds no address.") from error
