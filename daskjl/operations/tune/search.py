"""Which k, and how many bits, to try next."""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

# Aim at a k that this share of seeds would pass: first to be sure of a result, then to be lucky.
SAFE_SHARE = 0.7
LUCKY_SHARE = 0.1

# Older estimates come from further away, where the square root law fits less well.
RECENT = 16

# The search for a recall starts here, and stops narrowing k when the bytes are known to within this share.
FIRST_BITS = 4
FIRST_K = 1024
BYTES_TOLERANCE = 0.02


@dataclass(frozen=True)
class Try:
    k: int
    seed: int
    worst: float | None
    """The worst distortion; None in a search for a recall."""

    held: bool
    bits: int | None = None
    recall: float | None = None


def next_k(
    tries: Sequence[Try], eps: float, first: int, least: int, most: int, left: int, lossless: float
) -> int | None:
    """A k from `least` to `most`, with `left` rounds to go; None if there is no point in going on.

    Every try, failed or not, estimates the k that its seed would have needed.
    Bisection would trust a single failure, although the next seed may well pass at the same k.
    """
    if not tries:
        return first
    needed = [_needed_k(attempt, eps, lossless) for attempt in tries[-RECENT:]]
    best = min((attempt.k for attempt in tries if attempt.held), default=None)
    if best is None:
        largest = max(attempt.k for attempt in tries)
        at_most = [attempt.worst or 0 for attempt in tries if attempt.k == most]
        if len(at_most) >= 4 and min(at_most) > 2 * eps:
            return None
        # The last round goes to the largest k, so that "no k below d" is never said without trying it.
        return most if left == 1 else min(max(math.ceil(np.quantile(needed, SAFE_SHARE)), largest * 5 // 4 + 1), most)
    if best == least:
        return None
    # Among few pairs, luck varies widely. Steps that keep failing are halved.
    failed = {attempt.k for attempt in tries[-RECENT:] if not attempt.held and attempt.k < best}
    aim = min(int(np.quantile(needed, max(LUCKY_SHARE, 1 / (left + 1)))), best * 49 // 50)
    if failed and aim < (nearest := max(failed)) and nearest < 0.8 * best:
        aim = (nearest + best) // 2
    return max(min(aim, best - 1), least)


def _needed_k(attempt: Try, eps: float, lossless: float) -> float:
    """The squared distortion falls about as 1/k - 1/lossless. That is d for a rotation, and else infinite."""
    if attempt.k >= lossless:
        return attempt.k
    plain = min(attempt.k * ((attempt.worst or 0) / eps) ** 2, 1e30)
    return plain / (1 + (plain - attempt.k) / lossless)


@dataclass(frozen=True)
class RecallSearch:
    """Looks for the fewest bytes that reach the recall `wanted`, with a k from `least` to `most`."""

    wanted: float
    least: int
    most: int
    row_bytes: Callable[[int, int | None], int]

    def best(self, tries: Sequence[Try]) -> Try | None:
        held = (attempt for attempt in tries if attempt.held)
        return min(held, key=lambda attempt: self.row_bytes(attempt.k, attempt.bits), default=None)

    def next_try(self, tries: Sequence[Try], widths: Sequence[int | None]) -> tuple[int, int | None] | None:
        """A k and one of `widths`, which are rising numbers of bits, or None for floats. None if the search has ended.

        For one recall, the bytes first fall and then rise with the bits. So the search settles k for one number of
        bits, and goes on to the numbers beside the best so far. While nothing has held, it goes up.
        """
        first = widths.index(FIRST_BITS) if FIRST_BITS in widths else 0
        if (best := self.best(tries)) is None:
            order = widths[first:]
        else:
            at = widths.index(best.bits)
            order = [best.bits, *widths[max(at - 1, 0) : at], *widths[at + 1 : at + 2]]
        return next(((k, bits) for bits in order if (k := self._next_k(tries, bits, best))), None)

    def _next_k(self, tries: Sequence[Try], bits: int | None, best: Try | None) -> int | None:
        own = [attempt for attempt in tries if attempt.bits == bits]
        top = self.most
        if best is not None:
            budget = (1 - BYTES_TOLERANCE) * self.row_bytes(best.k, best.bits)
            top = bisect_right(range(1, top + 1), budget, key=lambda k: self.row_bytes(k, bits))
        below = max((attempt for attempt in own if not attempt.held), key=lambda attempt: attempt.k, default=None)
        bottom = self.least if below is None else below.k + 1
        if bottom > top:
            return None
        if best is not None and best.bits != bits:
            return top
        known = [attempt for attempt in (below, best) if attempt is not None]
        return min(max(self._estimate(known) if known else FIRST_K, bottom), top)

    def _estimate(self, known: list[Try]) -> int:
        """The k that should just reach the recall, from the nearest try on one side of it or on both.

        The odds of finding a neighbour grow about as the square root of k / (d - k). Both are taken as logarithms.
        """
        places = [_log_odds(attempt.k, self.most + 1) for attempt in known]
        gaps = [_log_odds(min(max(each.recall or 0, 1e-3), 0.9999)) - _log_odds(self.wanted) for each in known]
        if len(known) == 2:
            share = gaps[0] / (gaps[0] - gaps[1]) if gaps[0] < gaps[1] else 0.5
            place = places[0] + min(max(share, 0.2), 0.8) * (places[1] - places[0])
        else:
            # Overshooting a little brings a try on the other side.
            place = places[0] - 2.5 * gaps[0] + (-0.3 if known[0].held else 0.3)
        return round((self.most + 1) / (1 + math.exp(-place)))


def _log_odds(part: float, whole: float = 1) -> float:
    return math.log(part / (whole - part))
