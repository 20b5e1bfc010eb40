"""What `project` returns."""

from dataclasses import dataclass

from daskjl.operations.result import Result
from daskjl.operations.verify import Verification
from daskjl.units import duration_text, size_text


@dataclass(frozen=True)
class Projected(Result):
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
        counts = {
            "rows reused": self.rows_reused,
            "rows skipped": self.rows_skipped,
            "NaN or infinite values": self.non_finite_values,
            "absent chunks": self.missing_chunks,
            "seeds tried": self.attempts if self.attempts > 1 else 0,
        }
        return facts + [(label, f"{count:,}") for label, count in counts.items() if count]

    def remarks(self) -> list[str]:
        return list(self.notes)

    def __str__(self) -> str:
        return super().__str__() + (f"\n\n{self.verification}" if self.verification else "")

    def _repr_html_(self) -> str:
        return super()._repr_html_() + (self.verification._repr_html_() if self.verification else "")
