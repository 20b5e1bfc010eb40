"""CF times, such as 36 "hours since 2001-01-01", as the moments that they stand for."""

import re
from collections.abc import Mapping
from contextlib import suppress
from importlib.util import find_spec
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.sources.cf_encoding import default_fill, missing_values
from daskjl.sources.registry import require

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
