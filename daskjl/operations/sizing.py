"""From eps to k, with the refusals and warnings that `plan` and `project` share."""

import math
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from numpy.typing import DTypeLike

from daskjl.checks import MAX_K, MAX_ROWS, fraction, whole_number
from daskjl.choices import Bound
from daskjl.distortion.bounds import checked_bound, min_dim, supported_eps
from daskjl.errors import InputError, warn
from daskjl.sources.source import Source
from daskjl.spelling import option
from daskjl.transforms import isometry
from daskjl.transforms.codes import MOST_BITS, Codes
from daskjl.transforms.inputs import result_dtype


@dataclass(frozen=True)
class Sizing:
    k: int | None
    """None if eps sizes the target, or the data does."""

    eps: float | None
    bound: Bound
    delta: float | None
    expected_rows: int
    bits: int | None = None

    @classmethod
    def checked(
        cls,
        method: str,
        k: int | None,
        eps: float | None,
        bound: str,
        delta: float | None,
        expected_rows: int | None,
        bits: int | None = None,
    ) -> "Sizing":
        return cls(
            None if k is None else whole_number("k", k, 1, MAX_K),
            None if eps is None else fraction("eps", eps),
            checked_bound(cast(Bound, str(bound)), method),
            None if delta is None else fraction("delta", delta),
            0 if expected_rows is None else whole_number("expected_rows", expected_rows, 1, MAX_ROWS),
            None if bits is None else whole_number("bits", bits, 1, MOST_BITS),
        )

    def points(self, rows: int) -> int:
        return max(rows, self.expected_rows, 2)

    def needed_k(self, rows: int, d: int, eps: float) -> int:
        return min_dim(self.points(rows), eps, bound=self.bound, delta=self.delta, d=d)

    def least_eps(self, rows: int, d: int, k: int) -> float | None:
        return supported_eps(self.points(rows), k, bound=self.bound, delta=self.delta, d=d)

    def k_for(self, source: Source) -> int:
        """Refuses an eps that needs k >= d, and says what would shrink the source."""
        if self.k is not None:
            return self.k
        if self.eps is None and self.bits is not None:
            return source.columns
        if self.eps is None:
            ways = f"{option('eps')} or {option('k')}, or {option('bits')} to keep every column"
            raise InputError(f"Say how large the target should be: give {ways}.")
        rows, d = self.points(source.rows), source.columns
        if (k := self.needed_k(rows, d, self.eps)) < d:
            return k
        if (least := self.least_eps(rows, d, d - 1) if d > 1 else None) is None:
            cure = f"No eps shrinks data this narrow under this bound; give {option('k')} to choose the size yourself."
        else:
            text = eps_text(least)
            text = repr(least) if float(text) >= 1 or self.needed_k(rows, d, float(text)) >= d else text
            cure = f"The smallest eps that would shrink it is {text}; or give {option('k')}."
        if self.bound != "beta" and (fewer := min_dim(rows, self.eps, bound="beta", d=d)) < d:
            cure += f" {option('method', 'rotation')} with {option('bound', 'beta')} needs only k = {fewer}."
        if self.bits:
            cure += f" {option('k', d)} with {option('method', 'rotation')} distorts only by rounding to the bits."
        elif rows < d and rows <= isometry.MAX_ROWS:
            cure += f" {option('method', 'isometry')} needs at most {rows} columns and distorts nothing."
        raise InputError(
            f"eps {self.eps:g} needs k = {k} for {rows} rows, but the source has only d = {d} columns. {cure}"
        )

    def warn_unless_smaller(self, source: Source, dtype: np.dtype[Any]) -> None:
        """Warn of a k that is not below d, unless bits or a narrower type make the target smaller all the same."""
        k, d = self.k, source.columns
        if k is not None and k >= d and source.rows * row_bytes(k, dtype, self.bits) >= source.nbytes:
            warn(f"k = {k} is not below the source's d = {d} columns, so nothing is shrunk.")


def target_dtype(source: np.dtype[Any], dtype: DTypeLike | None, bits: int | None) -> np.dtype[Any]:
    """The type of the target's rows as they are read."""
    found = result_dtype(source, np.float32 if bits and dtype is None else dtype)
    if bits and found != np.float32:
        raise InputError(f"A target with {option('bits')} is read as float32. Leave {option('dtype')} out.")
    return found


def row_bytes(k: int, dtype: np.dtype[Any], bits: int | None) -> int:
    return k * dtype.itemsize if bits is None else Codes(k, bits).row_bytes


def eps_text(eps: float) -> str:
    """Rounded up, so that the figure shown really is supported."""
    scale = 10 ** (2 - math.floor(math.log10(eps)))
    return f"{math.ceil(eps * scale - 1e-6) / scale:g}"
