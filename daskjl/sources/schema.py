"""What the columns of a matrix mean, and whether those of two matrices are the same."""

import base64
import json
import math
import re
import zlib
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from daskjl.arrays import Dense
from daskjl.errors import InputError
from daskjl.sources.ids import HeldIds, RowIds, as_text

MOST_LABELS = 1 << 25
"""A longer axis goes by position, since its labels would take gigabytes."""

_MOST_STORED_BYTES = 1 << 30
_MADE_UP_DIMENSION = re.compile(r"(phony_)?dim_\d+")
_UNIT_SPELLINGS = {
    "K": r"(deg(rees?)?_?)?k(elvins?)?",
    "degC": r"(deg(rees?)?_?|°)c|(deg(rees?)?_?)?celsius",
    "degF": r"(deg(rees?)?_?|°)f|(deg(rees?)?_?)?fahrenheit",
    "m": r"met(er|re)s?",
    "s": r"sec(onds?)?",
    "d": r"days?",
    "h": r"hr|hours?",
    "Pa": r"pa(scals?)?",
    "hPa": r"hpa|mb(ar)?|millibars?",
    "%": r"percent",
}


@dataclass(frozen=True)
class Axis:
    """One axis of a row: the columns of a table, the genes of a cell, or one dimension of a grid."""

    length: int

    dimension: str | None = None
    """Its name in netCDF or xarray. A table's columns and AnnData's genes have none."""

    labels: RowIds | None = None
    """A name or coordinate for each position. They are read only when they are compared or stored."""

    @cached_property
    def values(self) -> Dense | None:
        return None if self.labels is None or self.length > MOST_LABELS else self.labels.read(0, self.length)


@dataclass(frozen=True)
class Schema:
    """The axes of one row, which are flattened in C order into its columns. What is not known is None."""

    axes: tuple[Axis, ...]

    units: str | None = None
    """The units of the values."""

    variable: str | None = None
    """What the file calls the matrix. Files that are joined must agree on it, but a target does not record it."""

    @classmethod
    def named(cls, names: Any) -> "Schema":
        """A schema of one axis, whose names are in memory."""
        names = np.array(names, object) if isinstance(names, list) else names  # not as wide as the longest name
        return cls((Axis(len(names), None, HeldIds("columns", names)),))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.length for axis in self.axes)

    @property
    def names(self) -> Dense | None:
        """The names of the columns, if a row has one axis."""
        return self.axes[0].values if len(self.axes) == 1 else None

    @property
    def coords(self) -> dict[str, Dense]:
        """The coordinates of each named dimension, as xarray takes them."""
        return {axis.dimension: axis.values for axis in self.axes if axis.dimension and axis.values is not None}

    def to_text(self) -> str | None:
        """As a target stores it: JSON, with each axis's labels compressed. None if it says nothing."""
        if self.units is None and not any(axis.dimension or axis.labels for axis in self.axes):
            return None
        axes = [{"length": axis.length, "dimension": axis.dimension, **_packed(axis.values)} for axis in self.axes]
        return json.dumps({"axes": axes, "units": self.units})

    @classmethod
    def from_text(cls, text: str, owner: object) -> "Schema":
        """The reverse of `to_text`. `owner` is the target, for the message."""
        try:
            stored = json.loads(text)
            axes = (Axis(int(axis["length"]), axis["dimension"], _unpacked(axis)) for axis in stored["axes"])
            return cls(tuple(axes), stored["units"])
        except (LookupError, TypeError, ValueError, zlib.error) as error:
            raise InputError(f"The column labels of {owner} are damaged. Restore them from a good copy.") from error

    def completed_by(self, other: "Schema | None") -> "Schema":
        """With what only `other` knows of the same columns. It is this very object if `other` adds nothing."""
        if other is None:
            return self
        axes = self.axes
        if other.shape == self.shape:
            pairs = zip(self.axes, other.axes, strict=True)
            axes = tuple(new if _knowledge(new) > _knowledge(own) else own for own, new in pairs)
        elif not any(map(_knowledge, axes)) and any(map(_knowledge, other.axes)):
            axes = other.axes
        is_same = all(a is b for a, b in zip(axes, self.axes, strict=False)) and (self.units or not other.units)
        return self if is_same else replace(self, axes=axes, units=self.units or other.units)


class Labelled(NamedTuple):
    """A few values with their axes, such as a column of AnnData's `var` or a variable on a grid."""

    values: Dense
    schema: Schema


def units_of(attributes: Mapping[str, Any]) -> str | None:
    """The units that a variable's attributes state, if any."""
    units = attributes.get("units")
    return units.strip() or None if isinstance(units, str) else None


def column_order(found: Schema, wanted: Schema, name: object, owner: object, cure: str = "") -> Dense | None:
    """For each wanted column, its position among those found; None if they are in that order already.

    Only what both sides know is compared. Raises InputError unless they are the same columns. `name` has the columns
    that were found, and `owner` the wanted ones. `cure` replaces the advice for rows that are brought to a target.
    """
    try:
        return _order(found, wanted)
    except _Mismatch as mismatch:
        own, other, mend = mismatch.args
        cure = cure or (
            f"{mend.replace('SCHEMA', 'daskjl.Projection.from_store(target).schema')}. "
            "If they are the same in all but name, pass the values without their labels."
        )
        raise InputError(f"{name} has other columns than {owner}: {own}, where {owner} has {other}. {cure}") from None


class _Mismatch(Exception):
    """Its arguments are what was found, what was wanted, and how to mend it."""


def _order(found: Schema, wanted: Schema) -> Dense | None:
    if found.units and wanted.units and _unit_powers(found.units) != _unit_powers(wanted.units):
        mend = f"Convert the values, and then set data.attrs['units'] = {wanted.units!r}"
        raise _Mismatch(f"its values are in {found.units}", wanted.units, mend)
    own, others = found.axes, wanted.axes
    if len(own) != len(others):
        own, others = (tuple(axis for axis in axes if axis.length > 1) for axes in (own, others))
    if len(own) != len(others) and min(len(own), len(others)) <= 1:  # one side is a grid that was flattened
        flat, grid = sorted((own, others), key=len)
        if not (flat and _is_stacked(flat[0]) and any(axis.labels for axis in grid)):
            return None
        mend = "Unstack it, or stack both in the same way, so that columns can be matched by their coordinates"
        raise _Mismatch(f"its rows have the axes {_axes_text(own)}", _axes_text(others), mend)
    turn = _axis_order(own, others)
    strides = [math.prod(axis.length for axis in others[at + 1 :]) for at in range(len(others))]
    orders = [_label_order(own[at], other, stride) for at, other, stride in zip(turn, others, strides, strict=True)]
    if turn == sorted(turn) and all(order is None for order in orders):
        return None
    positions = np.arange(math.prod(found.shape)).reshape([axis.length for axis in own]).transpose(turn)
    for at, order in enumerate(orders):
        positions = positions if order is None else positions.take(order, at)
    return positions.ravel()


def _axis_order(own: tuple[Axis, ...], others: tuple[Axis, ...]) -> list[int]:
    """For each wanted axis, which one it is of those found: by name where both have the name, else by position."""
    names, wanted = [_dimension(axis) for axis in own], [_dimension(axis) for axis in others]
    shared = {name for name in names if name and names.count(name) == 1 == wanted.count(name)}
    if len(own) != len(others):
        mend = "Select or regrid it, as in data.interp(SCHEMA.coords)"
        raise _Mismatch(f"its rows have the axes {_axes_text(own)}", _axes_text(others), mend)
    rest = (at for at, name in enumerate(names) if name not in shared)
    return [names.index(name) if name in shared else next(rest) for name in wanted]


def _label_order(found: Axis, wanted: Axis, stride: int) -> Dense | None:
    """`stride` is the number of columns from one position on the axis to the next."""
    own, others, dimension = found.values, wanted.values, wanted.dimension or found.dimension
    mend = (
        "Put it on that grid, as in data.interp(SCHEMA.coords)"
        if dimension
        else "Select those columns, as in cells[:, SCHEMA.names] or table[SCHEMA.names]"
    )
    if own is not None and others is not None:
        if not (own.dtype.kind == others.dtype.kind or {own.dtype.kind, others.dtype.kind} <= set("iuf")):
            own, others = _as_comparable_text(own), _as_comparable_text(others)
        common = min(len(own), len(others))
        equal = _are_equal(own[:common], others[:common])
        if equal.all() and len(own) == len(others):
            return None
        if len(own) == len(others) and (order := _permutation(own, others)) is not None:
            return order
        is_named = dimension or not (_is_numbering(own) or _is_numbering(others))
        if is_named and (own.dtype.kind == "O" or not equal.all()):
            raise _Mismatch(*_first_difference(own, others, int(equal.argmin()), dimension, stride), mend)
    if found.length != wanted.length:
        what = f"values of {dimension}" if dimension else "columns"
        raise _Mismatch(f"it has {found.length:,} {what}", f"{wanted.length:,}", mend)
    return None


def _first_difference(own: Dense, others: Dense, at: int, dimension: str | None, stride: int) -> tuple[str, str]:
    """What was found and what was wanted. `at` is the first position at which the labels differ."""

    def shown(label: object) -> str:
        return f"{dimension} {label}" if dimension else repr(str(label))

    # The order does not matter, so a name that only one side has tells more than one that has moved.
    if own.dtype.kind == "O":
        have, need = Counter(own.tolist()), Counter(others.tolist())
        lacking = next((place for place, label in enumerate(others) if have[label] < need[label]), None)
        extra = next((place for place, label in enumerate(own) if have[label] > need[label]), None)
        if extra is None and lacking is not None:
            return f"it lacks {shown(others[lacking])}", f"that as its column {lacking * stride:,}"
        if extra is not None:
            wanted = "no more of that name" if lacking is None else shown(others[lacking])
            return f"its column {extra * stride:,} is {shown(own[extra])}", wanted
    return f"its column {at * stride:,} is {shown(own[at])}", shown(others[at])


def _as_comparable_text(labels: Dense) -> Dense:
    """Times are written as cftime writes those of a model's calendar."""
    return as_text(np.datetime_as_string(labels, "s") if labels.dtype.kind == "M" else labels)


def _are_equal(own: Dense, others: Dense) -> Dense:
    """Floats may differ by a float32 step of the axis's largest value, but never by enough to reach a neighbour."""
    equal: Dense = (own == others) | ((own != own) & (others != others))
    if "f" not in (own.dtype.kind, others.dtype.kind) or equal.all():
        return equal
    own, others = own.astype(np.float64), others.astype(np.float64)
    distinct = np.unique(others[np.isfinite(others)])
    gaps = np.diff(distinct, prepend=-np.inf, append=np.inf)
    places = distinct.searchsorted(others).clip(0, max(len(distinct) - 1, 0))
    nearest = np.minimum(gaps[:-1], gaps[1:])[places] if len(distinct) else 0
    # One step, and half of one more for a value that was then rounded to float32.
    step = 1.5 * float(np.finfo(np.float32).eps) * np.abs(distinct).max(initial=0)
    with np.errstate(invalid="ignore"):
        return equal | (np.abs(own - others) <= np.minimum(step, nearest / 4))  # type: ignore[no-any-return]


def _permutation(own: Dense, others: Dense) -> Dense | None:
    """Where each of `others` is in `own`. None unless both have the same labels, each once."""
    if own.dtype.kind == "O":
        places = {label: at for at, label in enumerate(own.tolist())}
        order = np.array([places.pop(label, -1) for label in others.tolist()])
        return order if order.min() >= 0 else None
    order = np.empty(len(own), np.int64)
    order[others.argsort()] = own.argsort()
    return order if len(np.unique(others)) == len(others) and _are_equal(own[order], others).all() else None


def _is_numbering(labels: Dense) -> bool:
    """pandas and AnnData number the columns that were given no names."""
    return all(str(label) == str(at) for at, label in enumerate(labels))


def _is_stacked(axis: Axis) -> bool:
    """Whether its labels are tuples, as in a pandas MultiIndex. They may be the points of a grid in any order."""
    return axis.values is not None and re.fullmatch(r"\(.*, .*\)", str(axis.values[0])) is not None


def _knowledge(axis: Axis) -> int:
    """Ranks what an axis says: nothing, its name or a numbering, or real labels."""
    if axis.values is not None and (axis.dimension or not _is_numbering(axis.values)):
        return 2
    return int(axis.labels is not None or _dimension(axis) is not None)


def _dimension(axis: Axis) -> str | None:
    return None if axis.dimension is None or _MADE_UP_DIMENSION.fullmatch(axis.dimension) else axis.dimension


def _axes_text(axes: tuple[Axis, ...]) -> str:
    return f"({', '.join(f'{axis.dimension}: {axis.length}' if axis.dimension else str(axis.length) for axis in axes)})"


def _unit_powers(units: str) -> Counter[str]:
    """The same for the usual spellings of one unit, such as m/s, m s-1 and meters s**-1."""
    powers: Counter[str] = Counter()
    plain = re.sub(r"(?i)\b(deg(?:rees?)?) ", r"\1_", re.sub(r"\*\*|\^", "", units).replace(" per ", "/"))
    for slash, unit, power in re.findall(r"(/?)\s*([^\s/*.\d-]+|[\d.]+(?:e-?\d+)?)(-?\d+)?", plain):
        known = (name for name, spellings in _UNIT_SPELLINGS.items() if re.fullmatch(spellings, unit, re.IGNORECASE))
        if unit != "1":
            powers[next(known, unit)] += int(power or 1) * (-1 if slash else 1)
    return powers


def _packed(values: Dense | None) -> dict[str, str]:
    if values is None:
        return {}
    if values.dtype.kind == "O":
        kind, content = "text", json.dumps(values.tolist(), separators=(",", ":")).encode()
    else:  # Bytes of the same significance compress far better side by side.
        values = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
        kind, content = values.dtype.str, values.view(np.uint8).reshape(len(values), -1).T.tobytes()
    return {"type": kind, "labels": base64.b64encode(zlib.compress(content, 4)).decode()}


def _unpacked(axis: Mapping[str, Any]) -> HeldIds | None:
    if "labels" not in axis:
        return None
    inflater = zlib.decompressobj()
    content = inflater.decompress(base64.b64decode(axis["labels"]), _MOST_STORED_BYTES)
    if axis["type"] == "text":
        values = np.array(json.loads(content), object)
    else:
        values = np.frombuffer(content, np.uint8).reshape(-1, axis["length"]).T.copy().view(axis["type"]).ravel()
    if not inflater.eof or values.shape != (axis["length"],):
        raise ValueError("the labels do not fill their axis")
    return HeldIds(axis["dimension"] or "columns", values)
