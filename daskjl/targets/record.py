"""The attribute `daskjl` of a target: what was projected, how, and how far it got."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from daskjl.choices import Bound
from daskjl.errors import InputError
from daskjl.spelling import option
from daskjl.variables import sealed, unsealed

NEWEST_FORMAT = 3


@dataclass(frozen=True)
class Record:
    projection: dict[str, Any]
    """`Projection.to_dict()`; for `isometry`, which has no matrix, just `method`, `d`, `k` and `seed`."""

    source: dict[str, Any]
    """Its `identity`, `name`, `shape`, `dtype` and `stamp`, whether it is `stored` in files, and any `options`.

    `listing` is the digest of its attached list of files. It is kept here because earlier releases replace all of
    `source` when they update a target, so a list that they have outdated is never used.
    """

    requested_seed: int
    """The projection's seed is later than this after a retry."""

    eps: float | None = None
    bound: Bound | None = None
    """None if k was given rather than computed."""

    delta: float | None = None
    non_finite: str = "error"
    seed_settled: bool = False
    """Set once the seed has been verified for good or rows have been updated: no retry may then change it."""

    complete: bool = False
    missing_chunks: int = 0
    non_finite_values: int = 0
    rows_skipped: int = 0
    verification: dict[str, Any] | None = None
    verified_with: dict[str, Any] | None = None
    """The settings that gave `verification`. None beside a violation that has outlasted an update."""

    retrying: bool = False
    """A run with `attempts` is trying this seed, and has not ended."""

    eps_fixed: bool = True
    """False if `eps` came from the verification's settings alone, so that a later run may give another."""

    row_shape: list[int] | None = None
    """The source's axes after the rows, before they were flattened."""

    min_distance: float | None = None
    bits: int | None = None

    attached: dict[str, str] = field(default_factory=dict)
    """The digests of the texts `columns` and `weights`, where the target has them."""

    batches: int | None = None
    last_batch: str | None = None
    """Of a target that `append` made: the number of its batches, and the last one's name."""

    @property
    def format(self) -> int:
        """The lowest whose readers understand the target. Each release refuses the formats that came after it."""
        if "weights" in self.attached or self.bits is not None or self.batches is not None:
            return 3
        selects = self.source.get("options", {}).keys() - {"ids"}
        return 2 if self.projection.get("preprocess") or selects else 1

    @property
    def seed_is_final(self) -> bool:
        """Whether a run has finished the target, whose vectors may then be in use."""
        # Release 1 did not record `retrying`, but left a moved seed unverified only when it was interrupted.
        interrupted = self.retrying or (self.projection["seed"] != self.requested_seed and self.verification is None)
        return self.seed_settled or (self.complete and not interrupted)

    @property
    def is_violated(self) -> bool:
        return (self.verification or {}).get("verdict") == "violated"

    def to_attribute(self) -> dict[str, Any]:
        values = asdict(self)
        shown, digests = sealed({key: values[key] for key in _WITH_PATHS})
        if digests:
            values |= shown
            values["source"]["sealed"] = self.source.get("sealed", {}) | digests
        return {"format": self.format, "state": "complete" if values.pop("complete") else "incomplete", **values}

    @classmethod
    def from_attribute(cls, attribute: Any, name: str) -> "Record":
        """Unknown keys are passed over and missing ones take their cautious meaning. Only the matrix is essential."""
        given = {key: value for key, value in _mapping(attribute).items() if value is not None}
        if isinstance(version := given.get("format"), int) and version > NEWEST_FORMAT:
            raise InputError(
                f"{name} is in format {version}, and this daskjl reads up to {NEWEST_FORMAT}. Upgrade daskjl."
            )
        projection = _mapping(given.get("projection"))
        faults = [f"projection.{key}" for key, kind in _MATRIX.items() if not isinstance(projection.get(key), kind)]
        faults += [key for key, kind in _KINDS.items() if key in given and not isinstance(given[key], kind)]
        if faults:
            raise InputError(
                f"The attribute 'daskjl' of {name} is damaged: {faults[0]} is missing or of the wrong type. "
                f"Restore it from a good copy, or project again with {option('overwrite', True)}."
            )
        if digests := _mapping(given.get("source", {}).get("sealed")):
            source = {key: value for key, value in given["source"].items() if key != "sealed"}
            given |= unsealed({key: given[key] for key in _WITH_PATHS if key in given} | {"source": source}, digests)
            if given["source"].get("identity") in digests:
                given["source"]["sealed"] = digests
        known = {each.name: given[each.name] for each in fields(cls) if each.name in given}
        known |= {"complete": given.get("state") == "complete", "source": _completed(given.get("source", {}))}
        return cls(**{"requested_seed": projection["seed"], **known})

    @classmethod
    def from_attributes(cls, attributes: Mapping[str, Any], name: str) -> "Record | None":
        """From those of a target, or of a copy that has its text attributes."""
        if "daskjl" in attributes:
            return cls.from_attribute(attributes["daskjl"], name)
        if "daskjl_projection" not in attributes:
            return None
        try:
            settings = json.loads(attributes.get("daskjl_settings", "{}"))
            attribute = {"state": "complete", **settings, "projection": json.loads(attributes["daskjl_projection"])}
        except (TypeError, ValueError) as error:
            raise InputError(f"The attribute daskjl_projection or daskjl_settings of {name} is damaged.") from error
        return cls.from_attribute(attribute, name)


_WITH_PATHS = ("source", "verification", "verified_with", "last_batch")
"""Stored with `${NAME}` in the place of a job's values from the environment, which are put back on reading. The source
then has the key `sealed` only if that failed for its identity."""

_MATRIX = {"method": str, "d": int, "k": int, "seed": int}
_KINDS: dict[str, type | tuple[type, ...]] = {
    **dict.fromkeys(("format", "requested_seed", "missing_chunks", "non_finite_values", "rows_skipped"), int),
    **dict.fromkeys(("bits", "batches"), int),
    **dict.fromkeys(("eps", "delta", "min_distance"), (int, float)),
    **dict.fromkeys(("bound", "non_finite", "last_batch"), str),
    **dict.fromkeys(("source", "verification", "verified_with", "attached"), Mapping),
    "row_shape": list,
}


def text_attributes(attribute: Mapping[str, Any]) -> dict[str, str]:
    """What a copy of the vectors needs to be verified and queried, in a form that netCDF can store.

    Taken from the stored attribute, since a `Record` holds a job's values from the environment unsealed.
    """
    settings = {key: attribute.get(key) for key in ("format", "state", "eps", "eps_fixed", "non_finite", "row_shape")}
    settings |= {key: attribute.get(key) for key in ("attached", "bits", "min_distance")}
    source = _mapping(attribute.get("source"))
    settings["source"] = {key: source[key] for key in ("dtype", "options", "row_dimension", "sealed") if key in source}
    return {"daskjl_projection": json.dumps(attribute["projection"]), "daskjl_settings": json.dumps(settings)}


def _mapping(value: object) -> Mapping[str, Any]:
    return value if isinstance(value, Mapping) else {}


def _completed(source: Mapping[str, Any]) -> dict[str, Any]:
    identity = source.get("identity") or source.get("name") or "one that is not recorded"
    stored = source.get("stored", str(identity).startswith("/") or "://" in str(identity))
    return {
        "name": identity,
        "shape": None,
        "dtype": None,
        "stamp": None,
        **source,
        "identity": identity,
        "stored": stored,
    }
