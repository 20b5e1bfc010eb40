"""What `project` returns."""

from dataclasses import dataclass
from typing import Any

from daskjl.operations.result import Result
from daskjl.operations.verify.report import Verification
from daskjl.storage.location import Location
from daskjl.units import duration_text, size_text


@dataclass(frozen=True)
class Projected(Result):
    """What a run of `project` did."""

    source: str
    target: str
    rows: int
    d: int
    k: int
    method: str
    seed: int
    dtype: str
    eps: float | None
    rows_projected: int
    rows_reused: int
    rows_skipped: int
    non_finite_values: int
    missing_chunks: int
    source_bytes: int
    target_bytes: int
    attempts: int
    """Seeds tried in this run."""

    seconds: float
    finished_at: str
    verification: Verification | None
    notes: tuple[str, ...]
    non_finite: str = "error"
    preprocess: tuple[str, ...] = ()

    @property
    def array(self) -> Any:
        """The target as a lazy Dask array. After pickling, it is reached without the run's storage options."""
        from daskjl.operations.opened import lazy_array

        return lazy_array(vars(self).get("_location") or Location.parse(self.target))

    def stored_at(self, location: Location) -> "Projected":
        """The location may hold credentials, so it is neither a field nor pickled."""
        object.__setattr__(self, "_location", location)
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_location"}

    def headline(self) -> str:
        if not self.rows_projected:
            return f"{self.target} is up to date: no row had to be projected."
        took = duration_text(self.seconds)
        return f"Projected {self.rows_projected:,} rows from {self.d:,} to {self.k:,} columns in {took}."

    def facts(self) -> list[tuple[str, str]]:
        facts = [
            ("source", f"{self.source} ({self.rows:,} x {self.d:,}, {size_text(self.source_bytes)})"),
            ("target", f"{self.target} ({self.rows:,} x {self.k:,} {self.dtype}, {size_text(self.target_bytes)})"),
            ("matrix", self.method if self.method == "isometry" else f"{self.method}, seed {self.seed}"),
        ]
        facts += [("preprocess", ", ".join(self.preprocess))] * bool(self.preprocess)
        counts = {
            "rows reused": self.rows_reused,
            "rows skipped": self.rows_skipped,
            "NaN or infinite values": self.non_finite_values,
            "absent chunks": self.missing_chunks,
            "seeds tried": self.attempts if self.attempts > 1 else 0,
        }
        return facts + [
            (label, f"{count:,}")
            for label, count in counts.items()
            if count or (label, self.non_finite) == ("rows skipped", "skip")
        ]

    def remarks(self) -> list[str]:
        return list(self.notes)

    def __str__(self) -> str:
        return super().__str__() + (f"\n\n{self.verification}" if self.verification else "")

    def _repr_html_(self) -> str:
        return super()._repr_html_() + (self.verification._repr_html_() if self.verification else "")
