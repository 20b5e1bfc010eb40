"""Which projections a sweep tries."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, cast

import numpy as np

from daskjl.checks import MAX_SEED, fraction, one_of, valid_seed, whole_number
from daskjl.choices import Method
from daskjl.errors import InputError, warn
from daskjl.operations.sweep.report import BASELINES
from daskjl.operations.trials import projection_memory
from daskjl.projection import Projection
from daskjl.spelling import option
from daskjl.transforms.registry import METHODS

DEFAULT_EPS = 0.1
MAX_TRIALS = 100_000


@dataclass(frozen=True)
class Grid:
    dims: tuple[int, ...]
    methods: tuple[str, ...]
    trials: int
    seed: int
    eps: float
    options: Mapping[str, Any]
    """Each goes to the methods that have it."""

    @classmethod
    def parse(
        cls, dims: object, methods: object, trials: object, seed: object, eps: object, options: Mapping[str, Any]
    ) -> "Grid":
        sizes = [whole_number("Each k in dims", _number(k)) for k in _items("dims", dims, "500,250,100")]
        names = [_known_method(method) for method in _items("methods", methods, "srht,sparse")]
        known = {name for method in names for name in _option_names(method)}
        options = {name: value for name, value in options.items() if value is not None}
        for name in options:
            if name not in known:
                raise InputError(f"{name!r} is an option neither of sweep nor of the methods {', '.join(names)}.")
        count = whole_number("trials", trials, 1, MAX_TRIALS)
        level = DEFAULT_EPS if eps is None else fraction("eps", eps)
        return cls(tuple(dict.fromkeys(sizes)), tuple(dict.fromkeys(names)), count, valid_seed(seed), level, options)

    def below(self, d: int, notes: list[str]) -> "Grid":
        """Without any k that would not shrink `d` columns."""
        kept = tuple(k for k in self.dims if k < d)
        if not kept:
            raise InputError(f"Every k in dims is at or above the source's {d} columns. Give some below {d}.")
        if dropped := ", ".join(str(k) for k in self.dims if k >= d):
            notes.append(f"Left out k {dropped}: at or above the source's {d} columns, nothing would shrink.")
            warn(notes[-1])
        return replace(self, dims=kept)

    def settings(self) -> list[tuple[str, int]]:
        return list(product(self.methods, self.dims))

    def projections(self, d: int) -> Iterator[Projection]:
        """All trials of each random matrix in turn."""
        for first in self._firsts(d):
            for trial in range(self.trials):
                yield first.with_seed((self.seed + trial) % (MAX_SEED + 1))

    def memory(self, d: int, rows: int, dtype: str) -> int:
        return max((projection_memory(first, rows, dtype) for first in self._firsts(d)), default=0)

    def _firsts(self, d: int) -> Iterator[Projection]:
        for method, k in self.settings():
            if method not in BASELINES:
                options = {name: value for name, value in self.options.items() if name in _option_names(method)}
                yield Projection(d, k, method=cast(Method, method), seed=self.seed, **options)


def _known_method(method: object) -> str:
    """`isometry` is left to Projection, which explains why it cannot be tried."""
    return "isometry" if method == "isometry" else one_of("method", method, [*METHODS, *BASELINES])


def _option_names(method: str) -> Iterable[str]:
    return () if method in BASELINES else Projection(2, 1, method=cast(Method, method)).options


def _items(name: str, value: object, example: str) -> list[object]:
    items: list[object]
    if isinstance(value, str):
        items = re.findall(r"[^\s,;]+", value)
    elif isinstance(value, np.ndarray):
        items = value.ravel().tolist()
    else:
        items = list(value) if isinstance(value, Iterable) else [] if value is None else [value]
    if not items:
        raise InputError(f"{name} is empty. Give at least one, as in {option(name, example)}.")
    return items


def _number(item: object) -> object:
    if not isinstance(item, str):
        return item
    if re.fullmatch(r"0\d\d", item):
        raise InputError(f"dims holds {item!r}. Commas separate the values, so write 1000, not 1,000.")
    return int(item) if re.fullmatch(r"[+-]?\d{1,18}", item) else item
