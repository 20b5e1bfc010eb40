"""The cache: it saves work, and whatever happens to it, the report is that of a verification without one."""

import io
import json
import shutil
import subprocess
import sys

import google_crc32c
import numpy as np
import pytest
import scipy.sparse
import zarr

import daskjl
from benchmarks.verifier_data import draw, gaussian_image
from daskjl import DaskJLWarning, InputError, verify
from daskjl.execution.threads import ThreadRunner
from daskjl.operations.verify.cache import Cache, Entry
from daskjl.storage.location import Location
from tests.operations.verify.reference import SmallRunner, Truth, figures, stored

EPS = 0.6


@pytest.fixture
def source():
    return draw("isotropic", 700, 40)


@pytest.fixture
def target(source):
    return gaussian_image(source, 300, 0)


@pytest.fixture
def checked(tmp_path):
    """Verifies with the cache, and holds the report against one made without. Returns it and the pairs computed."""

    def check(source, target, eps=EPS, client=None, **options):
        totals, options = {}, {"mode": "exact", **options}
        report = verify(
            source,
            target,
            eps,
            cache=tmp_path / "cache",
            client=client,
            progress=lambda stage, done, total: totals.update({stage: total}),
            **options,
        )
        assert figures(report) == figures(verify(source, target, eps, **options))
        return report, totals.get("Checking all pairs", 0)

    return check


def entries(tmp_path):
    return sorted(file for file in (tmp_path / "cache").rglob("*") if file.is_file())


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
def test_only_new_rows_are_checked_against_all(kind, source, target, checked, client):
    old = 0
    for rows, runner in ((300, None), (300, None), (303, client), (384, SmallRunner(1_000_000)), (700, None)):
        report, pairs = checked(kind(source[:rows]), target[:rows], client=runner)
        assert (report.verdict, report.rows_reused) == ("certified", old)
        assert pairs == report.pairs_total - old * (old - 1) // 2
        old = rows


def test_a_bad_pair_of_an_old_and_a_new_row_is_found_and_goes_with_its_row(source, target, checked):
    source[699], target[699] = source[3] + 0.01, target[3]
    checked(source[:690], target[:690])
    report, _ = checked(source, target)
    assert (report.worst.i, report.worst.j, report.violations, report.rows_reused) == (3, 699, 1, 690)
    assert checked(source[:699], target[:699])[0].verdict == "certified"


@pytest.mark.parametrize("side", [0, 1])
def test_a_changed_row_costs_its_group_even_if_the_file_looks_the_same(side, source, target, checked, tmp_path):
    paths = tmp_path / "x.npy", tmp_path / "y.npy"
    for path, values in zip(paths, (source, target), strict=True):
        np.save(path, values)
    checked(*paths)
    shutil.copy2(paths[side], tmp_path / "before")
    np.load(paths[side], mmap_mode="r+")[200] *= 3
    shutil.copystat(tmp_path / "before", paths[side])
    report, pairs = checked(*paths)
    assert (report.verdict, report.rows_reused, pairs) == ("violated", 700 - 128, 128 * 572 + 128 * 127 // 2)


def test_skipped_rows_may_come_and_go(source, target, checked):
    gaps = source.copy()
    gaps[np.r_[5, 128:256], 0] = np.nan
    checked(gaps[:600], target[:600], non_finite="skip")
    assert checked(gaps, target, non_finite="skip")[0].rows_reused == 600 - 129
    assert checked(source, target, non_finite="skip")[0].rows_reused == 700 - 256


def test_an_interrupted_run_resumes(source, target, checked, tmp_path):
    def interrupt(stage, done, total):
        if stage == "Checking all pairs" and done > total / 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        verify(source, target, EPS, cache=tmp_path / "cache", client=ThreadRunner(0), progress=interrupt)
    report, pairs = checked(source, target)
    assert report.rows_reused >= 384 and 0 < pairs < report.pairs_total / 2


@pytest.mark.system
def test_a_killed_command_resumes(tmp_path):
    source = draw("isotropic", 9000, 128)
    target = gaussian_image(source, 96, 0)
    paths = [stored(tmp_path / name, values, (500, 128)) for name, values in (("x", source), ("y", target))]
    command = [sys.executable, "-m", "daskjl", "verify", *paths, "--eps=0.9", f"--cache={tmp_path / 'cache'}", "--json"]
    with subprocess.Popen([*command, "--workers=0"]) as process:
        while len(entries(tmp_path)) < 12 and process.poll() is None:
            pass
        process.kill()
    report = json.loads(subprocess.run(command, capture_output=True).stdout)
    assert 0 < report["rows_reused"] < 9000
    assert figures(daskjl.Verification.from_dict(report)) == figures(verify(source, target, 0.9))


def test_a_row_that_changes_while_it_is_checked_leaves_nothing_in_the_cache(source, target, checked, tmp_path):
    good, target[650] = target[650].copy(), 9

    def mend(stage, done, total):
        if stage == "Checking all pairs":
            target[650] = good

    verify(source, target, EPS, cache=tmp_path / "cache", client=ThreadRunner(0), progress=mend)
    target[650] = 9
    assert checked(source, target)[0].violations == 699


DAMAGE = {
    "deleted": lambda file, other: file.unlink(),
    "emptied": lambda file, other: file.write_bytes(b""),
    "cut": lambda file, other: file.write_bytes(file.read_bytes()[:-9]),
    "zeroed": lambda file, other: file.write_bytes(bytes(file.stat().st_size)),
    "a count changed": lambda file, other: file.write_bytes(file.read_bytes().replace(b'pairs": ', b'pairs":1')),
    "swapped": lambda file, other: file.write_bytes(other.read_bytes()),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_damage_costs_time_and_heals(damage, source, target, checked, tmp_path):
    arrays = source[:300], target[:300]
    checked(*arrays, 0.2)
    first, second, *_ = entries(tmp_path)
    DAMAGE[damage](first, second)
    assert [checked(*arrays, 0.2)[1] for _ in range(2)] == [128 * 127 // 2, 0]


def test_nothing_is_taken_from_another_target_eps_or_version(source, target, checked, monkeypatch):
    source, target = source[:200], target[:200]
    for other, eps in ((target, EPS), (2 * target, EPS), (target, 0.1), (target.astype(np.float16), 0.1)):
        assert checked(source, other, eps)[0].rows_reused == 0
    monkeypatch.setattr("daskjl.operations.verify.cache.__version__", "9")
    assert checked(source, other, eps)[0].rows_reused == 0


def test_targets_that_share_a_cache_keep_their_own_entries(source, target, checked, tmp_path):
    paths = [stored(tmp_path / f"{scale}.zarr", scale * target[:200], (50, 300)) for scale in (1, 2)]
    assert [checked(source[:200], path)[0].rows_reused for path in 2 * paths] == [0, 0, 200, 200]


def test_a_corpus_that_outgrows_the_groups_gets_larger_ones(source, target, checked, tmp_path, monkeypatch):
    monkeypatch.setattr("daskjl.operations.verify.exact._MOST_GROUPS", 4)
    monkeypatch.setattr("daskjl.operations.verify.exact._GROUPS", 2)
    for rows, reused, files in ((200, 0, 4), (500, 200, 11), (700, 128, 4)):
        assert (checked(source[:rows], target[:rows])[0].rows_reused, len(entries(tmp_path))) == (reused, files)


@pytest.mark.system
def test_on_an_object_store_and_on_one_that_refuses(source, target, server, short_pauses):
    options = {"cache": f"{server.url}/cache[1]", "target_storage_options": server.options}
    verify(source[:200], target[:200], EPS, **options)
    assert verify(source[:210], target[:210], EPS, **options).rows_reused == 200
    server.fail = lambda request: 403
    with pytest.warns(DaskJLWarning, match="Cannot write the cache"):
        report = verify(source[:210], target[:210], 0.2, **options)
    assert (report.rows_reused, report.violations) == (0, Truth.of(source[:210], target[:210]).violations(0.2))


def test_places_that_are_refused(source, tmp_path):
    group, path = tmp_path / "out.zarr", stored(tmp_path / "x.zarr", source, (100, 40))
    daskjl.project(path, group / "small", k=8)
    (tmp_path / "link").symlink_to(group / "small")
    (tmp_path / "file").touch()
    before = set(tmp_path.rglob("*"))
    for cache, message in {
        group / "small": "inside the target",
        tmp_path / "link" / "cache": "inside the target",
        group / "cache": "inside the target",
        path / "cache": "inside the source",
        tmp_path / "file" / "cache": "no folder that can be written",
        True: "must be the path or URL",
    }.items():
        with pytest.raises(InputError, match=message):
            verify(path, group, cache=cache)
    with pytest.raises(InputError, match="inside the target"):
        verify(path, zarr.open_array(group / "small", mode="r"), cache=group / "small" / "cache")
    assert set(tmp_path.rglob("*")) == before


def test_a_mode_that_keeps_nothing_says_so(source, target, tmp_path):
    with pytest.warns(DaskJLWarning, match="sample has no use for cache"):
        verify(source, target, mode="sample", pairs=100, cache=tmp_path / "cache")


def test_an_entry_comes_back_and_pickled_objects_do_not(tmp_path):
    cache = Cache.for_target(Location.parse(tmp_path / "cache"), None).of("test")
    large = np.arange(300_000.0).reshape(-1, 3).T
    assert cache.save("a", Entry({"x": [None, 1.5, "\n"]}, {"large": large}))
    facts, arrays = cache.load("a")
    assert facts == {"x": [None, 1.5, "\n"]} and np.array_equal(arrays["large"], large)

    forged = io.BytesIO()
    np.savez(forged, heading=np.array([print], object))
    checksum = google_crc32c.value(forged.getvalue()).to_bytes(4, "little")
    entries(tmp_path)[0].write_bytes(forged.getvalue() + checksum)
    assert cache.load("a") is None
