"""The metadata of a Zarr array or group, read from its own files. Consolidated metadata may be stale."""

import json
from dataclasses import dataclass
from typing import Any, Literal

from daskjl.errors import InputError
from daskjl.storage import files
from daskjl.storage.faults import DeniedError, changed
from daskjl.storage.finding import METADATA_FILES, folder_at
from daskjl.storage.folder import Folder
from daskjl.storage.location import Location

_FEW_NAMES = 100


@dataclass(frozen=True)
class Node:
    folder: Folder
    document: dict[str, Any]
    """With `attributes`, in version 2 as well."""

    is_array: bool

    @property
    def name(self) -> str:
        return str(self.folder.location)

    @property
    def zarr_format(self) -> Literal[2, 3]:
        return 2 if self.document["zarr_format"] == 2 else 3

    @property
    def attributes(self) -> dict[str, Any]:
        return dict(self.document["attributes"])

    @property
    def shape(self) -> tuple[int, ...]:
        shape = self.document.get("shape")
        if not isinstance(shape, list) or not all(isinstance(length, int) and length >= 0 for length in shape):
            raise damaged_metadata(self.name, f"{shape!r} is no shape")
        return tuple(shape)

    def child(self, name: str) -> "Node | None":
        return read_node(self.folder / name)

    def reread(self) -> "Node":
        node = read_node(self.folder)
        if node is None or node.is_array != self.is_array:
            raise changed(self.name, "vanished")
        return node

    def check_unchanged(self) -> None:
        # As text, since NaN differs from itself.
        if json.dumps(self.reread().document, sort_keys=True) != json.dumps(self.document, sort_keys=True):
            raise changed(self.name, "changed")


def read_node(folder: Folder) -> Node | None:
    denied = None
    for file in ("zarr.json", ".zarray", ".zgroup"):
        try:
            content = folder.read(file)
        except DeniedError as error:
            # A bucket that may not be listed denies every read of a file that it does not have.
            if not folder.remote:
                raise
            denied = denied or error
            continue
        if content is None:
            continue
        document = _parsed(content, f"{folder.location}/{file}")
        if file != "zarr.json":
            attributes = folder.read(".zattrs")
            document["attributes"] = attributes is not None and _parsed(attributes, f"{folder.location}/.zattrs")
        document["attributes"] = document.get("attributes") or {}
        if document.get("zarr_format") != (3 if file == "zarr.json" else 2) or not isinstance(
            document["attributes"], dict
        ):
            raise damaged_metadata(f"{folder.location}/{file}", "it is neither version 2 nor version 3")
        return Node(folder, document, file == ".zarray" or document.get("node_type") == "array")
    if denied:
        raise denied
    return None


def node_at(place: Location) -> Node | None:
    return read_node(folder_at(place))


def look_at(place: Location) -> tuple[Node | None, list[str]]:
    """The node at a place; if there is none, some of the names there. A listing spares asking for each absent file."""
    try:
        names = files.names(place, limit=_FEW_NAMES)
    except DeniedError:
        if (node := node_at(place)) is None:
            raise
        return node, []
    may_be_node = len(names) == _FEW_NAMES or not set(names).isdisjoint(METADATA_FILES)
    return node_at(place) if may_be_node else None, names


def damaged_metadata(name: str, detail: str) -> InputError:
    return InputError(f"The Zarr metadata of {name} is damaged: {detail}. Restore it from a good copy.")


def _parsed(content: bytes, name: str) -> dict[str, Any]:
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise damaged_metadata(name, f"it is not valid JSON ({error})") from error
    if not isinstance(document, dict):
        raise damaged_metadata(name, "it is no JSON object")
    return document
