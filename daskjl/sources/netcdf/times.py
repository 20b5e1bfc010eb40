"""CF times, such as 36 "hours since 2001-01-01", as the moments that they stand for."""

import re
from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.sources.extras import require

_UNITS = re.compile(
    r"\s*(day|hour|minute|second|millisecond|microsecond|nanosecond)s?\s+since\s+(\d{1,4})-(\d\d?)-(\d\d?)"
    r"(?:[T ]\s*(\d\d?)(?::(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?)?\s*(?:Z|UTC|([+-])(\d\d?):?(\d\d)?)?\s*",
    re.IGNORECASE,
)
_MICROSECONDS = {
    "day": 86_400 * 10**6,
    "hour": 3600 * 10**6,
    "minute": 60 * 10**6,
    "second": 10**6,
    "millisecond": 1000,
}
_GREGORIAN = ("standard", "gregorian", "proleptic_gregorian")
_REFORM = np.datetime64("1582-10-15")


def decode_times(values: Dense, attributes: Mapping[str, Any]) -> Dense:
    """As `datetime64`, or in a model's calendar as ISO text. Anything that is no readable time stays as it is."""
    units, calendar = str(attributes.get("units", "")), str(attributes.get("calendar", "standard")).lower()
    if values.dtype.kind not in "iuf" or " since " not in units:
        return values
    try:
        match = _UNITS.fullmatch(units)
        if match and calendar in _GREGORIAN and (calendar == "proleptic_gregorian" or _origin(match) >= _REFORM):
            return _after(_origin(match), values, match[1].lower())
    except ValueError:  # a day such as 30 February
        pass
    return _through_cftime(values, units, calendar) if find_spec("cftime") else values


def _origin(match: re.Match[str]) -> Any:
    year, month, day, hour, minute, zone_hours, zone_minutes = (int(match[at] or 0) for at in (2, 3, 4, 5, 6, 9, 10))
    ahead = (zone_hours * 60 + zone_minutes) * (-1 if match[8] == "-" else 1)
    date = np.datetime64(f"{year:04}-{month:02}-{day:02}") + np.timedelta64(hour * 60 + minute - ahead, "m")
    unit, ticks = ("ns", 10**9) if match[1].lower() == "nanosecond" else ("us", 10**6)
    return date + np.timedelta64(round(float(match[7] or 0) * ticks), unit)  # type: ignore[call-overload]


def _after(origin: Any, values: Dense, unit: str) -> Dense:
    """In microseconds, unless the file counts finer: nanoseconds end in 2262, before some model runs do."""
    step = _MICROSECONDS.get(unit, 1)
    known = np.abs(values.astype(np.float64)) < 2**63 / step  # not NaN, a fill value, or xarray's mark for no time
    whole, fraction = np.divmod(np.where(known, values, 0), np.int64(1))
    ticks = whole.astype(np.int64) * step + np.rint(fraction * float(step)).astype(np.int64)
    times: Dense = origin + ticks
    times[~known] = np.datetime64("NaT", "us")
    return times


def _through_cftime(values: Dense, units: str, calendar: str) -> Dense:
    try:
        dates = require("cftime", "netcdf", f"The calendar {calendar}").num2date(values, units, calendar)
        texts = [date.isoformat() for date in dates]
        return np.array(texts, "M8[us]" if calendar in _GREGORIAN else object)
    except (ValueError, OverflowError, AttributeError, TypeError):
        return values
