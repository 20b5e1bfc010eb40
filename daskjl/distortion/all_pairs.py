"""Every pair of two sets of rows: by matrix products first, then by differences wherever rounding could matter."""

import hashlib

import numpy as np

from daskjl.arrays import Block, Dense
from daskjl.distortion.differences import LEAST_DISTANCE, add_distances
from daskjl.distortion.gram import Gram
from daskjl.distortion.rows import HeldRows, Rows, side_by_side
from daskjl.distortion.tally import Criteria, floor_of_worst

TOLERANCE = 1e-8
"""No distance is further than this from the truth, relatively."""


def squared_distances(rows: Block) -> Dense:
    """Of all pairs, in float64 and in the order of SciPy's `pdist`. Exactly 0 for equal rows, else within TOLERANCE."""
    held = HeldRows(rows)
    return Distances(held, held).values


class Grid:
    """Numbers the pairs of two sets row by row; those of one set with itself as SciPy's `pdist` does."""

    def __init__(self, left: int, right: int | None) -> None:
        self._left, self._right = left, right

    def flatten(self, matrix: Dense) -> Dense:
        if self._right is not None:
            return matrix.ravel()
        return np.concatenate([row[position + 1 :] for position, row in enumerate(matrix)])

    def number(self, i: Dense, j: Dense) -> Dense:
        """Of the pairs with these positions in the two sets."""
        numbers: Dense = i * (2 * self._left - i - 1) // 2 + j - i - 1 if self._right is None else i * self._right + j
        return numbers

    def __call__(self, pairs: Dense) -> tuple[Dense, Dense]:
        """Each pair's position in the left set and in the right."""
        if self._right is not None:
            return np.divmod(pairs, self._right)
        rows = np.arange(self._left)
        firsts = rows * (2 * self._left - rows - 1) // 2
        i = np.searchsorted(firsts, pairs, side="right") - 1
        return i, pairs - firsts[i] + i + 1


class Distances:
    """Squared distances in the order of `grid`, each within `error` of the truth, relatively."""

    def __init__(self, left: Rows, right: Rows) -> None:
        self._left, self._right = left, right
        self.grid = Grid(left.count, None if right is left else right.count)
        with np.errstate(all="ignore"):
            gram = Gram(left, right)
            self.values = self.grid.flatten(gram.distances)
            self.error = float((gram.left_error.max() + gram.right_error.max()) / self.values.min(initial=np.inf))
            if 0 <= self.error <= TOLERANCE:
                return
            errors = self.grid.flatten(np.add.outer(gram.left_error, gram.right_error))
            errors /= self.values
            doubtful = np.flatnonzero(~((errors > 0) & (errors <= TOLERANCE)))
        errors[doubtful] = 0
        self.error = float(errors.max(initial=0))
        self.recompute(doubtful)

    def recompute(self, pairs: Dense) -> None:
        if not len(pairs):
            return
        i, j = self.grid(pairs)
        totals = np.zeros(len(pairs))
        for left, right in side_by_side(self._left, self._right):
            # Many copies of one row make very many pairs: telling them by their digests is far quicker.
            if len(pairs) > 4 * (left.shape[0] + right.shape[0]):
                known: dict[bytes, int] = {}
                unequal = np.flatnonzero(_labels(left, i, known) != _labels(right, j, known))
                sums = totals[unequal]
                add_distances(sums, left, right, i[unequal], j[unequal])
                totals[unequal] = sums
            else:
                add_distances(totals, left, right, i, j)
        self.values[pairs] = totals


def settle(before: Distances, after: Distances, criteria: Criteria, floor: float) -> Dense:
    """Recompute each pair that rounding could carry across `eps` or into the worst, which lie above `floor`.

    Returns the pairs that may matter to a count or a list. All others are proven harmless.
    """
    eps, distortion = criteria.eps or np.inf, criteria.distortions(before.values, after.values)
    error = 2 * (before.error + after.error) + 4 * np.finfo(np.float64).eps

    def less_margins(level: float, margins: int) -> float:
        return float(level * (1 - margins * error) - margins * error)

    floor = less_margins(floor_of_worst(distortion, floor), 2)
    is_ordinary = (before.values >= LEAST_DISTANCE) & (before.values < np.inf)
    notable = np.flatnonzero(~((distortion < min(floor, less_margins(eps, 1))) & is_ordinary))
    distortion = distortion[notable]
    is_near_eps = (distortion >= less_margins(eps, 1)) & (distortion <= less_margins(eps, -1))
    pairs = notable[(distortion >= floor) | is_near_eps]
    # A distance of 0 is exact already, and so is the ratio that it gives.
    either_or_both = np.logical_or if criteria.min_distance else np.logical_and
    pairs = pairs[either_or_both(before.values[pairs] > 0, after.values[pairs] > 0)]
    before.recompute(pairs)
    after.recompute(pairs)
    return notable


def _labels(block: Block, rows: Dense, known: dict[bytes, int]) -> Dense:
    """A number for each of `rows`, the same for rows with the same bytes."""
    labels = np.zeros(block.shape[0], np.int32)
    for row in np.flatnonzero(np.bincount(rows)):
        if isinstance(block, np.ndarray):
            content = block[row].tobytes()
        else:
            entries = slice(block.indptr[row], block.indptr[row + 1])
            content = block.indices[entries].astype(np.int64).tobytes() + block.data[entries].tobytes()
        labels[row] = known.setdefault(hashlib.sha256(content).digest(), len(known))
    return labels[rows]
