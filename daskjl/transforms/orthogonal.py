"""A uniformly random subspace: the Q of a Gaussian matrix G = Q U, applied as (x G) U⁻¹ so that Q is never held."""

import math
from typing import Any

import numpy as np

from daskjl.arrays import Dense, Sparse
from daskjl.errors import InputError
from daskjl.transforms.base import SEGMENT, Accumulator, Transform
from daskjl.transforms.buffers import cached_table
from daskjl.transforms.independent import Gaussian, ProductAccumulator
from daskjl.transforms.kernels.philox import Stream
from daskjl.transforms.kernels.product import DEPTH, add_product, product

MAX_K = 2**15


class _Basis(Gaussian):
    stream = Stream.ORTHOGONAL


class Orthogonal(Transform):
    segment = SEGMENT
    efficient_rows = Gaussian.efficient_rows

    def __init__(self, d: int, k: int, seed: int) -> None:
        super().__init__(d, k, seed)
        if k > d:
            raise InputError(f"'orthogonal' needs k <= d, but k is {k} and d is {d}. Lower k, or use 'gaussian'.")
        if k > MAX_K:
            raise InputError(f"'orthogonal' holds a k x k matrix, so k is limited to {MAX_K}, not {k}. Use 'srht'.")
        self.basis = _Basis(d, k, seed)
        # Only a nearly square G can be badly conditioned.
        self._nearly_square = d < 2 * k + 16

    def accumulator(self, rows: int, dtype: np.dtype[Any], first_column: int = 0) -> Accumulator:
        return _OrthogonalAccumulator(self, rows, dtype, first_column)

    def apply_sparse(self, rows: Sparse, dtype: np.dtype[Any]) -> Dense:
        return self.straighten(self.basis.apply_sparse(rows, self.working_dtype(dtype)), dtype)

    def matrix(self, start: int, stop: int) -> Dense:
        return self.straighten(self.basis.matrix(start, stop), np.dtype(np.float64))

    def apply_transposed(self, projected: Dense) -> Dense:
        return self.basis.apply_transposed(projected @ self._factor().T)

    def memory(self, rows: int, dtype: np.dtype[Any]) -> int:
        factoring = 8 * self.k * ((4 if self._nearly_square else 2) * self.k + 4 * DEPTH)
        return self.basis.memory(rows, self.working_dtype(dtype)) + rows * (16 * self.k + 8 * DEPTH) + factoring

    def sparse_cost(self, nonzeros: float) -> float:
        return self.basis.sparse_cost(nonzeros) + 0.04 * self.k**2

    def working_dtype(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        return np.dtype(np.float64 if self._nearly_square else dtype)

    def straighten(self, rows: Dense, dtype: np.dtype[Any]) -> Dense:
        """From x G to x R."""
        out = np.zeros(rows.shape)
        with np.errstate(all="ignore"):
            add_product(out, rows, self._factor())
            return out.astype(dtype, copy=False)

    def _factor(self) -> Dense:
        return cached_table((Stream.ORTHOGONAL, self.d, self.k, self.seed), self._build_factor)

    def _build_factor(self) -> Dense:
        """U⁻¹ sqrt(d/k), by Cholesky QR, which is repeated where once would leave the columns askew."""
        factor = self._whitening(None)
        if self._nearly_square:
            factor = product(factor, self._whitening(factor))
        factor *= math.sqrt(self.d / self.k)
        return factor

    def _whitening(self, earlier: Dense | None) -> Dense:
        gram = np.zeros((self.k, self.k))
        for start in range(0, self.d, DEPTH):
            panel = self.basis.matrix(start, min(start + DEPTH, self.d))
            panel = panel if earlier is None else product(panel, earlier)
            add_product(gram, panel.T, panel, lower=True)
        if not _invert_cholesky(gram):
            raise InputError(f"Seed {self.seed} gives a singular {self.d} x {self.k} matrix. Choose another seed.")
        return gram


class _OrthogonalAccumulator(ProductAccumulator):
    def __init__(self, orthogonal: Orthogonal, rows: int, dtype: np.dtype[Any], first_column: int) -> None:
        super().__init__(orthogonal.basis, rows, orthogonal.working_dtype(dtype), first_column)
        self._orthogonal, self._result_dtype = orthogonal, dtype

    def _consume(self, blocks: Dense, column: int, is_first: bool, is_last: bool) -> Dense | None:
        sums = super()._consume(blocks, column, is_first, is_last)
        return None if sums is None else self._orthogonal.straighten(sums, self._result_dtype)

    def finish(self) -> Dense:
        return super().finish().astype(self._result_dtype, copy=False)


def _invert_cholesky(square: Dense) -> bool:
    """Replace the lower triangle of U'U by the whole of U⁻¹, or return False if it is not positive definite.

    LAPACK's bits would depend on its threads.
    """
    if len(square) == 1:
        if square[0, 0] <= 0:
            return False
        square[0, 0] = 1 / math.sqrt(square[0, 0])
        return True
    half = len(square) // 2
    first, above, below, last = square[:half, :half], square[:half, half:], square[half:, :half], square[half:, half:]
    if not _invert_cholesky(first):
        return False
    coupling = product(below, first)
    np.negative(coupling, out=below)
    add_product(last, below, coupling.T, lower=True)
    if not _invert_cholesky(last):
        return False
    above[:] = 0
    add_product(above, first, product(below.T, last))
    below[:] = 0
    return True
