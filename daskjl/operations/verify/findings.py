"""What every mode hands to the summary."""

from dataclasses import dataclass

from daskjl.arrays import Dense
from daskjl.distortion.tally import Criteria, Tally
from daskjl.operations.verify.cache import Entry

_TALLIES = "checked", "unbiased"
_FIGURES = "rate", "rate_upper", "rows_skipped"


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

    covered: tuple[range, ...] | None = None
    """The rows that the findings are about, if those are not all."""

    @classmethod
    def of_pairs(cls, pairs: Dense, criteria: Criteria) -> "Findings":
        return cls(Tally.of_pairs(pairs, criteria), Tally())

    @classmethod
    def joined(cls, parts: list["Findings"]) -> "Findings":
        """The tallies of parts that share no pair."""
        return cls(Tally.joined([part.checked for part in parts]), Tally.joined([part.unbiased for part in parts]))

    def __add__(self, other: "Findings") -> "Findings":
        return Findings.joined([self, other])

    def to_entry(self) -> Entry:
        entry = Entry({name: getattr(self, name) for name in _FIGURES}, {})
        for name in _TALLIES:
            entry.facts[name], entry.arrays[f"{name}_pairs"], entry.arrays[f"{name}_bins"] = getattr(
                self, name
            ).packed()
        return entry

    @classmethod
    def from_entry(cls, entry: Entry) -> "Findings":
        facts, arrays = entry
        checked, unbiased = (
            Tally.unpacked(facts[name], arrays[f"{name}_pairs"], arrays[f"{name}_bins"]) for name in _TALLIES
        )
        return cls(checked, unbiased, *(facts[name] for name in _FIGURES))
