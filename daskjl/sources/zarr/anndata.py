"""A sparse matrix in a Zarr group, as AnnData stores it."""

import time
from functools import partial
from typing import Any

from daskjl.checks import check_deadline
from daskjl.errors import InputError, TransientError
from daskjl.sources.source import Source
from daskjl.sources.zarr.array import ZarrSource
from daskjl.sources.zarr.metadata import Unfamiliar
from daskjl.storage.faults import changed
from daskjl.storage.nodes import Node, damaged_metadata

STILL_SECONDS = 2.0
_MOST_SECONDS = 30.0
_VECTORS = ("indptr", "indices", "data")


def sparse_format(group: Node) -> str | None:
    attributes = group.attributes
    spelled = str(attributes.get("encoding-type", attributes.get("h5sparse_format"))).removesuffix("_matrix")
    return spelled if spelled in ("csr", "csc") and not group.is_array else None


def open_sparse_group(group: Node) -> Source:
    """The shape and the three vectors disagree during an append, so a matrix is invalid only if it stays as it is."""
    start = last_change = time.monotonic()
    seen = None
    while True:
        try:
            return _open(group)
        except (InputError, TransientError):
            group, now = group.reread(), time.monotonic()
            sizes = _describe(group), [node and node.document.get("shape") for node in map(group.child, _VECTORS)]
            if sizes != seen:
                seen, last_change = sizes, now
            elif now - last_change > STILL_SECONDS:
                raise
            if now - start > _MOST_SECONDS:
                raise changed(group.name, "changed") from None
            check_deadline()
            time.sleep(0.01)


def _open(group: Node) -> Source:
    from daskjl.sources.sparse.by_rows import CsrSource
    from daskjl.sources.sparse.scanned import CscSource

    form, shape = _describe(group)
    if form is None:
        raise InputError(f"{group.name} is a group, but no CSR or CSC matrix. Name an array by its path.")
    if not isinstance(shape, list) or len(shape) != 2 or not all(isinstance(length, int) for length in shape):
        raise damaged_metadata(group.name, f"{shape!r} is no shape for a sparse matrix")
    vectors = [_vector(group, name) for name in _VECTORS]
    check_shape = partial(_check_shape, group)
    source = (CsrSource if form == "csr" else CscSource)(group.name, group.folder.on_disk, shape, vectors, check_shape)
    source.patience = STILL_SECONDS
    return source


def _describe(group: Node) -> tuple[str | None, Any]:
    return sparse_format(group), group.attributes.get("shape", group.attributes.get("h5sparse_shape"))


def _vector(group: Node, name: str) -> Source:
    node = group.child(name)
    if node is None or not node.is_array or len(node.shape) != 1:
        raise InputError(
            f"The sparse matrix {group.name} lacks its vector {name!r}. Copy the store in full, or write it again."
        )
    try:
        return ZarrSource(node)
    except Unfamiliar:
        raise InputError(f"{node.name} uses an extension of Zarr. Write it again in regular chunks.") from None


def _check_shape(group: Node) -> bool:
    """Whether it has grown."""
    (form, shape), now = _describe(group), _describe(group.reread())
    match now:
        case "csr", [int(rows), columns] if form == "csr" and columns == shape[1] and rows > shape[0]:
            return True
    if now != (form, shape):
        raise changed(group.name, "changed")
    return False
