"""Fitting a target into the Zarr, AnnData or xarray store around it, so that the store still opens."""

import json
from dataclasses import dataclass
from typing import Any

from daskjl.errors import InputError
from daskjl.storage.location import Location
from daskjl.storage.nodes import Node, node_at
from daskjl.targets import files
from daskjl.targets.claim import Claim
from daskjl.targets.metadata import Documents, group_documents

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
        for place in files.ancestors(target):
            node, vacant = _look_at(place, files.base_name(inner))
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
        group = group_documents(self.zarr_format, ANNDATA_MAPPING if self.in_anndata else {})
        nodes = [*((place, group) for place in reversed(self.missing)), (claim.target, documents)]
        for place, own in nodes:
            if place == claim.target or node_at(place) is None:
                for name, document in own.items():
                    _write_json(claim, place / name, document)
        for root in self.groups:
            prefix = f"{root.path}/"
            below = {place.path.removeprefix(prefix): own for place, own in nodes if place.path.startswith(prefix)}
            self._patch_consolidated(claim, root, below)

    def _patch_consolidated(self, claim: Claim, root: Location, nodes: dict[str, Documents]) -> None:
        """Only our entries are touched: consolidating afresh fails on arrays that zarr cannot parse."""
        file = root / (".zmetadata" if self.zarr_format == 2 else "zarr.json")
        try:
            document = dict(json.loads(files.read(file) or b"{}"))
        except (TypeError, ValueError):
            return  # already broken, so no reader relies on it
        holder = document if self.zarr_format == 2 else document.get("consolidated_metadata") or {}
        if not isinstance(entries := holder.get("metadata"), dict):
            return
        for path, own in nodes.items():
            for name, entry in own.items():
                entries[f"{path}/{name}" if self.zarr_format == 2 else path] = entry
        # zarr-python nests these entries by runs of equal parents, and loses those that are out of order.
        holder["metadata"] = dict(sorted(entries.items(), key=lambda item: (item[0].count("/"), item[0].split("/"))))
        _write_json(claim, file, document)


def _write_json(claim: Claim, file: Location, document: dict[str, Any]) -> None:
    claim.write(file, json.dumps(document, indent=2).encode(), durable=True)


def _look_at(place: Location, child: str) -> tuple[Node | None, bool]:
    """The node at a place, and whether it is a folder that holds nothing but the way to the target."""
    try:
        node = node_at(place)
        return node, node is None and set(files.names(place)) <= {child}
    except InputError:
        # Users are often allowed into their own folder or prefix only.
        return None, False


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
