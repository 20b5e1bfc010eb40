"""A sparse matrix in a Zarr group, as AnnData stores it."""

from functools import partial
from typing import Any

from daskjl.errors import InputError
from daskjl.sources.source import Source
from daskjl.sources.zarr.array import ZarrSource
from daskjl.sources.zarr.metadata import Unfamiliar
from daskjl.storage.faults import changed
from daskjl.storage.nodes import Node, damaged_metadata


def sparse_format(group: Node) -> str | None:
    attributes = group.attributes
    spelled = str(attributes.get("encoding-type", attributes.get("h5sparse_format"))).removesuffix("_matrix")
    return spelled if spelled in ("csr", "csc") and not group.is_array else None


def open_sparse_group(group: Node) -> Source:
    from daskjl.sources.sparse.by_rows import CsrSource
    from daskjl.sources.sparse.scanned import CscSource

    form, shape = _describe(group)
    if form is None:
        raise InputError(f"{group.name} is a group, but no CSR or CSC matrix. Name an array by its path.")
    if not isinstance(shape, list) or len(shape) != 2 or not all(isinstance(length, int) for length in shape):
        raise damaged_metadata(group.name, f"{shape!r} is no shape for a sparse matrix")
    vectors = [_vector(group, name) for name in ("indptr", "indices", "data")]
    check_shape = partial(_check_shape, group)
    return (CsrSource if form == "csr" else CscSource)(group.name, group.folder.on_disk, shape, vectors, check_shape)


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


def _check_shape(group: Node) -> None:
    if _describe(group.reread()) != _describe(group):
        raise changed(group.name, "changed")
