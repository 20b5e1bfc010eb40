"""What every mode hands to the summary."""

from dataclasses import dataclass

from daskjl.distortion.tally import Tally


@dataclass(frozen=True)
class Findings:
    checked: Tally
    """All distinct pairs."""

    unbiased: Tally
    """Those that were not picked for looking bad."""

    rate: float | None = None
    rate_upper: float | None = None
    """The share of all pairs that violate, and a bound on it. Not needed without eps, or if all pairs were checked."""

    rows_skipped: int = 0
    source_rows_read: int = 0
    rows_reused: int = 0

    @classmethod
    def joined(cls, parts: list["Findings"]) -> "Findings":
        """The tallies of parts that share no pair."""
        return cls(Tally.joined([part.checked for part in parts]), Tally.joined([part.unbiased for part in parts]))

    def __add__(self, other: "Findings") -> "Findings":
        return Findings.joined([self, other])
