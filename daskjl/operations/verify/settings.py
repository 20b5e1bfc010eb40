"""What to check, and the mode and budget that follow for given data. Nothing here depends on the cluster."""

import math
import numbers
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, get_args

import numpy as np

from daskjl.checks import fraction, one_of, valid_seed, whole_number
from daskjl.choices import Metric, Mode, PathLike
from daskjl.distortion.sampling import LEAST_PAIRS
from daskjl.distortion.screen import instructions
from daskjl.distortion.tally import Criteria
from daskjl.errors import InputError
from daskjl.operations.verify.comparison import values_per_row
from daskjl.sources.source import Source
from daskjl.spelling import option
from daskjl.storage import files
from daskjl.storage.location import Location
from daskjl.targets.guard import lies_in
from daskjl.transforms.codes import Codes

MODES = get_args(Mode)

SAMPLE_PAIRS = 1_000_000
SEARCH_PAIRS_PER_ROW = 64
LEAST_PAIRS_PER_ROW = 8
_MOST_NEIGHBOURS = 1000
_USUAL_NEIGHBOURS = 10

UNIT_ROWS = 256
"""A stream pairs all rows within a unit of this many, if its budget allows."""

SAMPLE_PER_ROOT = 3
"""A stream's sample has this many rows for each square root of the rows that take part."""

# `auto` certifies where that is expected to take one core at most this long.
_AUTO_SECONDS = 35
# `exact` reads more than once what the workers cannot hold, and a lazy source is then computed again.
_MOST_LAZY_BYTES = 10**9
_MOST_ROWS_WITH_WHOLE_HISTOGRAMS = 20_000

# Up to here a search takes a few seconds for its four passes, and some 15 MB on the client.
_MOST_SEARCHED_ROWS = 50_000
_MOST_SEARCHED_VALUES = 2**24


class Costs(NamedTuple):
    """Typical seconds on one core with AVX2. They are constants, so that every cluster chooses the same mode."""

    values: int
    """Those of one row, in source and target together."""

    by_products: float
    by_codes: float
    """For one pair: by float64 products, and by the engine where it need not fill histograms."""

    reading: float
    """For both arrays, once."""

    is_costly_to_repeat: bool

    @classmethod
    def of(cls, source: Source, k: int) -> "Costs":
        values = values_per_row(source) + k
        by_products = 3e-8 + 6e-11 * (values + source.sparse * values_per_row(source))
        # A map that drops no column hardly distorts, and then the codes cannot tell the worst pairs from the rest.
        by_codes = by_products if k >= source.columns else 5e-10 + 1e-11 * (source.columns + k)
        if source.sparse and values_per_row(source) < 0.04 * source.columns:
            by_codes = by_products
        return cls(
            values,
            by_products,
            by_codes,
            2e-9 * (source.nbytes + 4 * k * source.rows),
            source.is_computed,
        )

    def on_this_cpu(self) -> "Costs":
        """For forecasts and the size of tasks, on which no result depends."""
        if (kind := instructions()) is None:
            return self._replace(by_codes=self.by_products)
        # Wider registers and VNNI each gain about this much.
        speedup = 1.7 ** ((kind.lanes == 16) + kind.vnni)
        return self if self.by_codes == self.by_products else self._replace(by_codes=self.by_codes / speedup)

    def per_pair(self, whole_histograms: bool) -> float:
        return self.by_products if whole_histograms else min(self.by_codes, self.by_products)


@dataclass(frozen=True)
class VerifySettings:
    eps: float | None = None
    mode: str = "auto"
    pairs: int | None = None
    confidence: float = 0.95
    seed: int = 0
    cache: PathLike | Location | None = None
    neighbours: int | None = None
    min_distance: float | None = None
    metric: str = "euclidean"

    def __post_init__(self) -> None:
        checked = {
            "eps": None if self.eps is None else fraction("eps", self.eps),
            "mode": one_of("mode", self.mode, MODES),
            "pairs": None if self.pairs is None else whole_number("pairs", self.pairs),
            "confidence": fraction("confidence", self.confidence),
            "seed": valid_seed(self.seed),
            "neighbours": None if self.neighbours is None else whole_number("neighbours", self.neighbours),
            "min_distance": None if self.min_distance is None else _distance(self.min_distance),
            "metric": one_of("metric", self.metric, get_args(Metric)),
        }
        if self.metric == "inner" and self.neighbours is None:
            checked["neighbours"] = _USUAL_NEIGHBOURS
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if (self.neighbours or 0) > _MOST_NEIGHBOURS:
            raise InputError(f"{option('neighbours')} must be at most {_MOST_NEIGHBOURS}, not {self.neighbours}.")
        if not isinstance(self.cache, str | os.PathLike | Location | None):
            raise InputError(f"{option('cache')} must be the path or URL of a folder, not {self.cache!r}.")

    def located(
        self, source: Source, targets: Iterable[Location], storage_options: Mapping[str, Any] | None
    ) -> "VerifySettings":
        """With the cache as a Location, unless that is no place for one."""
        if self.cache is None or isinstance(self.cache, Location):
            return self
        cache, cure = Location.parse(self.cache, storage_options), f"Give {option('cache')} a folder of its own."
        for target in targets:
            if lies_in(cache, target):
                raise InputError(
                    f"The cache {cache} lies inside the target {target}. It holds source rows, which must not "
                    f"travel with the target. {cure}"
                )
        for place in source.reads_from():
            if lies_in(cache, place):
                raise InputError(f"The cache {cache} lies inside the source {place}, which it would change. {cure}")
        if cache.is_web or (cache.is_local and any(map(files.is_file, [cache, *cache.ancestors]))):
            raise InputError(f"The cache {cache} is no folder that can be written. {cure}")
        return replace(self, cache=cache)

    def criteria(self, dtype: np.dtype[Any], k: int, codes: Codes | None) -> Criteria:
        return Criteria.of(self.eps, dtype, k, self.min_distance, codes.bits if codes else None)

    def to_record(self) -> dict[str, Any]:
        """What a target keeps beside its verification. Where the cache lies is not for those who get the target."""
        return {**vars(self), "cache": self.cache is not None}

    def matches(self, recorded: object) -> bool:
        """Whether `to_record` of any version means these settings. A key that it lacks had its default."""
        if not isinstance(recorded, Mapping):
            return False
        defaults, wanted = VerifySettings().to_record(), self.to_record()
        if self.cache is None:  # a new cache must be filled, but one that is given up changes nothing
            del wanted["cache"]
        return all(recorded.get(name, defaults[name]) == value for name, value in wanted.items())

    def check_budget(self, rows: int) -> None:
        least = _least_pairs(self.mode, rows)
        if self.pairs is not None and self.pairs < least:
            other = f", or use {option('mode', 'sample')}" if self.pairs >= LEAST_PAIRS else ""
            raise InputError(
                f"A budget of {self.pairs} pairs is too small for mode {self.mode} on {rows} rows. "
                f"The least that would do is {option('pairs', least)}{other}."
            )

    def stream_budget(self, source: Source, k: int) -> int | None:
        """The pairs that a stream may check, on a dense target of k columns; None if no stream would run."""
        mode, budget = self.resolve(source.rows, Costs.of(source, k))
        return budget if mode == "stream" and budget < pair_count(source.rows) else None

    def wants_whole_histograms(self, rows: int, costs: Costs) -> bool:
        """Whether `exact` measures every pair for the histograms, which is far slower than to prove it harmless."""
        is_quick = pair_count(rows) * costs.by_products <= _AUTO_SECONDS
        return rows <= _MOST_ROWS_WITH_WHOLE_HISTOGRAMS and (is_quick or self.mode != "auto" or self.pairs is not None)

    def exact_seconds(self, rows: int, costs: Costs, slots: int) -> float:
        """An estimate for `mode="exact"` on that many cores."""
        per_pair = costs.on_this_cpu().per_pair(rows <= _MOST_ROWS_WITH_WHOLE_HISTOGRAMS)
        return (pair_count(rows) * per_pair + costs.reading) / slots

    def resolve(self, rows: int, costs: Costs) -> tuple[str, int]:
        """The mode and the budget of pairs."""
        total = pair_count(rows)
        # Narrow rows are cheap, so they get more.
        search_pairs = max(SEARCH_PAIRS_PER_ROW * rows, min(2**31 // costs.values, 2 * SAMPLE_PAIRS))
        mode = self.mode
        if mode == "auto":
            is_cheap = total <= 4 * search_pairs or total * costs.per_pair(False) <= _AUTO_SECONDS
            if costs.is_costly_to_repeat and 4 * rows * costs.values > _MOST_LAZY_BYTES:
                is_cheap = False
            if is_cheap if self.pairs is None else self.pairs >= total:
                mode = "exact"
            elif (self.pairs or total) < _least_pairs("stream", rows):
                mode = "sample"
            else:
                is_small = rows <= _MOST_SEARCHED_ROWS and rows * costs.values <= _MOST_SEARCHED_VALUES
                mode = "search" if is_small and self.cache is None and not costs.is_costly_to_repeat else "stream"
        meeting = pair_count(usual_witnesses(rows, costs.values) + SAMPLE_PER_ROOT * math.isqrt(rows))
        # A stream stays well short of all pairs, or it would be a slower way to check them.
        stream_pairs = max(min(rows * (UNIT_ROWS // 2 + 2) + meeting, total // 5), 200 * rows)
        default = {"exact": total, "search": search_pairs, "stream": stream_pairs, "sample": SAMPLE_PAIRS}[mode]
        return mode, min(self.pairs or default, total)


def usual_witnesses(rows: int, values: int) -> int:
    """16 √n, or down to 12 √n where that would copy over a twelfth of the rows. More if they meet in 0.2 s."""
    root = math.sqrt(rows)
    return int(max(min(16 * root, rows / 12), 12 * root, math.sqrt(4e10 / (values + 50))))


def _distance(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 1e-150 <= float(value) <= 1e150:
        raise InputError(f"{option('min_distance')} must be a distance above 0, from 1e-150 to 1e150, not {value!r}.")
    return float(value)


def pair_count(rows: int) -> int:
    return rows * (rows - 1) // 2


def _least_pairs(mode: str, rows: int) -> int:
    total, guided = pair_count(rows), LEAST_PAIRS_PER_ROW * rows
    return min({"exact": total, "search": guided, "stream": guided}.get(mode, LEAST_PAIRS), total)
