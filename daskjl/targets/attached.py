"""Texts that belong to a target's record but are too long for it: column labels, weights and the list of files.

Each lies in `daskjl/attached/` under its digest. It is written before the record names that digest, and removed after
the record has stopped naming it, so both change at the same moment.
"""

import hashlib
import os
from collections.abc import Mapping
from typing import Any

from daskjl.errors import InputError, warn
from daskjl.storage import files
from daskjl.storage.location import Location
from daskjl.targets.array import read_record

ATTACHED_FOLDER = "daskjl/attached"


def text_digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def attached_text(target: Any, digest: str) -> str | None:
    """`target` is a Location or an open Zarr array. None if the text is lost or damaged."""
    key = f"{ATTACHED_FOLDER}/{digest}"
    if not digest.isalnum():
        return None
    if isinstance(target, Location):
        content = files.read(target / key)
    elif hasattr(target, "store_path"):
        from zarr.core.sync import sync

        found = sync((target.store_path / key).get())
        content = found and found.to_bytes()
    else:
        return None
    text = (content or b"").decode(errors="replace")
    return text if text_digest(text) == digest else None


def read_attached(target: Any, kind: str, storage_options: Mapping[str, Any] | None = None) -> str | None:
    """The `columns` or `weights` of whatever `read_record` takes; None if it has none."""
    if isinstance(target, str | os.PathLike):
        target = Location.parse(target, storage_options)
    if isinstance(text := getattr(target, "attrs", {}).get(f"daskjl_{kind}"), str):
        return text
    record = read_record(target)
    return None if record is None else required_text(target, kind, record.attached.get(kind))


def required_text(target: Any, kind: str, digest: str | None) -> str | None:
    """Without their labels, columns can still go by position. Without their weights, rows would be projected wrong."""
    if digest is None or (text := attached_text(target, digest)) is not None:
        return digest and text
    name = target if isinstance(target, Location) else "the target"
    lost = f"The {kind} that {name} recorded are lost or damaged (its file {ATTACHED_FOLDER}/{digest})."
    if kind != "columns":
        raise InputError(f"{lost} Restore that file from a good copy.")
    warn(f"{lost} Columns are taken by their position.")
    return None
