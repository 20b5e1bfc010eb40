"""The attribute `daskjl` of a target: what was projected, how, and how far it got."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any

from daskjl.errors import InputError

FORMAT = 1


@dataclass(frozen=True)
class Record:
    projection: dict[str, Any]
    """`Projection.to_dict()`; for `isometry`, which has no matrix, just `method`, `d`, `k` and `seed`."""

    source: dict[str, Any]
    """Its `identity`, `name`, `shape`, `dtype` and `stamp`, and whether it is `stored` in files."""

    requested_seed: int
    """The projection's seed is later than this after a retry."""

    eps: float | None
    bound: str | None
    """None if k was given rather than computed."""

    delta: float | None
    non_finite: str
    seed_settled: bool = False
    """Set once the seed has held or rows have been updated: from then on no retry may change it."""

    complete: bool = False
    missing_chunks: int = 0
    non_finite_values: int = 0
    rows_skipped: int = 0
    verification: dict[str, Any] | None = None
    verified_with: dict[str, Any] | None = None
    """The settings that gave `verification`."""

    def to_attribute(self) -> dict[str, Any]:
        values = asdict(self)
        return {"format": FORMAT, "state": "complete" if values.pop("complete") else "incomplete", **values}

    @classmethod
    def from_attribute(cls, attribute: Any, name: str) -> "Record":
        damaged = f"The attribute 'daskjl' of {name} is damaged. Project it again with --overwrite."
        if not isinstance(attribute, Mapping) or not isinstance(attribute.get("format"), int):
            raise InputError(damaged)
        if attribute["format"] > FORMAT:
            raise InputError(
                f"{name} is in format {attribute['format']}, and this daskjl reads up to {FORMAT}. Upgrade daskjl."
            )
        known = {field.name: attribute[field.name] for field in fields(cls) if field.name in attribute}
        try:
            record = cls(**{**known, "complete": attribute["state"] == "complete"})
            _ = record.source["identity"], record.projection["method"], record.projection["k"]
        except (KeyError, TypeError) as error:
            raise InputError(damaged) from error
        return record
