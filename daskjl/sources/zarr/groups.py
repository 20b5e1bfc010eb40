"""Choosing the matrix that a Zarr group stands for."""

from collections.abc import Iterator
from itertools import islice

from daskjl.errors import InputError
from daskjl.sources.zarr.anndata import sparse_format
from daskjl.storage.faults import storage_faults
from daskjl.storage.finding import METADATA_FILES
from daskjl.storage.folder import Folder
from daskjl.storage.nodes import Node, read_node

_MOST_LISTED = 20
_DEEPEST = 16  # links can make a loop


def choose_matrix(group: Node) -> Node:
    """`X` of an AnnData store, or else the only array with two or more dimensions."""
    is_anndata = _is_anndata(group)
    if is_anndata and (matrix := group.child("X")):
        return matrix
    others: list[tuple[str, Node]] = []
    targets: list[tuple[str, Node]] = []
    for path, node in matrices_below(group.folder):
        (targets if "daskjl" in node.attributes else others).append((path, node))
        if len(others) > _MOST_LISTED:
            break
    candidates = others or targets
    if len(candidates) == 1:
        return candidates[0][1]
    if not candidates:
        raise InputError(
            f"{group.name} is a Zarr group that holds no array with two or more dimensions. Check the path."
        )
    what = "an AnnData store without X, and" if is_anndata else "a Zarr group that"
    raise InputError(f"{group.name} is {what} holds several matrices: {listing(group.folder, candidates)}")


def matrices_below(folder: Folder, depth: int = _DEEPEST) -> Iterator[tuple[str, Node]]:
    with storage_faults(folder.location, "list"):
        names = [name for name in folder.children() if name not in METADATA_FILES]
    for name in names:
        if (node := read_node(folder / name)) is None:
            continue
        if sparse_format(node) or (node.is_array and len(node.shape) >= 2):
            yield name, node
        elif not node.is_array and depth:
            yield from ((f"{name}/{path}", inner) for path, inner in matrices_below(node.folder, depth - 1))


def listing(folder: Folder, candidates: list[tuple[str, Node]]) -> str:
    shown = (f"{path} {node.shape if node.is_array else '(sparse)'}" for path, node in islice(candidates, _MOST_LISTED))
    more = " and more" if len(candidates) > _MOST_LISTED else ""
    return f"{', '.join(shown)}{more}. Name one by its path, as in {folder.location}/{candidates[0][0]}."


def _is_anndata(group: Node) -> bool:
    """Early versions wrote no attributes."""
    if group.attributes.get("encoding-type") in ("anndata", "raw"):
        return True
    return all(group.child(name) for name in ("X", "obs", "var"))
