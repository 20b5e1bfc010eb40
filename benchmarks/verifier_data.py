"""Kinds of data on which the verifier is measured and tested."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from daskjl.arrays import Dense


def isotropic(random: Generator, n: int, d: int) -> Dense:
    return random.standard_normal((n, d))


def low_rank(random: Generator, n: int, d: int) -> Dense:
    return random.standard_normal((n, 10)) @ random.standard_normal((10, d))


def power_law(random: Generator, n: int, d: int) -> Dense:
    return random.standard_normal((n, d)) / np.arange(1, d + 1) ** 0.7


def counts(random: Generator, n: int, d: int) -> Dense:
    return random.poisson(random.lognormal(0, 1, (n, 1)) * 20 / np.arange(1, d + 1))


def tight_clusters(random: Generator, n: int, d: int) -> Dense:
    return random.standard_normal((20, d))[random.integers(20, size=n)] + 0.05 * random.standard_normal((n, d))


def sorted_clusters(random: Generator, n: int, d: int) -> Dense:
    """Of unequal size and spread, one after another."""
    cluster = np.sort(random.choice(40, n, p=random.dirichlet(np.ones(40))))
    spread = random.uniform(0.02, 0.5, (40, 1))
    return random.standard_normal((40, d))[cluster] + spread[cluster] * random.standard_normal((n, d))


def near_duplicates(random: Generator, n: int, d: int) -> Dense:
    """Five pairs of rows are so close that float32 rounding of the target distorts them."""
    rows = random.standard_normal((n, d))
    copies, originals = random.choice(n, (2, 5), replace=False)
    rows[copies] = rows[originals] + 3e-8 * random.standard_normal((5, d))
    return rows


def random_walk(random: Generator, n: int, d: int) -> Dense:
    return random.standard_normal((n, d)).cumsum(axis=0)


def seasons(random: Generator, n: int, d: int) -> Dense:
    """A time series that comes back near itself, with noise."""
    phases = 2 * np.pi * np.arange(n)[:, None] / 365.25 * [1, 1, 2, 2] + [0, np.pi / 2, 0, np.pi / 2]
    return np.sin(phases) @ random.standard_normal((4, d)) + 0.1 * random.standard_normal((n, d))


def noisy_plane(random: Generator, n: int, d: int) -> Dense:
    return random.standard_normal((n, 3)) @ random.standard_normal((3, d)) + 0.1 * random.standard_normal((n, d))


def curved_sheet(random: Generator, n: int, d: int) -> Dense:
    return np.cos(random.uniform(size=(n, 3)) @ random.normal(0, 4, (3, d)) + random.uniform(0, 7, d))


def many_clusters(random: Generator, n: int, d: int) -> Dense:
    """Their sizes follow Zipf's law, and their centres lie in few dimensions."""
    weights = 1 / np.arange(1, 501)
    centres = random.standard_normal((500, 12)) @ random.standard_normal((12, d))
    return centres[random.choice(500, n, p=weights / weights.sum())] + 0.3 * random.standard_normal((n, d))


def heavy_tails(random: Generator, n: int, d: int) -> Dense:
    return random.standard_t(2, (n, d)) * random.lognormal(0, 1, (n, 1))


def binary(random: Generator, n: int, d: int) -> Dense:
    return random.uniform(size=(n, d)) < 0.5 / np.arange(1, d + 1) ** 0.6


FAMILIES: dict[str, Callable[[Generator, int, int], Dense]] = {
    family.__name__.replace("_", " "): family
    for family in (
        *(isotropic, low_rank, power_law, counts, tight_clusters, sorted_clusters, near_duplicates),
        *(random_walk, seasons, noisy_plane, curved_sheet, many_clusters, heavy_tails, binary),
    )
}


def draw(family: str, n: int, d: int) -> Dense:
    return FAMILIES[family](np.random.default_rng(0), n, d).astype(np.float32)


def gaussian_image(rows: Dense, k: int, seed: int) -> Dense:
    """Made without daskjl, and rounded to float32 once."""
    matrix = np.random.default_rng([seed, k]).standard_normal((rows.shape[1], k)) / np.sqrt(k)
    return np.asarray(rows @ matrix, np.float32)
