"""The class of each row, from .npy, Zarr, a column of a table, delimited text, or an object in memory."""

import gzip
import io
import os
import re
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from daskjl.arrays import Dense
from daskjl.errors import DaskJLError, InputError
from daskjl.labels.text import pick_column, plain_label, read_column
from daskjl.sources import registry
from daskjl.sources.opening import open_source
from daskjl.sources.source import Source
from daskjl.sources.zarr.opening import open_node
from daskjl.spelling import option
from daskjl.storage import files
from daskjl.storage.finding import find
from daskjl.storage.location import Location

UNLABELLED = -1
_FILE_SUFFIXES = (".csv", ".tsv", ".txt", ".gz", ".npy", ".zarr", ".zip", ".parquet", ".h5ad")


@dataclass(frozen=True)
class Labels:
    classes: tuple[str, ...]
    """Distinct and sorted."""

    codes: Dense
    """For each row, its position in `classes`, or UNLABELLED."""

    origin: str | None
    """The path that gives these labels again; None for an object in memory."""

    notes: tuple[str, ...]

    def code_of(self, label: object) -> int:
        text = _text(label)
        if text not in self.classes:
            known = ", ".join(map(repr, self.classes[:20])) + (", ..." if len(self.classes) > 20 else "")
            raise InputError(f"No row has the label {text!r}. The labels are {known}.")
        return self.classes.index(text)


def read_labels(
    labels: Any,
    rows: int,
    *,
    column: str | int | None = None,
    beside: Location | None = None,
    in_source: Callable[[str], Dense] | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Labels:
    """One label for each of `rows` rows.

    A bare name may be an `obs` column of the Zarr store that holds `beside`, or else one that `in_source` finds.
    """
    column = None if column is None else str(column).strip()
    origin = None
    notes: list[str] = []
    if isinstance(labels, str | os.PathLike):
        location = _locate(text := os.fspath(labels), beside, storage_options)
        is_bare = re.fullmatch(r"(obs/)?[^/]+", text) and not text.lower().endswith(_FILE_SUFFIXES)
        if in_source and is_bare and location == Location.parse(text) and not files.exists(location):
            origin, labels = text, in_source(text)
        else:
            origin = str(location)
            labels, notes, column = _load(location, rows, column)
    name = origin or "The labels argument"
    if isinstance(labels, zarr.Array | zarr.Group):
        labels, column = _from_zarr(labels, column, name)
    classes, codes = _encode(_one_column(labels, column, name, rows))
    if not classes:
        raise InputError(f"{name} holds no labels: every value is missing.")
    if len(classes) == rows > 2:
        raise InputError(f"{name} gives each row a label of its own, like a name. A classifier needs classes.")
    return Labels(classes, codes, origin, (*notes, *_doubts(classes, codes)))


def _locate(text: str, above: Location | None, options: Mapping[str, Any] | None) -> Location:
    location = Location.parse(text, options)
    if not location.is_local or os.path.lexists(location.path):
        return location
    for _ in range(3):  # the store itself, its X, or one of its layers
        if above is None:
            break
        try:
            obs = open_node(above / "obs")
        except DaskJLError:
            above = above.parent
            continue
        names = _column_names(obs)
        if (wanted := text.removeprefix("obs/")) in names and isinstance(obs, zarr.Group):
            return above / "obs" / wanted
        if Path(text).suffix or "/" in wanted:
            break
        raise InputError(f"{text!r} is neither a file nor a column of {above}/obs, which has: {', '.join(names)}.")
    return location


def _load(location: Location, rows: int, column: str | None) -> tuple[Any, list[str], str | None]:
    """The labels or the table that holds them, notes, and the column that is still to be picked."""
    name = str(location)
    in_zip = ".zip/" in f"{location.path.lower()}/"
    if not in_zip and (found := _from_file(location, column)) is not None:
        return found, [], None
    content = files.read(location) if not in_zip and files.is_file(location) else None
    if content is None and not in_zip and not files.exists(location):
        raise InputError(f"The labels file {name} does not exist. Check the path.")
    if content is None:
        node, column = _from_zarr(open_node(location), column, name, location)
        return node, [], column
    try:
        if content.startswith(b"\x1f\x8b"):
            content = gzip.decompress(content)
        if content.startswith(b"\x93NUMPY"):
            return np.load(io.BytesIO(content), allow_pickle=False), [], column
    except (ValueError, EOFError, OSError, MemoryError, zlib.error) as error:
        if "pickle" in str(error):
            raise InputError(
                f"{name} holds Python objects, which could run code when loaded. Save labels.astype(str) instead."
            ) from error
        raise InputError(f"{name} is damaged or cut short ({error}). Save the labels again.") from error
    values, notes = read_column(content, name, rows, column)
    return values, notes, None


def _column_names(table: "zarr.Array[Any] | zarr.Group") -> list[str]:
    if isinstance(table, zarr.Array):
        return list(table.dtype.names or ())
    listed: Any = table.attrs.get("column-order")
    return sorted(table.keys()) if listed is None else [str(name) for name in listed]


def _from_zarr(node: Any, column: str | None, name: str, location: Location | None = None) -> tuple[Any, str | None]:
    try:
        if isinstance(node, zarr.Group) and "obs" in node:
            node = node["obs"]
        table: Any = None
        if isinstance(node, zarr.Group) and not _is_column(node):
            names = _column_names(node)
            table, node, column = node, node[names[_pick(names, column, name)]], None
        if isinstance(node, zarr.Group):
            if not _is_column(node):
                raise InputError(f"{name} is a group, not a column of labels. Name an array inside it.")
            if "codes" in node:
                return _categorical(_values(node["codes"]), _values(node["categories"])), column
            return np.where(_values(node["mask"]), np.array(None), _values(node["values"])), column
        # AnnData 0.7 stores codes, and names in an attribute the sibling array that holds the categories.
        if isinstance(sibling := node.attrs.get("categories"), str):
            if table is None:
                parent = location and location.parent
                above = node.path.rpartition("/")[0]
                table = open_node(parent) if parent else zarr.open(node.store, path=above, mode="r")
            return _categorical(_values(node), _values(table[sibling])), column
        return _values(node), column
    except DaskJLError:
        raise
    except Exception as error:  # codecs raise all kinds
        detail = location.scrub(str(error)) if location else error
        raise InputError(f"Cannot read labels from {name} ({detail}). Check that the store is whole.") from None


def _is_column(group: zarr.Group) -> bool:
    return "column-order" not in group.attrs and any(
        all(part in group for part in parts) for parts in (("codes", "categories"), ("values", "mask"))
    )


def _values(array: Any) -> Dense:
    return np.asarray(array[...])


def _categorical(codes: Dense, categories: Dense) -> Dense:
    return np.where(codes < 0, np.array(None), categories.astype(object)[np.maximum(codes, 0)])


def _one_column(labels: Any, column: str | None, name: str, rows: int) -> Dense:
    if hasattr(labels, "iloc") and hasattr(labels, "columns"):
        labels, column = labels.iloc[:, _pick([str(title) for title in labels.columns], column, name)], None
    if np.ma.isMaskedArray(labels):
        labels = np.where(np.ma.getmaskarray(labels), np.array(None), labels.data)
    values = np.asarray(labels, dtype=object if isinstance(labels, list | tuple) else None)
    if values.dtype.names:
        values = values[values.dtype.names[_pick(list(values.dtype.names), column, name)]]
    elif values.ndim == 2 and values.shape[0] == rows:
        values = values[:, _pick([str(number + 1) for number in range(values.shape[1])], column, name)]
    elif column is not None:
        raise InputError(f"{name} is a single column, and has none named {column!r}. Drop {option('label_column')}.")
    if values.ndim == 0 or values.size != max(values.shape):
        raise InputError(f"{name} has the shape {values.shape}, but one label is needed for each of {rows} rows.")
    if values.size != rows:
        raise InputError(
            f"{name} has {values.size} labels, but the source has {rows} rows. Give one label for each row, in order."
        )
    return values.reshape(rows)


def _encode(values: Dense) -> tuple[tuple[str, ...], Dense]:
    positions = np.arange(len(values))
    if values.dtype.kind in "biufSU":
        values, positions = np.unique(values, return_inverse=True)
    texts = [_text(value) for value in values]
    classes = tuple(sorted({text for text in texts if text is not None}))
    code = {None: UNLABELLED} | {text: position for position, text in enumerate(classes)}
    return classes, np.array([code[text] for text in texts], dtype=np.int32)[positions]


def _text(value: object) -> str | None:
    """None for a missing label: None, NaN, pandas' NA or empty text."""
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    text = str(value)
    if not isinstance(value, str) and text in ("None", "nan", "<NA>", "NaT"):
        return None
    return plain_label(text) or None


def _doubts(classes: tuple[str, ...], codes: Dense) -> list[str]:
    doubts = []
    labelled = int(np.count_nonzero(codes != UNLABELLED))
    if labelled < len(codes):
        doubts.append(f"{len(codes) - labelled:,} rows have no label: they neither vote nor are scored.")
    if len(classes) == 1:
        doubts.append(f"Every label is {classes[0]!r}, so accuracy says nothing.")
    elif len(classes) > labelled / 2:
        doubts.append(f"There are {len(classes):,} classes among {labelled:,} labels. Are they names or measurements?")
    elif len({label.casefold() for label in classes}) < len(classes):
        doubts.append("Some labels differ only in case. They count as different classes.")
    return doubts


def _pick(names: list[str], column: str | None, name: str) -> int:
    """The position of `column`, which may be left out if there is just one."""
    if column is not None:
        return pick_column(names, column, name)
    if not names:
        raise InputError(f"{name} holds no labels: it has no columns.")
    if len(names) > 1:
        raise InputError(
            f"{name} is ambiguous: the labels could be in any of its {len(names)} columns "
            f"({', '.join(names[:30])}{', ...' if len(names) > 30 else ''}). Choose one with {option('label_column')}."
        )
    return 0


def _from_file(location: Location, column: str | None) -> Dense | list[Any] | None:
    """A column of a Parquet or HDF5 file; None if the location is no such file, and lies in none."""
    kind = next(filter(None, map(registry.kind_by_name, reversed(location.path.split("/")))), None)
    if kind is None or kind.label.startswith(".np") or (found := find(location)).file is None:
        return None
    if registry.kind_by_name(found.file) != kind:  # a folder has such a name
        return None
    if kind.label == "Parquet":
        from daskjl.sources.files.stored import StoredFile
        from daskjl.sources.parquet.table import Columns, footer_of

        footer = footer_of(file := StoredFile.at(found.folder, found.file))
        index = (footer.schema.pandas_metadata or {}).get("index_columns", ())
        names = [name for name in footer.schema.names if name not in index]
        chosen = names[_pick(names, column or found.inside or None, str(location))]
        batches = Columns(file, (chosen,), 1 << 14).batches(0, int(footer.edges[-1]))
        return [value for _, batch in batches for value in batch.column(chosen).to_pylist()]
    if not (name := "/".join(filter(None, (found.inside, column)))):
        raise InputError(f"{location} holds several arrays. Choose the labels with {option('label_column')}.")
    return _names_of(_reopened(lambda: open_source(found.folder.location / str(found.file), ids=name), name))


def from_source(name: str, source: Source, reopen: Callable[[str], Source]) -> Dense:
    """`reopen` opens the source again, with this as the column that names its rows."""
    named = _reopened(lambda: reopen(name), name)
    if named.columns != source.columns:
        raise InputError(
            f"{name} is one of the matrix's own columns, so a classifier would see the answer. "
            f"Add {option('ids', name)}, which leaves it out of the matrix."
        )
    return _names_of(named)


def _reopened(reopen: Callable[[], Source], name: str) -> Source:
    try:
        return reopen()
    except InputError as error:
        reason = re.sub(r"(, or l|\. L)eave it out.*", ".", str(error).replace(option("ids", name), repr(name)))
        raise InputError(f"The labels {name!r} are neither a file nor a column: {reason}") from error


def _names_of(source: Source) -> Dense:
    assert source.ids is not None
    return source.ids.read(0, source.rows)
