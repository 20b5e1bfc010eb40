"""What tuning found."""

from dataclasses import dataclass

from daskjl.operations.result import Result
from daskjl.operations.tune.search import Try as Try
from daskjl.operations.verify.report import Verification


@dataclass(frozen=True)
class Tuning(Result):
    """The smallest k found at which eps holds on a source, with the seed that achieves it."""

    k: int
    seed: int
    method: str
    bound_k: int
    """What the default bound asks for."""

    verification: Verification
    rows: int
    d: int
    eps: float
    dtype: str
    tries: int
    """How many projections were tried; `history` has each."""

    history: tuple[Try, ...]
    command: str
    """The `project` command that writes exactly what was verified."""

    warning: str = (
        "This seed was chosen on these rows, which voids the guarantee for future rows: "
        "if more will come, use the bound's k, or verify again."
    )

    def headline(self) -> str:
        certified = self.verification.verdict == "certified"
        outcome = f"eps {self.eps:g} holds" if certified else f"No violation of eps {self.eps:g} found"
        return f"{outcome} at k {self.k} with seed {self.seed}, where the bound asks for {self.bound_k}."

    def facts(self) -> list[tuple[str, str]]:
        held = sum(attempt.held for attempt in self.history)
        return [
            ("data", f"{self.rows:,} rows, {self.d:,} columns to {self.k:,} by {self.method}"),
            ("search", f"{self.tries:,} tries, of which {held:,} held; more tries may find a smaller k"),
            ("verification", self.verification.headline()),
        ]

    def remarks(self) -> list[str]:
        return [*self.verification.remarks(), self.warning, "To write this projection:", f"  {self.command}"]
