"""Each diagnosis is provoked. Then the advice that was printed, and each command of the runbook, must cure it."""

import json
import os
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr
from scipy.spatial.distance import pdist

import daskjl
from daskjl.cli.main import main
from daskjl.operations.verify import report

pytestmark = pytest.mark.system

RUNBOOK = (Path(__file__).resolve().parents[1] / "docs/runbook.md").read_text(encoding="utf-8")
SECTIONS = dict(re.findall(r"^### `(.*?)`\n(.*?)(?=^#)", RUNBOOK, re.DOTALL | re.MULTILINE))
ROWS = np.random.default_rng(0).standard_normal((100, 5000)).astype(np.float32)
NEAR_DUPLICATES = np.vstack([ROWS[:1], ROWS[:1] + 1e-4 * ROWS[1], ROWS[2:]])
OF_MANY_LENGTHS = ROWS * np.linspace(1, 5, 100, dtype=np.float32)[:, None]


@pytest.fixture
def call(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def call(line):
        code = main(shlex.split(line) + ["--workers", "0"] * (not line.startswith("status")))
        return code, "".join(capsys.readouterr())

    return call


def replace_unseen(rows):
    """The file keeps its size and time."""
    before = Path("data.npy").stat()
    np.save("data.npy", rows)
    os.utime("data.npy", ns=(before.st_atime_ns, before.st_mtime_ns))


def one_row_longer(rows):
    return np.vstack([3 * rows[:1], rows[1:]])


def damage_target():
    target = zarr.open_array("small.zarr")
    target[7] = 3 * target[7]


# For each case: its diagnosis, the source, the flags of `project`, and what happens afterwards.
CASES = {
    "float16": ("rounding", NEAR_DUPLICATES, "--eps 0.3 --dtype float16", None),
    "few columns": ("small-k", ROWS, "--eps 0.3 --k 200", None),
    "narrow": ("narrow-source", ROWS[:, :400], "--eps 0.05 --k 50", None),
    "rewritten": ("stale", ROWS, "--eps 0.3", lambda: np.save("data.npy", one_row_longer(ROWS))),
    "reordered unseen": ("mismatched", OF_MANY_LENGTHS, "--eps 0.3", lambda: replace_unseen(OF_MANY_LENGTHS[::-1])),
    "rewritten unseen": ("not-random", ROWS, "--eps 0.3", lambda: replace_unseen(one_row_longer(ROWS))),
    "damaged": ("not-random", ROWS, "--eps 0.3", damage_target),
}
CODES = {f"{bits} bits": ("rounding", NEAR_DUPLICATES, f"--eps 0.3 --bits {bits}", None) for bits in (4, 8)}


def provoke(call, case):
    """Returns the advice: what follows the summary's last indented line."""
    diagnosis, rows, flags, afterwards = (CASES | CODES)[case]
    np.save("data.npy", rows)
    assert call(f"project data.npy small.zarr {flags} --verify")[0] == (0 if afterwards else 1)
    if afterwards:
        afterwards()
    code, text = call("verify data.npy small.zarr --json --quiet")
    assert (code, json.JSONDecoder().raw_decode(text)[0]["diagnosis"]) == (1, diagnosis)
    return re.split(r"(?m)^  .*\n", call("verify data.npy small.zarr --quiet")[1])[-1]


def assert_cures(call, line):
    """The command certifies its target, `status` agrees, and so does SciPy."""
    code, text = call(line)
    assert (code, "Certified" in text) == (0, True), (line, text)
    target = shlex.split(line)[2]
    assert call(f"status {target} --check")[0] == 0
    promise = daskjl.status(target).verification
    before, after = (pdist(rows, "sqeuclidean") for rows in (np.load("data.npy"), vectors(target)))
    assert (abs(after - before) <= promise["eps"] * np.maximum(before, (promise["min_distance"] or 0) ** 2)).all()


def min_distance_in(advice):
    return re.search(r"--min-distance \S*\d", advice)[0]


def vectors(target):
    return np.asarray(daskjl.open_target(target), np.float64)


def test_the_runbook_has_every_diagnosis():
    documented = re.search(r"likely cause: (.*)", Path(report.__file__).read_text(encoding="utf-8"))[1]
    assert set(SECTIONS) == set(re.findall("`(.*?)`", documented)) == {case[0] for case in CASES.values()}


@pytest.mark.parametrize("case", CASES)
def test_each_command_of_the_runbook_cures(call, tmp_path, case):
    provoke(call, case)
    shutil.copytree("small.zarr", "backup")
    section = SECTIONS["not-random" if CASES[case][0] == "mismatched" else CASES[case][0]]
    lines = re.findall("^daskjl (.*)", section, re.MULTILINE)
    assert lines
    for line in lines:
        before = vectors("small.zarr")
        assert_cures(call, line)
        if "--like" in line or "--min-distance" in line:  # These promise that an index stays valid.
            np.testing.assert_allclose(vectors(shlex.split(line)[2]), before, rtol=1e-3, atol=1e-3)
        shutil.copytree("backup", "small.zarr", dirs_exist_ok=True)


@pytest.mark.parametrize("case", ["float16", *CODES])
def test_both_cures_that_are_printed_for_rounding_work(call, case):
    advice = provoke(call, case)
    finer = re.search(r"new target with --like set to this one and (--\w+ \w+)", advice)[1]
    assert_cures(call, f"project data.npy finer.zarr --like small.zarr {finer} --verify")
    assert_cures(call, f"project data.npy small.zarr {min_distance_in(advice)} --verify")


def test_the_k_that_is_printed_holds(call):
    k = re.search(r"hold at k ([\d,]*\d).*new target", provoke(call, "few columns"))[1].replace(",", "")
    assert_cures(call, f"project data.npy larger.zarr --k {k} --eps 0.3 --verify")


def test_the_larger_eps_that_is_advised_holds(call):
    assert "larger eps" in provoke(call, "narrow")
    eps = daskjl.status("small.zarr").verification["worst"]["distortion"] + 0.01
    assert_cures(call, f"project data.npy same.zarr --like small.zarr --eps {eps} --verify")


@pytest.mark.parametrize("case", [name for name, case in CASES.items() if case[3]])
def test_projecting_again_as_printed_mends_the_target(call, case):
    flags = re.search(r"[Pp]roject again(?: with (--\w+))?", provoke(call, case))[1] or ""
    assert call(f"project data.npy small.zarr {flags}")[0] == call("verify data.npy small.zarr")[0] == 0


def test_a_job_may_accept_a_larger_eps_and_keep_its_target(call):
    provoke(call, "few columns")
    before = vectors("small.zarr")
    Path("job.toml").write_text("source = 'data.npy'\ntarget = 'small.zarr'\n[verify]\neps = 0.4")
    assert [call(line)[0] for line in ("status small.zarr --check", "run job.toml")] == [1, 0]
    assert call("status small.zarr --check")[0] == 0
    np.testing.assert_array_equal(vectors("small.zarr"), before)


def test_an_appended_target_takes_a_min_distance(call):
    np.save("data.npy", NEAR_DUPLICATES)
    code, text = call("append data.npy small.zarr --eps 0.3 --dtype float16 --verify")
    assert code == 1
    assert_cures(call, f"append data.npy small.zarr {min_distance_in(text)} --verify")


def test_a_later_batch_clears_a_violation_with_a_larger_eps(call):
    np.save("first.npy", ROWS[:90])
    np.save("next.npy", ROWS[90:])
    assert call("append first.npy small.zarr --eps 0.3 --k 200 --verify")[0] == 1
    Path("first.npy").unlink()
    job = "append = true\nsource = 'next.npy'\ntarget = 'small.zarr'\n[verify]\neps = {}"
    for eps, code in ((0.31, 1), (0.4, 0)):
        Path("job.toml").write_text(job.format(eps))
        call("run job.toml")
        assert call("status small.zarr --check")[0] == code


@pytest.mark.parametrize(
    ("words", "change", "refused", "cure"),
    [
        ("was made with other parameters", lambda: None, "parts y --k 9", "parts y"),
        ("was made from another source", lambda: Path("parts").rename("moved"), "moved y", "moved y --relocate"),
        ("have vanished", lambda: [Path(f"parts/{n}.npy").unlink() for n in "123"], "parts y", None),
        ("has 0 bytes", lambda: Path("parts/1.npy").write_bytes(b""), "parts y", None),
    ],
)
def test_bad_input_loses_nothing_and_has_its_cure(call, words, change, refused, cure):
    Path("parts").mkdir()
    for number, part in enumerate(np.split(ROWS, 4)):
        np.save(f"parts/{number}", part)
    call("project parts y --k 8")
    before = vectors("y")
    change()
    code, text = call(f"project {refused}")
    assert (code, words in text, f"`{words}`" in RUNBOOK) == (2, True, True), text
    np.testing.assert_array_equal(vectors("y"), before)
    assert call(f"project {cure or refused + ' --accept-vanished'}")[0] == call("status y --check")[0] == 0
    np.testing.assert_array_equal(vectors("y")[:25], before[:25])
