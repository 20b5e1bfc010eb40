"""The demo's source: word counts of Python's own library."""

import logging
import os
import re
import shutil
import sysconfig
import tempfile
import zlib
from collections import Counter
from pathlib import Path

import numpy as np
import zarr

from daskjl.arrays import Dense
from daskjl.errors import InputError
from daskjl.storage.faults import storage_faults
from daskjl.storage.location import Location
from daskjl.storage.nodes import node_at

log = logging.getLogger("daskjl")

COLUMNS = 2**15
MOST_DOCUMENTS = 2000
CHUNK_ROWS = 64
MARK = "daskjl_demo_documents"


def documents_in(source: Location) -> list[str]:
    """The file behind each row. Builds the matrix unless an earlier demo has."""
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
    library = Path(sysconfig.get_path("stdlib"))
    names = sorted(_python_files(library))[:MOST_DOCUMENTS]
    if len(names) < 2:
        raise InputError(f"This Python has no library sources in {library}, which the demo counts words in.")
    log.info("Counting the words in %d files of Python's library, hashed into %d columns.", len(names), COLUMNS)
    shape, chunks = (len(names), COLUMNS), (CHUNK_ROWS, COLUMNS)
    array = zarr.create_array(path, shape=shape, chunks=chunks, dtype="int32", attributes={MARK: list(names)})
    for first in range(0, len(names), CHUNK_ROWS):
        batch = names[first : first + CHUNK_ROWS]
        array[first : first + CHUNK_ROWS] = np.stack([_hashed_counts((library / name).read_bytes()) for name in batch])


def _python_files(library: Path) -> list[str]:
    found = []
    for folder, inner, names in os.walk(library):
        inner[:] = [name for name in inner if name not in ("site-packages", "dist-packages")]
        found += [Path(folder, name) for name in names if name.endswith(".py")]
    return [path.relative_to(library).as_posix() for path in found if os.access(path, os.R_OK)]


def _hashed_counts(text: bytes) -> Dense:
    counts = np.zeros(COLUMNS, np.int32)
    for word, count in Counter(re.findall(rb"[a-z]{2,}", text.lower())).items():
        counts[zlib.crc32(word) % COLUMNS] += count
    return counts
