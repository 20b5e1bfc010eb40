"""Times and sizes as people type them."""

import pytest

from daskjl import InputError
from daskjl.checks import duration, size
from daskjl.execution.settings import ClusterSettings


@pytest.mark.parametrize(
    ("text", "seconds"),
    [(90, 90), (1e-9, 1e-9), (" 90 ", 90), ("1h 30min", 5400), ("1.5 Hours", 5400), ("01:30:00", 5400), ("2d", 172800)],
)
def test_times(text, seconds):
    assert duration("deadline", text) == seconds


@pytest.mark.parametrize("text", ["1h30", "1 h 30", "2d12", "1m30", "1:30", "1 30", "1 30m", "1h30h", "1:2:3:4"])
def test_an_ambiguous_time_is_refused(text):
    with pytest.raises(InputError, match=f"deadline is ambiguous: '{text}'"):
        duration("deadline", text)


@pytest.mark.parametrize("value", ["", "h", "1,5h", "500ms", "1 month", "-5m", 0, -1, True, float("inf"), float("nan")])
def test_what_is_no_time_is_refused(value):
    with pytest.raises(InputError, match="deadline must be a time above 0"):
        duration("deadline", value)


@pytest.mark.parametrize(
    ("text", "count"),
    [("4GB", 4 * 10**9), ("4g", 4 * 10**9), (" 512 MiB", 2**29), (".5GB", 5 * 10**8), (2e9, 2 * 10**9), ("1e9", 10**9)],
)
def test_sizes(text, count):
    assert size("memory", text) == count


@pytest.mark.parametrize("value", ["GB", "1 5GB", "1,5GB", "1GB500", "1G 500M", "4 G B", "4096", "4Gbit", "-4GB", True])
def test_an_ambiguous_size_is_refused(value):
    with pytest.raises(InputError, match="one number and its unit"):
        size("memory", value)


@pytest.mark.parametrize(
    ("text", "for_sbatch"),
    [("01:30:00", "01:30:00"), ("2-12", "2-12"), ("2-12:30", "2-12:30"), ("90", "90"), ("1h30m", "90"), ("61s", "2")],
)
def test_walltimes(text, for_sbatch):
    assert ClusterSettings("slurm", walltime=text).slurm_walltime == for_sbatch
