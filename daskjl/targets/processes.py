"""What can be known about the process that owns a claim."""

import socket
from pathlib import Path
from typing import Any, Literal

import psutil


def process_status(owner: dict[str, Any]) -> Literal["gone", "stopped", "unknown"]:
    """`unknown` leaves it to the heartbeat."""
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
