"""Bounds on the share of all pairs that violate, for any data in any order. docs/internals/stream.md derives them."""

import math

import numpy as np

_STEPS = 240
_STRENGTHS = (1.0, 2.5, 6.0)


def sample_bound(rate: float, sampled: int, rows: int, confidence: float) -> float:
    """From the `rate` among all pairs of `sampled` rows, which were drawn uniformly from `rows`."""
    if sampled < 2:
        return 1.0
    seen, allowed = rate * (rows - 1) / rows, -math.log1p(-confidence) / (sampled // 2)
    low, high = seen, 1.0
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if middle < 1 and _divergence(seen, middle) < allowed else (low, middle)
    return min(high * rows / (rows - 1), 1.0)


def clean_bound(sampled: int, anchors: int, picks: int, rows: int, skipped: int, confidence: float) -> float:
    """If no sampled pair violates, and none of the `picks` that each of `rows` makes among the `anchors`.

    Each cell of a grid is a share of heavy rows and a density of violations among them. Its chance to pass is taken at
    its lower corner and its rate at the upper, so the grid's coarseness only loosens the bound.
    """
    if sampled < 2 or not anchors:
        return 1.0
    edges = np.append(0, np.geomspace(1e-10, 1, _STEPS))
    shares = np.append(0, np.geomspace(1e-3 / anchors, 1, _STEPS))
    heavy, density = shares[:-1, None], edges[:-1]
    root = np.sqrt(1 - density)
    # The mean of (1 - density) ** (K // 2) for a binomial K, from its even and odd terms.
    plus, minus = (1 - heavy + heavy * root) ** sampled, (1 - heavy - heavy * root) ** sampled
    sample_passes = (plus + minus + (plus - minus) / root) / 2
    with np.errstate(divide="ignore", over="ignore"):
        loss_allowed = np.maximum(1 - ((1 - confidence) / sample_passes) ** (1 / anchors), -1)
    bounds = []
    for strength in _STRENGTHS:
        light_loss = loss_allowed / -math.expm1(-strength) - heavy
        rates = edges[1:] * shares[1:, None] ** 2 + 2 * light_loss * strength * anchors / (picks * rows)
        bounds.append(rates[light_loss >= 0].max())
    kept = rows - skipped
    return min(float(min(bounds)) * rows**2 / (kept * (kept - 1)), 1.0)


def _divergence(seen: float, rate: float) -> float:
    """Kullback and Leibler's, between two coins."""
    return (seen * math.log(seen / rate) if seen else 0) + (1 - seen) * (math.log1p(-seen) - math.log1p(-rate))
