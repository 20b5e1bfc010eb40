"""Labels in a column of a Parquet or HDF5 file, read by the code that reads the names of a source's rows."""

import re
from collections.abc import Callable
from typing import Any

from daskjl.arrays import Dense
from daskjl.errors import InputError
from daskjl.labels.table import pick_column
from daskjl.sources import registry
from daskjl.sources.opening import open_source
from daskjl.sources.source import Source
from daskjl.spelling import option
from daskjl.storage.finding import find
from daskjl.storage.location import Location


def pick(names: list[str], column: str | None, name: str) -> int:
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


def from_file(location: Location, column: str | None) -> Dense | list[Any] | None:
    """None unless it is such a file, or lies in one."""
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
        chosen = names[pick(names, column or found.inside or None, str(location))]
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
