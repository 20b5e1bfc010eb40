"""Which cluster to run on, as the command line or a job file describes it."""

import math
import re
from dataclasses import dataclass, fields
from pathlib import Path

from daskjl.checks import duration, one_of, size, whole_number
from daskjl.errors import InputError

_SIZING = ("workers", "threads", "memory")
_TLS = ("tls_ca_file", "tls_cert", "tls_key")
_SLURM = ("queue", "account", "walltime", "interface", "host", "log_directory", "directives", "prologue")
KEYS_OF_KIND = {
    "local": _SIZING,
    "scheduler": ("address", "scheduler_file", *_TLS),
    "slurm": (*_SIZING, *_SLURM),
}


@dataclass(frozen=True)
class ClusterSettings:
    kind: str = "local"
    worker_wait: float | None = None

    workers: int | None = None
    threads: int | None = None
    memory: str | int | None = None
    """Of each worker."""

    address: str | None = None
    scheduler_file: str | None = None
    tls_ca_file: str | None = None
    tls_cert: str | None = None
    tls_key: str | None = None

    queue: str | None = None
    account: str | None = None
    walltime: str | None = None
    interface: str | None = None
    host: str | None = None
    log_directory: str | None = None
    directives: list[str] | None = None
    prologue: list[str] | None = None

    def __post_init__(self) -> None:
        allowed = ("kind", "worker_wait", *KEYS_OF_KIND[one_of("cluster kind", self.kind, KEYS_OF_KIND)])
        for field in fields(self):
            if field.name not in allowed and getattr(self, field.name) is not None:
                kinds = " or ".join(kind for kind, keys in KEYS_OF_KIND.items() if field.name in keys)
                raise InputError(f"{field.name} is for a {kinds} cluster, but this one is a {self.kind}. Leave it out.")
        if self.workers is not None:
            whole_number("workers", self.workers, 0 if self.kind == "local" else 1)
        if self.threads is not None:
            whole_number("threads", self.threads)
        if self.memory is not None:
            size("memory", self.memory)
        if self.walltime is not None:
            slurm_time(self.walltime)
        if self.kind == "scheduler" and (self.address is None) == (self.scheduler_file is None):
            raise InputError("Name the scheduler either by its address or by its scheduler file.")
        self._check_tls()

    def _check_tls(self) -> None:
        given = {name: path for name in _TLS if (path := getattr(self, name)) is not None}
        if given and not {"tls_ca_file", "tls_cert"} <= given.keys():
            raise InputError("TLS needs both tls_ca_file and tls_cert, and tls_key unless the certificate holds it.")
        for name, path in given.items():
            if not Path(path).is_file():
                raise InputError(f"There is no file {path}, given as {name}.")

    @property
    def memory_bytes(self) -> int | None:
        return None if self.memory is None else size("memory", self.memory)


def slurm_time(walltime: str) -> str:
    """For sbatch: its own forms pass, but not "1:30", which it would take for 90 seconds."""
    if re.fullmatch(r"\d+|\d+:\d+:\d+|\d+-\d+(:\d+){0,2}|unlimited|infinite", walltime.strip(), re.IGNORECASE):
        return walltime.strip()
    return str(math.ceil(duration("walltime", walltime) / 60))
