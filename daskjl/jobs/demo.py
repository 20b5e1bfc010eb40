"""The command `demo`, and its source: word counts of Python's own library."""

from __future__ import annotations

import logging
import os
import re
import shutil
import sysconfig
import tempfile
import zlib
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from daskjl.api.project import project
from daskjl.choices import PathLike
from daskjl.errors import InputError
from daskjl.storage.faults import storage_faults
from daskjl.storage.location import Location

if TYPE_CHECKING:
    from daskjl.execution.choose import ClientLike
    from daskjl.operations.project.report import Projected

log = logging.getLogger("daskjl")

EPS = 0.2
COLUMNS = 2**15
MOST_DOCUMENTS = 2000
CHUNK_ROWS = 64
MARK = "daskjl_demo_documents"


def demo(folder: PathLike = "daskjl-demo", *, client: ClientLike = None) -> Projected:
    """Project and verify the word counts of Python's own library.

    Parameters
    ----------
    folder : path
        Where to put its files.
    """
    from daskjl.reports.page import write_page
    from daskjl.targets.array import read_record

    home = Location.parse(folder)
    if not home.is_local:
        raise InputError(f"The demo needs a local folder, not {home}.")
    source, target, page = home / "words.zarr", home / "projected.zarr", home / "report.html"
    documents = _documents_in(source)
    earlier = read_record(target)
    ours = earlier is not None and earlier.source["identity"] == str(source)
    result = project(source.path, target.path, EPS, verify={"mode": "exact"}, attempts=3, overwrite=ours, client=client)
    assert result.verification is not None
    write_page(result.verification, page.path)
    notes = ["Each row counts the words in one file of Python's library."]
    if worst := result.verification.worst:
        notes.append(f"The pair whose distance changed most: {documents[worst.i]} and {documents[worst.j]}.")
    return replace(result, notes=(*result.notes, *notes, f"The report with pictures: {page}"))


def _documents_in(source: Location) -> list[str]:
    """The file behind each row. Builds the matrix unless an earlier demo has."""
    from daskjl.storage.nodes import node_at

    path = Path(source.path)
    if not path.exists():
        with storage_faults(source, "write to"):
            path.parent.mkdir(parents=True, exist_ok=True)
            draft = Path(tempfile.mkdtemp(dir=path.parent))
            try:
                _count_words(draft / path.name)
                (draft / path.name).rename(path)
            finally:
                shutil.rmtree(draft)
    node = node_at(source)
    if node is None or MARK not in node.attributes:
        raise InputError(f"{source} exists and is not the demo's. Give the demo another folder.")
    return list(node.attributes[MARK])


def _count_words(path: Path) -> None:
    import numpy as np
    import zarr

    library = Path(sysconfig.get_path("stdlib"))
    names = sorted(_python_files(library))[:MOST_DOCUMENTS]
    if len(names) < 2:
        raise InputError(f"This Python has no library sources in {library}, which the demo counts words in.")
    log.info("Counting the words in %d files of Python's library, hashed into %d columns.", len(names), COLUMNS)
    shape, chunks = (len(names), COLUMNS), (CHUNK_ROWS, COLUMNS)
    array = zarr.create_array(path, shape=shape, chunks=chunks, dtype="int32", attributes={MARK: list(names)})
    for first in range(0, len(names), CHUNK_ROWS):
        counts = np.zeros((len(batch := names[first : first + CHUNK_ROWS]), COLUMNS), np.int32)
        for row, name in enumerate(batch):
            for word, count in Counter(re.findall(rb"[a-z]{2,}", (library / name).read_bytes().lower())).items():
                counts[row, zlib.crc32(word) % COLUMNS] += count
        array[first : first + CHUNK_ROWS] = counts


def _python_files(library: Path) -> list[str]:
    found = []
    for folder, inner, names in os.walk(library):
        inner[:] = [name for name in inner if name not in ("site-packages", "dist-packages")]
        found += [Path(folder, name) for name in names if name.endswith(".py")]
    return [path.relative_to(library).as_posix() for path in found if os.access(path, os.R_OK)]
