"""One run at a time on a target.

A run announces itself in `daskjl/runs/<token>/` and then looks for others, so of two that start together at least
one sees the other. This needs no file locks, which object stores lack and cluster file systems often turn off.
Every write of the run goes through that folder. Removing it therefore shuts out the workers of a dead run,
which may outlive it.
"""

import json
import logging
import os
import shutil
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from daskjl.errors import DaskJLError, InputError, RunError
from daskjl.storage.faults import storage_faults
from daskjl.storage.location import Location
from daskjl.targets import files

log = logging.getLogger("daskjl")

BEAT_SECONDS = 1.0
SILENCE_SECONDS = 15.0


@dataclass(frozen=True)
class Claim:
    """The right to write to a target. It travels with each task."""

    target: Location
    token: str

    @property
    def folder(self) -> Location:
        return _runs(self.target) / self.token

    def owner(self) -> dict[str, Any] | None:
        """None once the claim has ended."""
        with suppress(ValueError):
            return dict(json.loads(files.read(self.folder / "claim") or b""))
        return None

    def stands(self) -> bool:
        return self.owner() is not None

    def require(self) -> None:
        if not self.stands():
            raise self._lost()

    def write(self, file: Location, *parts: bytes | memoryview, durable: bool = False) -> None:
        """Replace a file whole, or not at all. With `durable` it also survives a power cut."""
        if not file.is_local:
            self.require()
        self._put(file, parts, durable)

    def _put(self, file: Location, parts: tuple[bytes | memoryview, ...], durable: bool = False) -> None:
        with storage_faults(file, "write to"):
            if not file.is_local:
                file.filesystem.pipe_file(file.path, b"".join(parts))
                return
            draft, final = Path(self.folder.path, uuid.uuid4().hex), Path(file.path)
            try:
                with draft.open("wb") as out:
                    out.writelines(parts)
                    if durable:
                        out.flush()
                        os.fsync(out.fileno())
                final.parent.mkdir(parents=True, exist_ok=True)
                draft.replace(final)
            except FileNotFoundError:
                raise self._lost() from None

    def _lost(self) -> RunError:
        return RunError(
            f"This run no longer holds {self.target}, as seen from {socket.gethostname()}: it was removed, "
            "another run has taken it over, or it is not on shared storage."
        )

    def _announce(self, holding: bool) -> None:
        owner = {"machine": _machine(), "host": socket.gethostname(), "pid": os.getpid(), "holding": holding}
        self._put(self.folder / "claim", (json.dumps(owner).encode(),))

    def _beat(self, stopped: threading.Event) -> None:
        while not stopped.wait(BEAT_SECONDS):
            with suppress(DaskJLError):
                self.write(self.folder / "beat", uuid.uuid4().hex.encode())

    def _end(self) -> None:
        if not self.target.is_local:
            files.remove(self.folder / "claim")
            files.remove(self.folder)
            return
        # One rename makes every write that is under way fail.
        ended = _runs(self.target) / f"ended-{uuid.uuid4().hex}"
        with storage_faults(self.folder, "remove"), suppress(FileNotFoundError):
            Path(self.folder.path).rename(ended.path)
        shutil.rmtree(ended.path, ignore_errors=True)


@contextmanager
def claimed(target: Location) -> Iterator[Claim]:
    """Raises RunError if a live run has the target. Leaves nothing behind if nothing was written."""
    claim = Claim(target, f"{time.time_ns():x}-{uuid.uuid4().hex[:12]}")
    stopped = threading.Event()
    heart = threading.Thread(target=claim._beat, args=(stopped,), daemon=True, name="daskjl-claim")
    created = _make_folders(claim)
    heart.start()
    try:
        claim._announce(holding=False)
        for token in files.names(_runs(target)):
            if token != claim.token:
                _outlast(Claim(target, token), claim)
        claim.require()
        claim._announce(holding=True)
        yield claim
    finally:
        stopped.set()
        heart.join(BEAT_SECONDS)
        with suppress(DaskJLError):
            claim._end()
        if not Path(target.path, "daskjl", "bands").exists():
            for folder in created:
                with suppress(OSError):
                    folder.rmdir()


def _outlast(rival: Claim, ours: Claim) -> None:
    """Return once the rival is known to be dead or has given way; raise if it is alive and came first."""
    first_beat, since, told = files.read(rival.folder / "beat"), time.monotonic(), False
    while (owner := rival.owner()) is not None and (process := _process_status(owner)) != "gone":
        silent = time.monotonic() - since
        alive = process == "stopped" or files.read(rival.folder / "beat") not in (first_beat, None)
        if alive and (owner.get("holding") or rival.token < ours.token or silent > SILENCE_SECONDS):
            raise RunError(
                f"{ours.target} is locked by another run (process {owner.get('pid')} on {owner.get('host')}). "
                "Try again when it has ended."
            )
        if silent > SILENCE_SECONDS:
            break
        if silent > 3 * BEAT_SECONDS and not told:
            log.info("An earlier run left its lock; waiting up to %g s for a sign of life.", SILENCE_SECONDS)
            told = True
        time.sleep(0.1)
    # A folder without a claim may belong to a run that is about to announce itself, and will then see ours.
    if owner is not None or rival.token.startswith("ended-"):
        rival._end()


def _process_status(owner: dict[str, Any]) -> str:
    """`gone`, `stopped`, or `unknown`, which leaves it to the heartbeat."""
    if owner.get("machine") != _machine():
        return "unknown"
    try:
        status = psutil.Process(owner["pid"]).status()
    except psutil.NoSuchProcess:
        return "gone"
    except psutil.Error:
        return "unknown"
    return "gone" if status == psutil.STATUS_ZOMBIE else "stopped" if status == psutil.STATUS_STOPPED else "unknown"


def _machine() -> str:
    """Equal for processes that can look each other up by id. Containers may share a host name, but not ids."""
    try:
        return f"{Path('/proc/sys/kernel/random/boot_id').read_text().strip()} {Path('/proc/self/ns/pid').readlink()}"
    except OSError:
        return socket.gethostname()


def _runs(target: Location) -> Location:
    return target / "daskjl/runs"


def _make_folders(claim: Claim) -> list[Path]:
    """Those that were missing, innermost first."""
    folder, target = claim.folder, claim.target
    if not folder.is_local:
        return []
    with storage_faults(target, "write to"):
        missing = [path for path in Path(folder.path).parents if not path.exists()]
        for _ in range(3):
            # A run that gave way may be tidying up the same folders.
            with suppress(FileNotFoundError):
                Path(folder.path).mkdir(parents=True)
                return missing
    raise InputError(f"Cannot write to {target}: its file system lets no folder be made there. Choose another target.")
