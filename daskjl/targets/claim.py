"""One run at a time on a target, and one at a time on a group's consolidated metadata.

A run announces itself in `daskjl/runs/<token>/` and then looks for others, so of two that start together at least
one sees the other. This needs no file locks, which object stores lack and cluster file systems often turn off.
Every write of the run depends on that folder. Removing it therefore shuts out the workers of a dead run,
which may outlive it.
"""

import json
import logging
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import Context
from dataclasses import dataclass, replace
from pathlib import Path
from random import SystemRandom
from typing import Any, Literal

import psutil

from daskjl.checks import check_deadline, time_limit
from daskjl.errors import DaskJLError, RunError, warn
from daskjl.storage import files
from daskjl.storage.faults import DeniedError
from daskjl.storage.location import Location
from daskjl.storage.retries import in_parallel

log = logging.getLogger("daskjl")

BEAT_SECONDS = 1.0
SILENCE_SECONDS = 15.0
TURN_WAIT_SECONDS = 300.0

RUNS_FOLDER = "daskjl/runs"
TURNS_FOLDER = ".daskjl-lock"

_REQUEST_SECONDS = 5.0
_ENDED = "ended-"


class LockedError(RunError):
    """A live run has the claim."""


@dataclass(frozen=True)
class Claim:
    """The right to write to a target. It travels with each task."""

    target: Location
    token: str
    kept_in: str = RUNS_FOLDER

    @property
    def folder(self) -> Location:
        return self.target / self.kept_in / self.token

    def owner(self) -> dict[str, Any] | None:
        """None once the claim has ended."""
        content = files.read(self.folder / "claim")
        with suppress(TypeError, ValueError):
            return dict(json.loads(content or b""))
        return None

    def stands(self) -> bool:
        return self.owner() is not None

    def require(self) -> None:
        if not self.stands():
            raise RunError(
                f"This run no longer holds {self.target}, as seen from {socket.gethostname()}: it was removed, "
                "another run has taken it over, or it is not on shared storage."
            )

    def write(
        self, file: Location, *parts: bytes | memoryview, durable: bool = False, checked: bool = False
    ) -> str | None:
        """`files.write`, while the claim stands. `checked` says that `require` was called just now."""
        if not (file.is_local or checked):
            self.require()
        try:
            return files.write(file, *parts, durable=durable, drafts=self.folder, before_retry=self.require)
        except RunError:
            if file.is_local:
                self.require()
            raise

    def end(self) -> bool:
        """False if its files could not be deleted. It has ended all the same."""
        if self.target.is_local:
            files.remove_at_once(self.folder, _ENDED)
            return True
        try:
            files.remove_files(self.folder, ["claim", "beat"])
        except DeniedError:
            files.write(self.folder / "claim")
            return False
        return True


@contextmanager
def claimed(target: Location, wait_seconds: float = 0) -> Iterator[Claim]:
    """Raises RunError if a live run has the target for longer than that. Leaves nothing if nothing was written."""
    created: list[Location] = []
    try:
        with _in_turn(target, RUNS_FOLDER, BEAT_SECONDS, wait_seconds, created) as claim:
            yield claim
    finally:
        if target.is_local and not files.exists(target / "daskjl/bands"):
            files.remove_if_empty(created)


@contextmanager
def turn_at(group: Location) -> Iterator[Claim]:
    """A brief claim on a group's own files, for which runs into its different arrays wait."""
    try:
        with _in_turn(group, TURNS_FOLDER, BEAT_SECONDS / 4, TURN_WAIT_SECONDS, []) as claim:
            yield claim
    finally:
        files.remove_if_empty([group / TURNS_FOLDER])


@contextmanager
def _in_turn(
    place: Location, kept_in: str, beat_seconds: float, wait_seconds: float, created: list[Location]
) -> Iterator[Claim]:
    """Tries again while others hold the place. The folders that it had to make are added to `created`."""
    give_up = time.monotonic() + wait_seconds
    with ExitStack() as stack:
        while True:
            claim = Claim(place, _new_token(), kept_in)
            created += files.make_folder(claim.folder)
            try:
                stack.enter_context(_held(claim, beat_seconds))
                break
            except LockedError:
                if time.monotonic() >= give_up:
                    raise
            time.sleep(SystemRandom().uniform(0, BEAT_SECONDS / 2))
        yield claim


@contextmanager
def _held(claim: Claim, beat_seconds: float) -> Iterator[None]:
    holding, stopped = threading.Event(), threading.Event()
    heart = threading.Thread(
        target=_beat, args=(claim, beat_seconds, holding, stopped), daemon=True, name="daskjl-claim"
    )
    owner = {"machine": machine(), "host": socket.gethostname(), "pid": os.getpid()}
    try:
        files.write(claim.folder / "claim", json.dumps(owner).encode(), drafts=claim.folder)
        heart.start()
        for rival in _rivals(claim):
            _outlast(rival, claim)
        holding.set()
        yield
    finally:
        stopped.set()
        if heart.is_alive():
            heart.join(_REQUEST_SECONDS)
        if not Context().run(_release, claim):  # outside the run's deadline, which may be why it ends
            warn(
                f"The lock {claim.folder} has ended but could not be deleted: the credentials lack the permission to "
                "delete (s3:DeleteObject on S3). Without it ended locks pile up, and rows can be neither removed "
                "nor overwritten. Grant it, and the next run clears them away."
            )


def _beat(claim: Claim, seconds: float, holding: threading.Event, stopped: threading.Event) -> None:
    """A beat that outlives its claim is mere litter, so it is not worth a request to check."""
    while not stopped.wait(seconds):
        with suppress(DaskJLError), time_limit(_REQUEST_SECONDS):
            text = f"{'holding' if holding.is_set() else 'waiting'} {uuid.uuid4().hex}"
            files.write(claim.folder / "beat", text.encode(), drafts=claim.folder)


def _release(claim: Claim) -> bool:
    with suppress(DaskJLError), time_limit(_REQUEST_SECONDS):
        return claim.end()
    return True


def _rivals(ours: Claim) -> list[Claim]:
    """The other claims that stand. What is left of ended ones is cleared away."""
    home = ours.target / ours.kept_in
    others = [replace(ours, token=token) for token in files.names(home) if token != ours.token]
    standing = [other for other, stands in zip(others, in_parallel(Claim.stands, others), strict=True) if stands]
    if home.is_local:
        # A folder without a claim may belong to a run that is about to announce itself, and will then see ours.
        litter = [other.token for other in others if other.token.startswith(_ENDED)]
    else:
        litter = [f"{other.token}/{name}" for other in others if other not in standing for name in ("claim", "beat")]
    with suppress(DaskJLError):
        files.remove_files(home, litter)
    return [other for other in standing if not other.token.startswith(_ENDED)]


def _outlast(rival: Claim, ours: Claim) -> None:
    """Return once the rival is known to be dead or has given way; raise if it is alive and came first."""
    first_beat, since, told = files.read(rival.folder / "beat"), time.monotonic(), False
    while (owner := rival.owner()) is not None:
        silent, process, beat = time.monotonic() - since, process_status(owner), files.read(rival.folder / "beat")
        alive = process == "stopped" or (process != "gone" and beat not in (first_beat, None))
        holding = owner.get("holding") or (beat or b"").startswith(b"holding")  # release 1 says it in the claim
        if alive and (holding or rival.token < ours.token or silent > SILENCE_SECONDS):
            raise LockedError(
                f"{ours.target} is locked by another run (process {owner.get('pid')} on {owner.get('host')}). "
                "Try again when it has ended."
            )
        if process == "gone" or silent > SILENCE_SECONDS:
            rival.end()
            return
        if silent > 3 * BEAT_SECONDS and not told:
            log.info("An earlier run left its lock; waiting up to %g s for a sign of life.", SILENCE_SECONDS)
            told = True
        check_deadline()
        time.sleep(0.1)


def _new_token() -> str:
    return f"{time.time_ns():x}-{uuid.uuid4().hex[:12]}"


def process_status(owner: dict[str, Any]) -> Literal["gone", "stopped", "unknown"]:
    """Of the process that owns a claim. If it is `unknown`, the heartbeat decides."""
    if owner.get("machine") != machine() or not isinstance(owner.get("pid"), int):
        return "unknown"
    try:
        status = psutil.Process(owner["pid"]).status()
    except psutil.NoSuchProcess:
        return "gone"
    except psutil.Error:
        return "unknown"
    return "gone" if status == psutil.STATUS_ZOMBIE else "stopped" if status == psutil.STATUS_STOPPED else "unknown"


def machine() -> str:
    """Equal for processes that can look each other up by id. Containers may share a host name, but not ids."""
    try:
        return f"{Path('/proc/sys/kernel/random/boot_id').read_text().strip()} {Path('/proc/self/ns/pid').readlink()}"
    except OSError:
        return socket.gethostname()
