"""The CF conventions, as xarray and netCDF follow them.

They say how stored numbers become the user's values and times, and which variables only describe others. bfloat16,
which NumPy lacks, is decoded in the same step.
"""

import base64
import re
import struct
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.errors import InputError
from daskjl.sources.registry import require
from daskjl.spelling import option

_NAMING = ("bounds", "climatology", "coordinates")
PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
ATTRIBUTES = (*_NAMING, *PACKING, "units", "calendar")
"""All that decide how a variable is read."""

# The library's NC_FILL constants. It advises against taking those of single bytes for missing values.
_DEFAULT_FILLS = {
    "i2": -(2**15) + 1,
    "u2": 2**16 - 1,
    "i4": -(2**31) + 1,
    "u4": 2**32 - 1,
    "i8": -(2**63) + 2,
    "u8": 2**64 - 2,
    "f4": 15.0 * 2**119,
    "f8": 15.0 * 2**119,
}

BFLOAT16_NAME = "bfloat16"

_UNITS = re.compile(
    r"\s*(?P<unit>[a-z_]+)\s+since\s+(?P<year>\d{1,4})(?:-(?P<month>\d\d?)(?:-(?P<day>\d\d?)"
    r"(?:[T ]\s*(?P<hour>\d\d?)(?::(?P<minute>\d\d?)(?::(?P<second>\d\d?(?:\.\d*)?))?)?)?)?)?"
    r"\s*(?:Z|UTC|GMT|(?P<sign>[+-]|(?<=\s))(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?)?\s*",
    re.IGNORECASE,
)
_SHORT_UNITS = {
    "d": "day",
    **dict.fromkeys(("h", "hr"), "hour"),
    "min": "minute",
    **dict.fromkeys(("s", "sec"), "second"),
    **dict.fromkeys(("ms", "msec", "millisec"), "millisecond"),
    **dict.fromkeys(("us", "usec", "microsec"), "microsecond"),
    "ns": "nanosecond",
}
_MICROSECONDS = {
    "week": 7 * 86_400 * 10**6,
    "day": 86_400 * 10**6,
    "hour": 3600 * 10**6,
    "minute": 60 * 10**6,
    "second": 10**6,
    "millisecond": 1000,
    "microsecond": 1,
}
_GREGORIAN = ("standard", "gregorian", "proleptic_gregorian")
_REFORM = np.datetime64("1582-10-15")


@dataclass(frozen=True)
class CfEncoding:
    stored_as: np.dtype[Any]
    """The stored type, with the signedness that the attribute `_Unsigned` asks for."""

    dtype: np.dtype[Any]
    missing: tuple[float, ...]
    scale: float | None
    offset: float | None

    zero_fill_masks: bool
    """Whether it is the array's own fill value that makes every 0 missing."""

    from_bfloat16: bool = False
    """Whether the stored values are uint16 that hold the bits of bfloat16. `stored_as` is then float32."""

    def decode(self, stored: Dense, out: Dense | None = None) -> Dense:
        if self == BFLOAT16:
            return widened(stored, out)
        stored = widened(stored) if self.from_bfloat16 else stored.view(self.stored_as)
        out = np.empty(stored.shape, self.dtype) if out is None else out
        out[...] = stored
        with np.errstate(over="ignore", invalid="ignore"):
            for value in self.missing:
                np.copyto(out, np.nan, where=stored == value)
            if self.scale is not None:
                out *= self.scale
            if self.offset is not None:
                out += self.offset
        return out

    def note(self, name: str) -> str:
        if self == BFLOAT16:
            return f"{name} holds bfloat16, which is read as float32."
        rules = [f"stored values are {self.stored_as}"]
        rules += [f"{' and '.join(map(str, self.missing))} means missing (NaN)"] * bool(self.missing)
        rules += [f"scale_factor is {self.scale}"] * (self.scale is not None)
        rules += [f"add_offset is {self.offset}"] * (self.offset is not None)
        return f"{name} is decoded as xarray does it: {', '.join(rules)}."

    def hint(self) -> str:
        if self.zero_fill_masks:
            cure = "Set" if self.offset else f"If they are real zeros, use {option('non_finite', 'zero')}, or set"
            return (
                "This xarray store has the Zarr v2 fill value 0 (fill_value), which xarray takes to mean missing, so "
                f'every stored zero reads as NaN. {cure} "fill_value" to null in its .zarray.'
            )
        if self.missing:
            values = " and ".join(map(str, self.missing))
            return f"In this xarray store, the stored value {values} (_FillValue or missing_value) reads as NaN."
        return ""


@dataclass(frozen=True)
class WithDefaultFill(CfEncoding):
    """Of a netCDF variable without `_FillValue`, in which the default fill of its type marks a missing value."""

    fill: float = 0

    @property
    def is_otherwise_plain(self) -> bool:
        return (self.missing, self.scale, self.offset) == ((), None, None)

    def decode(self, stored: Dense, out: Dense | None = None) -> Dense:
        """Plain integers stay integers, and keep the fill. The scan looks for it there."""
        out = super().decode(stored, out)
        if out.dtype.kind == "f":
            np.copyto(out, np.nan, where=stored == self.fill)
        return out

    def hint(self) -> str:
        fill = self.fill if isinstance(self.fill, int) else f"{self.fill:g}"
        own = f"netCDF's default fill, {fill}, marks a value as never written, and reads as NaN."
        return super().hint() or own


BFLOAT16 = CfEncoding(np.dtype(np.float32), np.dtype(np.float32), (), None, None, False, from_bfloat16=True)


def dimension_names(document: Mapping[str, Any]) -> list[str | None]:
    is_v3 = "data_type" in document
    names = document.get("dimension_names") if is_v3 else document["attributes"].get("_ARRAY_DIMENSIONS")
    if names is None and not is_v3:  # netCDF-C, unless it is asked to suit xarray
        own = [
            found
            for holder in (document, document["attributes"])
            for key, found in holder.items()
            if key.lower() == "_nczarr_array"
        ]
        paths = own and isinstance(own[0], dict) and (own[0].get("dimension_references") or own[0].get("dimrefs"))
        names = paths and [str(path).rpartition("/")[2] for path in paths]
    return list(names) if isinstance(names, list | tuple) and len(names) == len(document.get("shape", names)) else []


def cf_encoding_of(name: str, document: Mapping[str, Any], dtype: np.dtype[Any]) -> CfEncoding | None:
    """None unless the array is xarray's, which its named dimensions show, and its values need decoding."""
    names, record = dimension_names(document), document["attributes"].get("daskjl")
    if isinstance(record, Mapping) and record.get("bits") is not None:  # codes may be any byte, the fill value too
        return None
    if not names or None in names or dtype.kind == "b":
        return None
    try:
        return _encoding(document, dtype.newbyteorder("="))
    except (TypeError, ValueError, OverflowError, struct.error) as error:
        raise InputError(
            f"The scale_factor, add_offset, _FillValue or missing_value of {name} is not a usable number ({error}). "
            "Correct its attributes."
        ) from error


def _encoding(document: Mapping[str, Any], dtype: np.dtype[Any]) -> CfEncoding | None:
    attributes = document["attributes"]
    own_fill = None if "data_type" in document else document.get("fill_value")
    fills = _numbers(attributes.get("_FillValue") if own_fill is None else own_fill)
    stored_as = dtype
    if (dtype.kind, attributes.get("_Unsigned")) in (("i", "true"), ("u", "false")):
        stored_as = np.dtype(f"{'u' if dtype.kind == 'i' else 'i'}{dtype.itemsize}")
        fills = [np.array(fill).astype(stored_as).item() for fill in fills]
    missing = tuple(dict.fromkeys([*fills, *missing_values(attributes.get("missing_value"))]))
    scale, offset = (_one_number(attributes.get(key)) for key in ("scale_factor", "add_offset"))
    result: np.dtype[Any]
    if scale is not None or offset is not None:
        result = np.dtype(np.float64)
    elif not missing:
        result = stored_as
    else:
        result = dtype if dtype.kind == "f" else np.dtype(np.float32 if dtype.itemsize <= 2 else np.float64)
    if result == dtype and not missing and scale is None and offset is None:
        return None
    return CfEncoding(stored_as, result, missing, scale, offset, own_fill == 0)


def missing_values(attribute: Any) -> list[Any]:
    """The numbers in such an attribute. Text such as "N/A" equals no number, and so masks nothing."""
    if isinstance(attribute, np.ndarray | np.generic):
        attribute = attribute.tolist()
    if isinstance(attribute, list | tuple):
        return [number for item in attribute for number in missing_values(item)]
    try:
        return _numbers(attribute)
    except (ValueError, struct.error):
        return []


def _numbers(value: Any) -> list[Any]:
    """The numbers in an attribute, without NaN, which needs no masking."""
    if isinstance(value, list | tuple):
        return [number for item in value for number in _numbers(item)]
    if isinstance(value, str):  # version 3 floats are base64 text of a float64
        value = struct.unpack("<d", base64.b64decode(value))[0] if value.endswith("=") else float(value)
    return [] if value is None or np.isnan(float(value)) else [value]


def _one_number(value: Any) -> float | None:
    return None if value is None else float(np.asarray(value).item())


def default_fill(dtype: np.dtype[Any]) -> float | None:
    """What netCDF stores for a missing value of this type, in a variable that has no `_FillValue`."""
    return _DEFAULT_FILLS.get(dtype.str[1:])


def text_of(stored: bytes) -> str:
    """Names and attributes should be UTF-8, but older programs wrote Latin-1."""
    try:
        return stored.decode()
    except UnicodeDecodeError:
        return stored.decode("latin-1")


def auxiliary_names(variables: Mapping[str, Mapping[str, Any]]) -> set[str]:
    """Of the variables that only describe others, such as `time_bnds` or a curved grid's latitudes.

    `variables` maps paths to attributes. Subsetting often loses the attribute `bounds`, so the usual names count too.
    """
    named = {word for found in variables.values() for key in _NAMING for word in str(found.get(key, "")).split()}
    named |= {f"{path.rpartition('/')[2]}_{end}" for path in variables for end in ("bnds", "bounds")}
    return {path for path in variables if path.rpartition("/")[2] in named or path.endswith("_bnds")}


def plain_attributes(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes, with Python's numbers and lists in place of NumPy's."""
    return {
        key: value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        for key, value in attributes.items()
    }


def typed_encoding(name: str, attributes: Mapping[str, Any], dtype: np.dtype[Any]) -> CfEncoding | None:
    """Attributes have types in netCDF, unlike in Zarr, and xarray unpacks in float32 if theirs is that."""
    cf = cf_encoding_of(name, {"attributes": {**plain_attributes(attributes), "_ARRAY_DIMENSIONS": [name]}}, dtype)
    scale, offset = attributes.get("scale_factor"), attributes.get("add_offset")
    is_int32 = dtype.kind in "iu" and dtype.itemsize == 4
    single = isinstance(scale, np.float32) and (offset is None or (isinstance(offset, np.float32) and not is_int32))
    return replace(cf, dtype=np.dtype(np.float32)) if cf and single else cf


def with_default_fill(cf: CfEncoding | None, dtype: np.dtype[Any]) -> CfEncoding | None:
    dtype = dtype.newbyteorder("=")
    if (fill := default_fill(dtype)) is None or (cf and cf.stored_as != dtype):
        return cf
    return WithDefaultFill(**vars(cf or CfEncoding(dtype, dtype, (), None, None, False)), fill=fill)


def widened(bits: Dense, out: Dense | None = None) -> Dense:
    """From the bits of bfloat16, which is the upper half of a float32, to that float32."""
    out = np.empty(bits.shape, np.float32) if out is None else out
    np.left_shift(bits, 16, out=out.view(np.uint32), dtype=np.uint32)
    return out


def bfloat16_bits(value: float) -> np.uint16:
    """The bits of the nearest bfloat16. A tie goes to the even one."""
    with np.errstate(over="ignore"):
        wide = int(np.float32(value).view(np.uint32))
    return np.uint16((wide + 0x7FFF + (wide >> 16 & 1)) >> 16)


def is_time(attributes: Mapping[str, Any]) -> bool:
    return " since " in str(attributes.get("units", "")).lower()


def decode_times(values: Dense, attributes: Mapping[str, Any]) -> Dense:
    """As `datetime64`, or in a model's calendar as ISO text. Anything that is no readable time stays as it is.

    A fill value becomes NaT, or empty text.
    """
    if values.dtype.kind not in "iuf" or not is_time(attributes):
        return values
    units, calendar = str(attributes["units"]), str(attributes.get("calendar", "standard")).lower()
    known = np.abs(values.astype(np.float64)) < 2**63  # not NaN, nor xarray's mark for no time
    own_fill = attributes.get("_FillValue", default_fill(values.dtype))
    for fill in missing_values([own_fill, attributes.get("missing_value")]):
        known &= values != fill
    counts = np.where(known, values, 0)
    if match := _UNITS.fullmatch(units):
        unit = _unit(match["unit"].lower())
        if calendar in _GREGORIAN and unit in (*_MICROSECONDS, "nanosecond"):
            with suppress(ValueError):  # a day such as 30 February
                if (origin := _origin(match, unit)) >= _REFORM or calendar == "proleptic_gregorian":
                    return _after(origin, counts, known, unit)
        if match["day"] is None:  # cftime wants a whole date
            units = f"{unit}s since {match['year']}-{match['month'] or 1}-1"
    times = _through_cftime(counts, known, units, calendar) if find_spec("cftime") else None
    return values if times is None else times


def _unit(spelled: str) -> str:
    singular = spelled if spelled in _SHORT_UNITS else spelled.removesuffix("s")
    return _SHORT_UNITS.get(singular, singular)


def _origin(match: re.Match[str], unit: str) -> Any:
    year, month, day = (int(match[part] or 1) for part in ("year", "month", "day"))
    hour, minute, zone_hour, zone_minute = (
        int(match[part] or 0) for part in ("hour", "minute", "zone_hour", "zone_minute")
    )
    ahead = (zone_hour * 60 + zone_minute) * (-1 if match["sign"] == "-" else 1)
    date = np.datetime64(f"{year:04}-{month:02}-{day:02}") + np.timedelta64(hour * 60 + minute - ahead, "m")
    tick, ticks = ("ns", 10**9) if unit == "nanosecond" else ("us", 10**6)
    return date + np.timedelta64(round(float(match["second"] or 0) * ticks), tick)  # type: ignore[call-overload]


def _after(origin: Any, counts: Dense, known: Dense, unit: str) -> Dense:
    """In microseconds, unless the file counts finer: nanoseconds end in 2262, before some model runs do."""
    step = _MICROSECONDS.get(unit, 1)
    known = known & (np.abs(counts.astype(np.float64)) < 2**63 / step)
    whole, fraction = np.divmod(np.where(known, counts, 0), np.int64(1))
    ticks = whole.astype(np.int64) * step + np.rint(fraction * float(step)).astype(np.int64)
    times: Dense = origin + ticks
    times[~known] = np.datetime64("NaT", "us")
    return times


def _through_cftime(counts: Dense, known: Dense, units: str, calendar: str) -> Dense | None:
    try:
        dates = require("cftime", "netcdf", f"The calendar {calendar}").num2date(counts, units, calendar)
        texts = [date.isoformat() if is_known else "" for date, is_known in zip(dates, known, strict=True)]
        return np.array(texts, "M8[us]" if calendar in _GREGORIAN else object)
    except (ValueError, OverflowError, AttributeError, TypeError):
        return None
