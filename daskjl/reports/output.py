"""Writing a report file without harming anything else."""

import os
import tempfile
from pathlib import Path
from typing import NamedTuple

from daskjl.errors import InputError
from daskjl.storage.faults import storage_faults
from daskjl.storage.location import Location

_ZARR_FILES = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")


class Form(NamedTuple):
    """How to tell an earlier report, which may be replaced, from other data."""

    suffixes: tuple[str, ...]
    opening: bytes


HTML = Form((".html", ".htm"), b"<!doctype html")
JSON = Form((".json",), b"{")


def check_output_path(path: object, form: Form) -> Location:
    """Refuse a path that cannot take the report, or where writing it would destroy something else."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A report needs the path of a file, not {path!r}.")
    location = Location.parse(path)
    if not location.is_local:
        raise InputError(f"Cannot write a report to {location}. Give a local file, and upload it afterwards.")
    file, suffix = Path(location.path), form.suffixes[0]
    with storage_faults(location, "write a report to"):
        if file.is_dir() or os.fspath(path).endswith("/"):
            raise InputError(f"{file} is a folder. Give the report a file name, such as report{suffix}.")
        if not _may_hold(file, form):
            raise InputError(
                f"{file} holds other data, or is part of a Zarr store. Give a new name ending in {suffix}."
            )
        nearest = next(folder for folder in file.parents if folder.exists())
        if not nearest.is_dir():
            raise InputError(f"Cannot write a report to {file}: {nearest} is a file, not a folder.")
        tempfile.TemporaryFile(dir=nearest).close()
    return location


def write_output(path: object, form: Form, text: str) -> None:
    """The file appears whole or not at all. Missing folders are made."""
    from daskjl.storage import files

    files.write(check_output_path(path, form), text.encode())


def _may_hold(file: Path, form: Form) -> bool:
    if file.name in _ZARR_FILES or (file.exists() and not file.is_file()):
        return False
    if file.suffix.lower() in form.suffixes:
        return True
    if any((folder / name).exists() for folder in file.parents for name in _ZARR_FILES):
        return False
    if not file.exists():
        return True
    with file.open("rb") as existing:
        return existing.read(len(form.opening)).lower() in (b"", form.opening)
