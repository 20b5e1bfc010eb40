"""From the trials of one method and k to their means and spreads, beside the χ² law's predictions."""

from typing import Any

import numpy as np
from scipy.optimize import brentq

from daskjl.distortion.bounds import violation_probability
from daskjl.operations.result import rounded
from daskjl.operations.sweep.report import MEASURES, Setting
from daskjl.operations.trials.sample import Census
from daskjl.operations.trials.trial import Measures


def summarise(method: str, k: int, trials: list[Measures], eps: float, census: Census) -> Setting:
    statistics: dict[str, Any] = {}
    for measure in MEASURES:
        values = [value for trial in trials if (value := trial.get(measure.key)) is not None]
        spread = np.std(values, ddof=1) if len(values) > 1 else 0.0
        statistics[f"{measure.key}_mean"] = rounded(np.mean(values)) if values else None
        statistics[f"{measure.key}_std"] = rounded(spread) if values else None
    return Setting(
        method=method,
        k=k,
        trials=len(trials),
        trials_clean=sum(trial["violation_rate"] == 0 for trial in trials),
        violation_rate_theory=violation_probability(k, eps) * (1 - census.zero_pairs / census.pairs),
        worst_theory=_even_odds_worst(k, census.distinct_rows),
        **statistics,
    )


def _even_odds_worst(k: int, distinct_rows: int) -> float | None:
    """The distortion at which the union bound over all pairs comes to one half."""
    pairs = distinct_rows * (distinct_rows - 1) // 2
    return float(brentq(lambda eps: pairs * violation_probability(k, eps) - 0.5, 0, 1000)) if pairs else None
