"""Zarr groups: choosing the matrix that one stands for, and a sparse matrix as AnnData stores it."""

import json
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial
from itertools import islice
from typing import Any

from daskjl.checks import check_deadline
from daskjl.errors import InputError, TransientError
from daskjl.sources.cf_encoding import auxiliary_names
from daskjl.sources.source import Source
from daskjl.sources.zarr.array import ZarrSource
from daskjl.sources.zarr.metadata import Unfamiliar
from daskjl.storage.faults import DeniedError, changed, storage_faults
from daskjl.storage.finding import METADATA_FILES
from daskjl.storage.folder import Folder
from daskjl.storage.nodes import Node, damaged_metadata, read_node

_MOST_LISTED = 20
_DEEPEST = 16  # links can make a loop

STILL_SECONDS = 2.0
_MOST_SECONDS = 30.0
_VECTORS = ("indptr", "indices", "data")


def choose_matrix(group: Node) -> Node:
    """`X` of an AnnData store, or else the only array with two or more dimensions."""
    is_anndata = _is_anndata(group)
    if is_anndata and (matrix := group.child("X")):
        return matrix
    others: list[tuple[str, Node]] = []
    targets: list[tuple[str, Node]] = []
    attributes = {}
    for path, node in _nodes_below(group.folder, _DEEPEST, _consolidated_paths(group)):
        attributes[path] = node.attributes
        if _is_matrix(node):
            (targets if "daskjl" in node.attributes else others).append((path, node))
        if len(others) > 2 * _MOST_LISTED:
            break
    auxiliary = auxiliary_names(attributes)
    others = [(path, node) for path, node in others if path not in auxiliary] or others
    candidates = others or targets
    if len(candidates) == 1:
        return candidates[0][1]
    if not candidates:
        cure = "Check the path"
        if group.folder.location.is_web:
            cure = "If the server cannot list it, name the array by its path, or consolidate the group's metadata"
        raise InputError(f"{group.name} is a Zarr group that holds no array with two or more dimensions. {cure}.")
    what = "an AnnData store without X, and" if is_anndata else "a Zarr group that"
    raise InputError(f"{group.name} is {what} holds several matrices: {listing(group.folder, candidates)}")


def matrices_below(folder: Folder, depth: int = _DEEPEST) -> Iterator[tuple[str, Node]]:
    return ((path, node) for path, node in _nodes_below(folder, depth, list) if _is_matrix(node))


def _is_matrix(node: Node) -> bool:
    """netCDF has text as a matrix of single characters."""
    return not node.is_array or (len(node.shape) >= 2 and str(node.document.get("dtype"))[1:] != "S1")


def _nodes_below(folder: Folder, depth: int, paths: Callable[[], list[str]]) -> Iterator[tuple[str, Node]]:
    """Arrays and sparse matrices. `paths` names them where the store cannot be listed."""
    denied = None
    try:
        with storage_faults(folder.location, "list"):
            names = [name for name in folder.children() if name not in METADATA_FILES]
    except InputError as error:
        names, denied = [], error
    if folder.location.is_web or not names:  # a web server's page for a folder need be no listing
        names = sorted({*names, *(path.partition("/")[0] for path in paths())})
    if denied and not names:
        raise denied
    for name in names:
        check_deadline()
        if (node := read_node(folder / name)) is None:
            continue
        if node.is_array or sparse_format(node):
            yield name, node
        elif depth and node.folder.location not in (folder.location, *folder.location.ancestors):
            inner = _nodes_below(node.folder, depth - 1, partial(_paths_within, paths, name))
            yield from ((f"{name}/{path}", found) for path, found in inner)


def _paths_within(paths: Callable[[], list[str]], name: str) -> list[str]:
    return [path.removeprefix(f"{name}/") for path in paths() if path.startswith(f"{name}/")]


def _consolidated_paths(group: Node) -> Callable[[], list[str]]:
    """Only the names are believed: all else in consolidated metadata may be stale."""

    @cache
    def paths() -> list[str]:
        with suppress(DeniedError, LookupError, TypeError, ValueError):
            if group.zarr_format == 3:
                return list(group.document["consolidated_metadata"]["metadata"])
            keys = json.loads(group.folder.read(".zmetadata") or b"")["metadata"]
            return [key.rpartition("/")[0] for key in keys if "/" in key]
        return []

    return paths


def listing(folder: Folder, candidates: list[tuple[str, Node]]) -> str:
    shown = (f"{path} {node.shape if node.is_array else '(sparse)'}" for path, node in islice(candidates, _MOST_LISTED))
    more = " and more" if len(candidates) > _MOST_LISTED else ""
    return f"{', '.join(shown)}{more}. Name one by its path, as in {folder.location}/{candidates[0][0]}."


def _is_anndata(group: Node) -> bool:
    """Early versions wrote no attributes."""
    if group.attributes.get("encoding-type") in ("anndata", "raw"):
        return True
    return all(group.child(name) for name in ("X", "obs", "var"))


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
    kind = CsrSource if form == "csr" else CscSource
    return kind(group.name, group.folder.on_disk, shape, vectors, partial(_check_shape, group), STILL_SECONDS)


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
