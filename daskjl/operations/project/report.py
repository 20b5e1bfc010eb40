"""What `project` and `append` return."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from daskjl.operations.changes import UpdatePlan
from daskjl.operations.result import Result
from daskjl.operations.verify.report import Verification
from daskjl.storage.location import Location
from daskjl.units import duration_text, size_text


@dataclass(frozen=True)
class Changes:
    """Which of the source's files have changed since the last finished run, and which rows of the target follow."""

    added: tuple[str, ...] = ()
    replaced: tuple[str, ...] = ()
    removed: tuple[str, ...] = ()

    rows: tuple[tuple[int, int], ...] = ()
    """Each `(start, stop)` is a run of rows that were written, or that would be."""

    @classmethod
    def of(cls, plan: UpdatePlan, rows: list[range]) -> "Changes":
        return cls(plan.added, plan.replaced, plan.removed, tuple((run.start, run.stop) for run in rows))

    def facts(self, rows_label: str) -> list[tuple[str, str]]:
        """Lines for a summary, which name the first few of each kind."""
        facts = [
            (f"{len(names):,} {'file' if len(names) == 1 else 'files'} {kind}", first_few(names))
            for kind, names in (("added", self.added), ("replaced", self.replaced), ("removed", self.removed))
            if names
        ]
        runs = [f"{start:,} to {stop - 1:,}" if stop - start > 1 else f"{start:,}" for start, stop in self.rows]
        return facts + [(rows_label, first_few(runs))] * bool(runs)


NO_CHANGES = Changes()


def target_text(target: str, rows: int, k: int, dtype: str, bits: int | None, size: int) -> str:
    values = dtype if bits is None else f"at {bits} {'bit' if bits == 1 else 'bits'} a column"
    return f"{target} ({rows:,} x {k:,} {values}, {size_text(size)})"


def first_few(texts: Sequence[str]) -> str:
    return ", ".join(texts[:2]) + f" and {len(texts) - 2:,} more" * (len(texts) > 2)


@dataclass(frozen=True)
class Projected(Result):
    """What a run of `project` or `append` did."""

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
    changes: Changes = NO_CHANGES
    bits: int | None = None
    bytes_per_row: int | None = None
    min_distance: float | None = None

    weighted: bool = False
    """Whether the columns have weights."""

    batches: int | None = None
    last_batch: str | None = None
    """After `append`: how many batches the target has, and the last one's name."""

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
        if self.batches and not self.rows_projected:
            return f"Nothing was appended to {self.target}: there is no new batch."
        if not self.rows_projected:
            return f"{self.target} is up to date: no row had to be projected."
        took, rows = duration_text(self.seconds), f"{self.rows_projected:,} row{'s' * (self.rows_projected > 1)}"
        if self.batches:
            return f"Appended {rows} of {self.d:,} columns to {self.target} in {took}."
        return f"Projected {rows} from {self.d:,} to {self.k:,} columns in {took}."

    def facts(self) -> list[tuple[str, str]]:
        source_rows = self.rows_projected if self.batches else self.rows
        size = f" ({source_rows:,} x {self.d:,}, {size_text(self.source_bytes)})" * bool(source_rows)
        facts = [
            ("source", self.source + size),
            ("target", target_text(self.target, self.rows, self.k, self.dtype, self.bits, self.target_bytes)),
            ("matrix", self.method if self.method == "isometry" else f"{self.method}, seed {self.seed}"),
        ]
        facts += [("preprocess", ", ".join(self.preprocess))] * bool(self.preprocess)
        facts += [("weights", "each column is multiplied by its weight")] * self.weighted
        if self.rows_reused or self.changes.replaced or self.changes.removed:
            facts += self.changes.facts("rows written")
        facts += [("batches", f"{self.batches or 0:,}, the last being {self.last_batch}")] * bool(self.batches)
        counts = {
            "rows reused": 0 if self.batches else self.rows_reused,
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
