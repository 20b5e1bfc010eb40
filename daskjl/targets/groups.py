"""Fitting a target into the Zarr, AnnData or xarray store around it, so that the store still opens."""

import json
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from daskjl.errors import InputError
from daskjl.storage import files
from daskjl.storage.faults import DeniedError
from daskjl.storage.location import Location
from daskjl.storage.nodes import Node, look_at, node_at
from daskjl.targets.array import Documents
from daskjl.targets.claim import Claim, turn_at

ANNDATA_ARRAY = {"encoding-type": "array", "encoding-version": "0.2.0"}
ANNDATA_MAPPING = {"encoding-type": "dict", "encoding-version": "0.1.0"}


@dataclass(frozen=True)
class ParentGroups:
    zarr_format: int
    groups: tuple[Location, ...]
    """The groups that enclose the target, innermost first."""

    missing: tuple[Location, ...]
    """Those among them that are yet to be made."""

    in_anndata: bool

    @classmethod
    def of(cls, target: Location, rows: int) -> "ParentGroups":
        """Refuses a place where the target would break the store."""
        missing: list[Location] = []
        existing: list[tuple[Location, Node]] = []
        inner = target
        for place in target.ancestors:
            node, vacant = _look_at(place, inner.name)
            if node is not None and node.is_array:
                raise InputError(f"The target {target} lies inside the Zarr array {place}. Choose another target.")
            if node is not None:
                existing.append((place, node))
            elif existing or not vacant:
                break
            else:
                missing.append(place)
            inner = place
        # Outside any store, new folders stay plain folders unless their name says otherwise.
        while not existing and missing and not missing[-1].path.endswith(".zarr"):
            missing.pop()
        anndata = next((place for place, node in existing if _is_anndata(place, node)), None)
        if anndata is not None:
            _refuse_misplaced(target, anndata, rows)
        zarr_format = existing[0][1].zarr_format if existing else 3
        return cls(zarr_format, (*missing, *(place for place, _ in existing)), tuple(missing), anndata is not None)

    def publish(self, claim: Claim, documents: Documents) -> None:
        """Write the target's metadata, any missing groups', and their copies in consolidated metadata."""
        group = _group_documents(self.zarr_format, ANNDATA_MAPPING if self.in_anndata else {})
        for place in reversed(self.missing):
            if node_at(place) is None:
                _write_documents(claim, place, group)
        _write_documents(claim, claim.target, documents)
        for depth, root in enumerate(self.groups):
            if self._consolidated(root):
                # Runs into the group's other arrays change the same file, so it is read again in our turn.
                with turn_at(root) as turn:
                    self._patch_consolidated(turn, claim.target, documents, self.groups[:depth])

    def _consolidated(self, root: Location) -> tuple[str, dict[str, Any], dict[str, Any]] | None:
        """The name of the file that holds a group's consolidated metadata, its content, and the entries in that."""
        name = ".zmetadata" if self.zarr_format == 2 else "zarr.json"
        content = files.read(root / name)
        try:
            document = json.loads(content or b"{}")
            entries = (document if self.zarr_format == 2 else document["consolidated_metadata"])["metadata"]
        except (KeyError, TypeError, ValueError):
            return None  # absent or already broken, so no reader relies on it
        return (name, document, entries) if isinstance(entries, dict) else None

    def _patch_consolidated(self, turn: Claim, target: Location, own: Documents, between: tuple[Location, ...]) -> None:
        """Only our entries are touched: consolidating afresh fails on arrays that zarr cannot parse."""
        if (found := self._consolidated(turn.target)) is None:
            return
        file, document, entries = found

        def key(place: Location, name: str) -> str:
            path = place.path.removeprefix(f"{turn.target.path}/")
            return f"{path}/{name}" if self.zarr_format == 2 else path

        patched = entries | {key(target, name): entry for name, entry in own.items()}
        for place in between:
            if key(place, ".zgroup") not in patched and (node := node_at(place)):
                group = _group_documents(self.zarr_format, node.attributes)
                patched |= {key(place, name): entry for name, entry in group.items()}
        entries.clear()
        # zarr-python nests these entries by runs of equal parents, and loses those that are out of order.
        entries.update(sorted(patched.items(), key=lambda item: (item[0].count("/"), item[0].split("/"))))
        _write_documents(turn, turn.target, {file: document})


def _group_documents(zarr_format: int, attributes: dict[str, Any]) -> Documents:
    if zarr_format == 2:
        return {".zattrs": attributes, ".zgroup": {"zarr_format": 2}}
    return {"zarr.json": {"zarr_format": 3, "node_type": "group", "attributes": attributes}}


def _write_documents(claim: Claim, place: Location, documents: Documents) -> None:
    for name, document in documents.items():
        claim.write(place / name, json.dumps(document, indent=2).encode(), durable=True)


def _look_at(place: Location, child: str) -> tuple[Node | None, bool]:
    """The node at a place, and whether it is a folder that holds nothing but the ways to targets being begun."""
    try:
        node, names = look_at(place)
        others = [place / name for name in names if name != child]
        if node is not None or not others:
            return node, node is None
        if not (place.is_local or ".zarr/" in f"{place.path}/"):
            return None, False  # not worth more requests
        # Another run may be making this group just now, which it does before it writes its array.
        return (None, True) if all(map(_being_begun, others)) else (look_at(place)[0], False)
    except DeniedError:
        # Users are often allowed into their own folder or prefix only.
        return None, False


def _being_begun(place: Location, depth: int = 4) -> bool:
    """Whether a folder holds only a run's lock, or the way to one."""
    with suppress(InputError):
        names = files.names(place, limit=2)
        if len(names) == 1:
            return names == ["daskjl"] or (depth > 0 and _being_begun(place / names[0], depth - 1))
        return not names and not files.is_file(place)
    return False


def _is_anndata(place: Location, node: Node) -> bool:
    if "encoding-type" in node.attributes:
        return bool(node.attributes["encoding-type"] == "anndata")
    return {"X", "obs", "var"} <= set(files.names(place))


def _refuse_misplaced(target: Location, store: Location, rows: int) -> None:
    parts = target.path.removeprefix(f"{store.path}/").split("/")
    if len(parts) > 1 and parts[0] == "uns":
        return
    if len(parts) != 2 or parts[0] != "obsm":
        raise InputError(
            f"anndata could no longer open {store} with a target at {'/'.join(parts)}. "
            f"Put it under obsm, as in {store / 'obsm/X_jl'}."
        )
    if (observations := _observations(store)) not in (None, rows):
        raise InputError(
            f"The source has {rows:,} rows but {store} has {observations:,} observations, "
            "so anndata could no longer open it with this target under obsm. Choose another target."
        )


def _observations(store: Location) -> int | None:
    table = node_at(store / "obs")
    if table is not None and not table.is_array:
        index = store / "obs" / table.attributes.get("_index", "_index")
        table = node_at(index / "values") or node_at(index)
    return table.shape[0] if table is not None and table.is_array else None
