"""A table in memory: pandas, Polars or Arrow. Its vectors are one column of lists, or else all columns of numbers."""

import re
from dataclasses import replace
from numbers import Integral, Number
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.errors import InputError
from daskjl.sources.ids import HeldIds
from daskjl.sources.limits import few, matrix_shape
from daskjl.sources.memory import ArraySource
from daskjl.sources.schema import Axis, Schema
from daskjl.sources.source import Source, SourceOptions
from daskjl.sources.views import reordered
from daskjl.spelling import option
from daskjl.transforms.screening import first_inexact

_NAME = "the data frame"
_SAMPLE_ROWS = 16
_LONGEST_DIGEST = 64
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|-?inf|null|\.\.\.", re.IGNORECASE)


def open_frame(frame: Any, options: SourceOptions) -> Source:
    if hasattr(type(frame), "to_frame"):
        if not _holds_lists(frame):
            matrix_shape("the series", frame.shape)
        frame = frame.to_frame()
    index = getattr(frame, "index", None)  # only pandas has one
    matrix_shape(_NAME, frame.shape)
    # Taking a wide frame apart costs far more than projecting some of its rows.
    is_matrix = options.ids is None and options.column is None and _is_matrix(frame)
    columns = [] if is_matrix else _columns_of(frame)
    ids = None
    if options.ids is not None:
        is_index = index is not None and options.ids == index.name and options.ids not in dict(columns)
        ids = held_ids(options.ids, index if is_index else _chosen(columns, "ids", options.ids))
    elif index is not None and (index.name is not None or not np.array_equal(index, np.arange(len(frame)))):
        ids = held_ids(str(index.name or "index"), index)
    if options.column is not None:
        columns = [(options.column, _chosen(columns, "column", options.column))]
    if is_matrix:
        return ArraySource(_NAME, frame.to_numpy()).described(
            ids=ids, schema=Schema.named(list(map(str, frame.columns)))
        )
    return _open_columns([(name, column) for name, column in columns if name != options.ids], options).described(
        ids=ids
    )


def has_lists(frame: Any) -> bool:
    """Whether a data frame or a series holds lists of numbers."""
    if hasattr(type(frame), "to_frame"):
        return _holds_lists(frame)
    return not _is_matrix(frame) and any(_holds_lists(column) for _, column in _columns_of(frame))


def as_tensors(source: Source, kind: Any) -> Source:
    """For a column of that Arrow type. A tensor's `permutation` says in which order its stored axes are meant."""
    if getattr(kind, "extension_name", None) != "arrow.fixed_shape_tensor":
        return source
    positions = np.arange(source.columns).reshape(kind.shape).transpose(kind.permutation)
    if (np.diff(positions.ravel()) < 0).any():
        source = reordered(source, positions.ravel())
    schema = replace(source.description.schema or Schema(()), axes=tuple(map(Axis, positions.shape)))
    return source.described(row_shape=positions.shape, schema=schema)


def refuse_vectors_as_text(table: object, column: str, values: list[Any], numeric_columns: int) -> None:
    """A trip through CSV turns lists into text, and the few numeric columns beside them would then be projected."""
    text = max((value for value in values if isinstance(value, str)), key=len, default="")
    words = re.split(r"[\s,;]+", text.strip().strip("[](){} "))
    if (len(words) > max(numeric_columns, 4) or "..." in words[1:-1]) and all(map(_NUMBER.fullmatch, words)):
        raise InputError(
            f"The column {column} of {table} holds its vectors as text, such as {text[:30]!r}. Store them as "
            "lists of numbers; or drop that column, if the numeric columns are the vectors."
        )


def vectors_as_bytes(table: object, column: str, values: list[Any], numeric_columns: int) -> str:
    """A warning, if the values are bytes of one length, longer than a digest and than the numeric columns together."""
    lengths = {len(value) if isinstance(value, bytes) else 0 for value in values}
    if len(lengths) != 1 or (length := lengths.pop()) <= max(_LONGEST_DIGEST, 4 * numeric_columns):
        return ""
    return (
        f"The column {column} of {table} holds {length:,} bytes a row and is left out, and {numeric_columns} numeric "
        "columns are projected. If those bytes are the vectors, store them as lists of numbers."
    )


def _is_matrix(frame: Any) -> bool:
    types = set(frame.dtypes) if hasattr(frame, "iloc") else set()
    return len(types) == 1 and all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in types)


def _columns_of(frame: Any) -> list[tuple[str, Any]]:
    if hasattr(frame, "iloc"):
        return [(str(name), column) for name, column in frame.items()]
    return [(name, frame[name]) for name in getattr(frame, "column_names", None) or frame.columns]


def held_ids(name: str, column: Any) -> HeldIds:
    """Times with a zone are given in UTC, and a missing name is empty text."""
    if getattr(getattr(column, "dtype", None), "tz", None) is not None:
        return HeldIds(name, column.array.tz_convert(None))
    if (missing := _missing(column)).any() and np.asarray(column).dtype.kind != "M":
        values = column.to_pylist() if hasattr(column, "to_pylist") else column.to_list()
        return HeldIds(
            name, np.array([None if gap else str(value) for value, gap in zip(values, missing, strict=True)])
        )
    return HeldIds(name, np.asarray(column))


def _open_columns(columns: list[tuple[str, Any]], options: SourceOptions) -> Source:
    lists = [name for name, column in columns if _holds_lists(column)]
    if len(lists) > 1:
        raise InputError(f"{_NAME.capitalize()} has lists in {few(lists)}. Choose one with {option('column')}.")
    if lists:
        column = dict(columns)[lists[0]]
        source = ArraySource(_NAME, _stacked(lists[0], column)).described(column=lists[0])
        kind = getattr(getattr(column, "dtype", None), "pyarrow_dtype", getattr(column, "type", None))
        return as_tensors(source, kind)
    numbers = [(name, _numbers(name, column)) for name, column in columns]
    kept = [(name, values) for name, values in numbers if values is not None]
    pairs = zip(columns, numbers, strict=True)
    others = {name: list(_present(column)[:_SAMPLE_ROWS]) for (name, column), (_, values) in pairs if values is None}
    for name, sample in others.items():
        refuse_vectors_as_text(_NAME, name, sample, len(kept))
    if not kept:
        raise InputError(f"{_NAME.capitalize()} has no numbers, or lists of them, in {few(others)}. Convert them.")
    matrix = np.empty((len(kept[0][1]), len(kept)), np.result_type(*{values.dtype for _, values in kept}), "F")
    for position, (name, values) in enumerate(kept):
        matrix[:, position] = _exact(name, values) if matrix.dtype.kind == "f" else values
    note = f"These columns of {_NAME} hold no numbers, and are left out: {few(others)}."
    return ArraySource(_NAME, matrix).described(
        column=options.column,
        schema=Schema.named([name for name, _ in kept]),
        notes=(note,) if others else (),
        caution=max((vectors_as_bytes(_NAME, name, sample, len(kept)) for name, sample in others.items()), default=""),
    )


def _chosen(columns: list[tuple[str, Any]], keyword: str, name: str) -> Any:
    if name not in (found := dict(columns)):
        raise InputError(f"{option(keyword, name)} is no column of {_NAME}. It has {few(list(found))}.")
    return found[name]


def _missing(column: Any) -> Dense:
    if hasattr(column, "levels"):  # an index of several levels
        return np.zeros(len(column), bool)
    return np.asarray(column.isna() if hasattr(column, "isna") else column.is_null(), bool)


def _present(column: Any) -> Dense:
    drop = next(name for name in ("dropna", "drop_nulls", "drop_null") if hasattr(column, name))
    return np.asarray(getattr(column, drop)())


def _holds_lists(column: Any) -> bool:
    if isinstance(dtype := getattr(column, "dtype", None), np.dtype) and dtype.kind != "O":
        return False
    present = _present(column)
    return bool(len(present)) and np.ndim(present[0]) > 0 and np.asarray(present[0]).dtype.kind not in "SU"


def _numbers(name: str, column: Any) -> Dense | None:
    """Missing values are NaN. None for a column of anything else."""
    if isinstance(dtype := getattr(column, "dtype", None), np.dtype) and dtype.kind != "O":
        return np.asarray(column) if dtype.kind in "biuf" else None
    present = _present(column)
    if present.dtype == object and (not len(present) or any(isinstance(value, Number | np.bool_) for value in present)):
        if strangers := [value for value in present if not isinstance(value, Number | np.bool_)]:
            raise InputError(f"The column {name} of {_NAME} has {strangers[0]!r} among its numbers. Convert it.")
        present = np.array([value if isinstance(value, Integral | np.bool_) else float(value) for value in present])
    if present.dtype.kind not in "biuf" or present.ndim != 1:
        return None
    if len(present) == len(column):
        return present
    values = np.full(len(column), np.nan, np.result_type(present.dtype, np.float32))
    values[~_missing(column)] = _exact(name, present)
    return values


def _stacked(name: str, column: Any) -> Dense:
    """A missing list is a row of NaN."""
    missing, vectors = _missing(column), [np.asarray(vector) for vector in _present(column)]
    for row, vector in zip(np.flatnonzero(~missing), vectors, strict=True):
        if vector.shape != vectors[0].shape:
            raise InputError(
                f"Row {row} of {_NAME} has {vector.size} values in {name}, where earlier rows have {vectors[0].size}. "
                "Give all rows one length."
            )
    matrix = np.stack(vectors)
    if matrix.dtype == object and not any(isinstance(value, str | bytes) for value in matrix.flat):
        matrix = np.where(np.equal(matrix, None), np.nan, matrix).astype(np.float64)  # type: ignore[call-overload]
    matrix_shape(_NAME, matrix.shape)
    if not missing.any() or matrix.dtype.kind not in "biuf":
        return matrix
    padded = np.full((len(missing), *matrix.shape[1:]), np.nan, np.result_type(matrix.dtype, np.float32))
    padded[~missing] = _exact(name, matrix)
    return padded


def _exact(name: str, values: Dense) -> Dense:
    """Returns the values, unless they are integers that would be rounded as floats."""
    if first_inexact(values.reshape(1, -1)):
        raise InputError(
            f"The column {name} of {_NAME} holds integers that float64 cannot tell from their neighbours. Subtract a "
            f"common offset, which changes no distance; or if they name the rows, give {option('ids', name)}."
        )
    return values
