"""What tuning found."""

from dataclasses import dataclass

from daskjl.operations.result import Result
from daskjl.operations.tune.search import Try as Try
from daskjl.operations.verify.report import Verification


@dataclass(frozen=True)
class Tuning(Result):
    """The smallest target found that keeps an eps or a recall on a source, with the seed that achieves it."""

    k: int
    seed: int
    method: str
    bound_k: int | None
    """What the default bound asks for; None in a search for a recall, as is `eps`."""

    verification: Verification
    rows: int
    d: int
    eps: float | None
    dtype: str
    tries: int
    """How many projections were tried; `history` has each."""

    history: tuple[Try, ...]
    command: str
    """The `project` command that writes exactly what was verified."""

    warning: str
    bits: int | None = None
    bytes_per_row: int | None = None
    recall: float | None = None
    """As the last verification measured it, if that looked for neighbours."""

    def headline(self) -> str:
        size = f"k {self.k}" + (f" and {self.bits} bit{'s' * (self.bits > 1)}" if self.bits else "")
        if self.eps is None:
            return f"A recall of {self.recall:.3f} takes {self.bytes_per_row:,} bytes a row, at {size}."
        certified = self.verification.verdict == "certified"
        outcome = f"eps {self.eps:g} holds" if certified else f"No violation of eps {self.eps:g} found"
        if least := getattr(self.verification, "min_distance", None):
            outcome += f" with min_distance {least:g}"
        return f"{outcome} at {size} with seed {self.seed}, where the bound asks for {self.bound_k}."

    def facts(self) -> list[tuple[str, str]]:
        held = sum(attempt.held for attempt in self.history)
        more = "; more tries may find a smaller k" * (self.eps is not None)
        return [
            ("data", f"{self.rows:,} rows, {self.d:,} columns to {self.k:,} by {self.method}"),
            ("search", f"{self.tries:,} tries, of which {held:,} held{more}"),
            *(fact for fact in self.verification.facts() if fact[0].startswith("recall")),
            ("verification", self.verification.headline()),
        ]

    def remarks(self) -> list[str]:
        # Without an eps, the verification would only advise giving one.
        remarks = [] if self.eps is None else self.verification.remarks()
        return [*remarks, self.warning, "To write this projection:", f"  {self.command}"]
