"""The chance that a bound fails is worked out exactly, for the graphs of violations that hide best."""

import numpy as np
import pytest
from scipy.stats import binom, hypergeom

from daskjl.distortion.rate import clean_bound, sample_bound

ROWS, SAMPLED, PICKS = 1_000_000, 3000, 2


def chance_to_pass(first, second, anchors):
    """All pairs between two sets of rows violate. It passes if one set is not sampled and no anchor's pair is drawn."""
    missed = [hypergeom.pmf(0, ROWS, size, SAMPLED) for size in (first, second, first + second)]
    draws = PICKS / anchors
    caught = first * -np.expm1(-draws * second) + second * -np.expm1(-draws * first)
    return (missed[0] + missed[1] - missed[2]) * (1 - caught / ROWS) ** anchors


@pytest.mark.parametrize("anchors", [1, 15, 1000])
def test_the_clean_bound_holds_between_any_two_sets_of_rows_and_is_nearly_reached(anchors):
    sizes = np.unique(np.geomspace(1, ROWS / 2, 80).astype(int))
    first, second = np.meshgrid(sizes, sizes)
    passing = (2 * first * second / ROWS / (ROWS - 1))[chance_to_pass(first, second, anchors) > 0.05]
    bound = clean_bound(SAMPLED, anchors, PICKS, ROWS, 0, 0.95)
    assert passing.max() <= bound < 4 * passing.max()


@pytest.mark.parametrize("share", [1e-4, 1e-3, 0.01, 0.2])
@pytest.mark.parametrize("against_all", [True, False])
def test_the_sample_bound_holds_where_violations_gather_on_few_rows(share, against_all):
    def rate(bad, rows):
        return (bad * (bad - 1) / 2 + against_all * bad * (rows - bad)) / (rows * (rows - 1) / 2)

    counts = np.arange(int(binom.ppf(0.9, SAMPLED, share)) + 1)
    fails = [sample_bound(rate(bad, SAMPLED), SAMPLED, ROWS, 0.95) < rate(share * ROWS, ROWS) for bad in counts]
    assert not fails[-1]
    assert hypergeom.pmf(counts, ROWS, round(share * ROWS), SAMPLED)[fails].sum() <= 0.05


def test_a_clean_sample_gives_six_over_its_rows():
    assert sample_bound(0, SAMPLED, ROWS, 0.95) == pytest.approx(6 / SAMPLED, rel=0.01)
    assert sample_bound(0, 1, ROWS, 0.95) == sample_bound(1, SAMPLED, ROWS, 0.5) == 1
