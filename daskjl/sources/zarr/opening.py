"""From a Zarr array or group to a Source: choosing the matrix in a group, and a sparse one as AnnData stores it."""

import json
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cache, partial
from typing import TYPE_CHECKING, Any

from daskjl.checks import check_deadline
from daskjl.errors import InputError, TransientError
from daskjl.sources.anndata import is_frame, sparse_format
from daskjl.sources.cf_encoding import auxiliary_names
from daskjl.sources.content import comes_true
from daskjl.sources.limits import SeveralMatrices, few
from daskjl.sources.source import Source, SourceOptions
from daskjl.sources.zarr.array import Unfamiliar, ZarrSource
from daskjl.sources.zarr.names import described, in_files, open_frame
from daskjl.storage.faults import DeniedError, changed, storage_faults
from daskjl.storage.finding import METADATA_FILES, find
from daskjl.storage.folder import Folder
from daskjl.storage.location import Location
from daskjl.storage.nodes import Node, damaged_metadata, read_node

if TYPE_CHECKING:
    import zarr

_MOST_CANDIDATES = 40
_DEEPEST = 16  # links can make a loop

STILL_SECONDS = 2.0
_MOST_SECONDS = 30.0
_VECTORS = ("indptr", "indices", "data")


def open_zarr(folder: Folder, options: SourceOptions) -> Source | None:
    if (node := read_node(folder)) is None:
        return None
    if node.is_array or sparse_format(node.attributes) or is_frame(node.attributes):
        return _open_matrix(node, options)
    source = _open_matrix(_choose_matrix(node), options)
    return source.noted(f"{node.name} is a group: reading {source.name}.")


def open_node(path: Any, storage_options: Mapping[str, Any] | None = None) -> "zarr.Array[Any] | zarr.Group":
    """A Zarr array or group for reading with zarr itself, also inside a zip file, ignoring consolidated metadata."""
    return with_zarr(existing_node(path if isinstance(path, Location) else Location.parse(path, storage_options)))


def with_zarr(node: Node) -> "zarr.Array[Any] | zarr.Group":
    from daskjl.sources.zarr import any_store  # zarr is slow to import

    return any_store.with_zarr(node)


def existing_node(location: Location) -> Node:
    found = find(location)
    if found.file is not None or (node := read_node(found.folder)) is None:
        raise InputError(f"{location} does not exist, or is no Zarr array or group. Check the path.")
    return node


def _open_matrix(node: Node, options: SourceOptions) -> Source:
    return described(partial(_open_values, node), node, node.name, in_files(node), options)


def _open_values(node: Node, options: SourceOptions) -> Source:
    if not node.is_array:
        return open_frame(node) if is_frame(node.attributes) else _open_sparse_group(node)
    try:
        return ZarrSource(node, options)
    except Unfamiliar:
        from daskjl.sources.zarr.fallback import through_zarr

        return through_zarr(with_zarr(node), options, node)


def _choose_matrix(group: Node) -> Node:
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
        if len(others) > _MOST_CANDIDATES:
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
    raise choice_among(group.folder, candidates, f"{group.name} is {what} holds several matrices:")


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
        if node.is_array or sparse_format(node.attributes):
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


def choice_among(folder: Folder, matrices: list[tuple[str, Node]], start: str) -> InputError:
    shown = few(f"{path} {node.shape if node.is_array else '(sparse)'}" for path, node in matrices)
    return SeveralMatrices.such_as(f"{folder.location}/{matrices[0][0]}", f"{start} {shown}")


def _is_anndata(group: Node) -> bool:
    """Early versions of AnnData wrote no attributes, so the members count too."""
    if group.attributes.get("encoding-type") in ("anndata", "raw"):
        return True
    return all(group.child(name) for name in ("X", "obs", "var"))


def _open_sparse_group(group: Node) -> Source:
    """The shape and the three vectors disagree during an append, so a matrix is invalid only if it stays as it is."""
    give_up = time.monotonic() + _MOST_SECONDS
    while time.monotonic() < give_up:
        vectors = list(map(group.child, _VECTORS))
        try:
            return _open_sparse(group, vectors)
        except (InputError, TransientError):
            if not comes_true(partial(_was_resized, group, vectors), STILL_SECONDS):
                raise
        check_deadline()
        group = group.reread()
    raise changed(group.name, "changed")


def _was_resized(group: Node, vectors: list[Node | None]) -> bool:
    before, now = (
        [node and node.document.get("shape") for node in nodes] for nodes in (vectors, map(group.child, _VECTORS))
    )
    return before != now or _describe(group.reread()) != _describe(group)


def _open_sparse(group: Node, nodes: list[Node | None]) -> Source:
    from daskjl.sources.sparse.by_rows import CsrSource
    from daskjl.sources.sparse.scanned import CscSource

    form, shape = _describe(group)
    if form is None:
        raise InputError(f"{group.name} is a group, but no CSR or CSC matrix. Name an array by its path.")
    if not isinstance(shape, list) or len(shape) != 2 or not all(isinstance(length, int) for length in shape):
        raise damaged_metadata(group.name, f"{shape!r} is no shape for a sparse matrix")
    vectors = list(map(partial(_vector, group), _VECTORS, nodes))
    kind = CsrSource if form == "csr" else CscSource
    return kind(group.name, group.folder.on_disk, shape, vectors, partial(_check_shape, group), STILL_SECONDS)


def _describe(group: Node) -> tuple[str | None, Any]:
    form = None if group.is_array else sparse_format(group.attributes)
    return form, group.attributes.get("shape", group.attributes.get("h5sparse_shape"))


def _vector(group: Node, name: str, node: Node | None) -> Source:
    if node is None or not node.is_array or len(node.shape) != 1:
        raise InputError(
            f"The sparse matrix {group.name} lacks its vector {name!r}. Copy the store in full, or write it again."
        )
    try:
        return ZarrSource(node)
    except Unfamiliar:
        raise InputError(f"{node.name} uses an extension of Zarr. Write it again in regular chunks.") from None


def _check_shape(group: Node) -> bool:
    """Whether the matrix has gained rows. Raises RunError if its shape has changed in another way."""
    (form, shape), now = _describe(group), _describe(group.reread())
    match now:
        case "csr", [int(rows), columns] if form == "csr" and columns == shape[1] and rows > shape[0]:
            return True
    if now != (form, shape):
        raise changed(group.name, "changed")
    return False
