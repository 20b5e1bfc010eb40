"""Which cluster to run on, as the command line or a job file describes it."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from daskjl.checks import Duration, Size, duration, one_of, size, whole_number
from daskjl.choices import PathLike
from daskjl.errors import InputError
from daskjl.spelling import option

WORKER_WAIT_SECONDS = 300.0

_SIZING = ("workers", "threads", "memory")
TLS_KEYS = ("tls_ca_file", "tls_cert", "tls_key")
KEYS_OF_KIND = {
    "local": _SIZING,
    "scheduler": ("address", "scheduler_file", *TLS_KEYS),
    "slurm": (*_SIZING, "queue", "account", "walltime", "interface", "host", "log_directory", "directives", "prologue"),
}
FLAG_KEYS = (*_SIZING, *KEYS_OF_KIND["scheduler"], "worker_wait")


@dataclass(frozen=True)
class ClusterSettings:
    """The keys under [cluster] in a job file. Those described here are also flags; docs/clusters.md has them all.

    Parameters
    ----------
    workers : int
        How many worker processes to start on this machine: one a core unless given, and 0 computes without any.
    threads : int
        Threads of each worker: 1 unless given.
    memory : size
        Memory of each worker, such as 4GB: an equal share of the machine's unless given.
    address : str
        Use the running Dask scheduler at this address.
    scheduler_file : path
        Use the running Dask scheduler that wrote this file.
    tls_ca_file : path
        For a tls:// scheduler, the certificate of the authority.
    tls_cert : path
        For a tls:// scheduler, this client's certificate.
    tls_key : path
        For a tls:// scheduler, this client's private key.
    worker_wait : time
        Give up after this long without a worker, such as 10m: 300 seconds unless given.
    """

    kind: str = "local"
    worker_wait: Duration | None = None

    workers: int | None = None
    threads: int | None = None
    memory: Size | None = None

    address: str | None = None
    scheduler_file: PathLike | None = None
    tls_ca_file: PathLike | None = None
    tls_cert: PathLike | None = None
    tls_key: PathLike | None = None

    queue: str | None = None
    account: str | None = None
    walltime: str | None = None
    interface: str | None = None
    host: str | None = None
    log_directory: PathLike | None = None
    directives: list[str] | None = None
    prologue: list[str] | None = None

    def __post_init__(self) -> None:
        given = {key: value for key, value in vars(self).items() if value is not None}
        allowed = ("kind", "worker_wait", *KEYS_OF_KIND[one_of("cluster kind", self.kind, KEYS_OF_KIND)])
        for key in sorted(given.keys() - allowed):
            kinds = " or ".join(kind for kind, keys in KEYS_OF_KIND.items() if key in keys)
            raise InputError(f"{option(key)} is for a {kinds} cluster, but this one is a {self.kind}. Leave it out.")
        whole_number("workers", given.get("workers", 1), 0 if self.kind == "local" else 1)
        whole_number("threads", given.get("threads", 1))
        _ = self.memory_bytes, self.wait_seconds, self.slurm_walltime
        if self.kind == "scheduler" and (self.address is None) == (self.scheduler_file is None):
            raise InputError("Name the scheduler either by its address or by its scheduler file.")
        if given.keys() & TLS_KEYS and not given.keys() >= {"tls_ca_file", "tls_cert"}:
            raise InputError("TLS needs both {} and {}, and {} unless the certificate holds it.".format(*tls_options()))
        for key in TLS_KEYS:
            if key in given and not Path(given[key]).is_file():
                raise InputError(f"There is no file {given[key]}, given as {option(key)}.")

    def overridden(self, flags: Mapping[str, Any]) -> ClusterSettings:
        """With the command line's flags, which may ask for another kind of cluster."""
        if "address" in flags or "scheduler_file" in flags:
            base = self if self.kind == "scheduler" else ClusterSettings(worker_wait=self.worker_wait)
            return replace(base, **{"kind": "scheduler", "address": None, "scheduler_file": None, **flags})
        if flags.get("workers") == 0 or ("workers" in flags and self.kind == "scheduler"):
            return ClusterSettings(**flags)
        return replace(self, **flags)

    @property
    def memory_bytes(self) -> int | None:
        return None if self.memory is None else size("memory", self.memory)

    @property
    def wait_seconds(self) -> float:
        return WORKER_WAIT_SECONDS if self.worker_wait is None else duration("worker_wait", self.worker_wait)

    @property
    def slurm_walltime(self) -> str | None:
        """SLURM's own forms pass, but not "1:30", which it would take for 90 seconds."""
        own = r"\s*(\d+|\d+:\d+:\d+|\d+-\d+(:\d+){0,2}|unlimited|infinite)\s*"
        if self.walltime is None or re.fullmatch(own, self.walltime, re.IGNORECASE):
            return self.walltime
        return str(math.ceil(duration("walltime", self.walltime) / 60))


def tls_options() -> list[str]:
    return [option(key) for key in TLS_KEYS]
