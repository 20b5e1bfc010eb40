"""Both promises, against what each release really writes: it is taken from git history and run."""

import inspect
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import zarr

import daskjl
from daskjl.cli.main import main
from daskjl.jobs.file import read_job
from tests.operations.stores import snapshot
from tests.releases import cases
from tests.releases.cases import CASES, JOBS, ROWS
from tests.releases.released import COMMITS, assert_holds, run_python, unpack

DESCRIBE = """
import contextlib, inspect, io, json, re, daskjl
from daskjl.cli.main import main
from daskjl.cli.parser import COMMANDS
from daskjl.jobs.file import CLUSTER_KEYS, JOB_KEYS, VERIFY_KEYS

def parameters(name):
    listed = inspect.signature(getattr(daskjl, name)).parameters.values()
    return [(each.name, each.kind.name, repr(each.default)) for each in listed]

def flags(command):
    with contextlib.redirect_stdout(io.StringIO()) as shown, contextlib.suppress(SystemExit):
        main([command, "--help"])
    return re.findall(r"^  (--[a-z-]+)", shown.getvalue(), re.MULTILINE)

functions = [name for name in daskjl.__all__ if inspect.isfunction(getattr(daskjl, name))]
print(json.dumps({
    "names": daskjl.__all__,
    "functions": {name: parameters(name) for name in [*functions, "Projection"]},
    "flags": {command: flags(command) for command in COMMANDS},
    "keys": {"": [*JOB_KEYS], "[verify]": [*VERIFY_KEYS], "[cluster]": [*CLUSTER_KEYS]},
}))
"""
FROM_A_WRAPPED_STORE = """
import sys, daskjl, zarr

store = zarr.storage.WrapperStore(zarr.storage.LocalStore(sys.argv[1], read_only=True))
print(daskjl.project(zarr.open_array(store, mode="r"), sys.argv[2], k=16).rows)
"""
READ_TARGETS = """
import json, sys, daskjl

def answer(target):
    try:
        worst = daskjl.verify(sys.argv[1], target).worst
        return daskjl.status(target).state, worst.distortion
    except daskjl.InputError as error:
        return str(error)

print(json.dumps([answer(target) for target in sys.argv[2:]]))
"""
TRY_EVERYTHING = """
import json, sys, daskjl

def answer(call, *arguments, **keywords):
    try:
        call(*arguments, **keywords)
        return "done"
    except daskjl.InputError as error:
        return str(error)

source, other, *targets = sys.argv[1:]
print(json.dumps({
    target: [
        answer(daskjl.project, source, target, k=16),
        answer(daskjl.project, source, other, like=target),
        answer(daskjl.verify, source, target),
        answer(daskjl.status, target),
        answer(daskjl.Projection.from_store, target),
        *([answer(daskjl.project, source, target, k=16, overwrite=True)] if target.endswith("batches") else []),
    ]
    for target in targets
}))
"""


@pytest.fixture(scope="module", params=COMMITS, ids="release {}".format)
def release(request, tmp_path_factory):
    return unpack(request.param, tmp_path_factory)


@pytest.fixture(scope="module")
def home(release, tmp_path_factory):
    """All that the release wrote."""
    folder = tmp_path_factory.mktemp("written")
    release.run(cases.__file__, folder)
    return folder


@pytest.fixture(scope="module")
def reports(home):
    return json.loads((home / "reports.json").read_text())


@pytest.fixture(scope="module")
def surface(release):
    return json.loads(release.run("-c", DESCRIBE))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", CASES)
def test_a_target_opens_whole_reprojects_nothing_and_takes_an_append(home, reports, name):
    case, folder, released = CASES[name], home / name, reports[name]
    source, target, written = released["source"], folder / case.target, np.load(folder / "written.npy")
    status = daskjl.status(target)
    assert (status.state, status.rows_done, status.source_rows) == ("complete", ROWS, ROWS)

    again = daskjl.project(source, target, **case.keywords).to_dict()
    assert (again["rows_projected"], again["rows_reused"]) == (0, ROWS)
    varying = {"rows_projected", "rows_reused", "attempts", "seconds", "finished_at", "notes"}
    assert_holds(again, {key: value for key, value in released.items() if key not in varying})
    np.testing.assert_array_equal(zarr.open_array(target)[:], written)
    assert daskjl.verify(source, target, mode="exact").rows_skipped == released["rows_skipped"]

    case.write(folder, case.values)
    assert daskjl.status(target).state == "stale"
    if name == "isometry":
        with pytest.raises(daskjl.InputError, match="isometry depends on all the data"):
            daskjl.project(source, target, **case.keywords)
        np.testing.assert_array_equal(zarr.open_array(target)[:], written)
        return
    grown = daskjl.project(source, target, **case.keywords)
    assert (grown.k, grown.seed, daskjl.status(target).state) == (released["k"], released["seed"], "complete")
    assert grown.rows_reused > 0 or name in ("obsm", "npy", "npz")  # their writers rewrite every file
    values = np.nan_to_num(case.values) if name == "zero" else case.values * case.scale
    matrix = daskjl.Projection.from_store(target).matrix()
    np.testing.assert_allclose(zarr.open_array(target)[:], values @ matrix, rtol=1e-4, atol=1e-3)
    np.testing.assert_allclose(zarr.open_array(target)[:ROWS], written, rtol=1e-5, atol=1e-4)


def test_the_retried_target_did_move_its_seed(reports):
    assert reports["retried"]["seed"] > 0
    assert reports["retried"]["verification"]["verdict"] == "certified"


def test_sources_without_a_path_are_recognised(home):
    for name, source in cases.unusual_sources(home).items():
        assert daskjl.project(source, home / f"{name}.zarr", k=cases.K).rows_projected == 0, name


@pytest.mark.system
def test_a_program_that_projects_from_a_store_which_only_zarr_knows_goes_on(release, tmp_path):
    """Release 1 knew such an array by its pickle, which is the same only from one run of a program to the next."""
    zarr.create_array(tmp_path / "x", data=cases.X)
    for code in (release.folder, Path(daskjl.__file__).parents[1]):
        assert int(run_python(code, "-c", FROM_A_WRAPPED_STORE, tmp_path / "x", tmp_path / "y")) == len(cases.X)


def test_pickles_load_and_mean_the_same(home, reports):
    kept = pickle.loads((home / "pickled").read_bytes())
    for method, (projection, matrix) in zip(cases.METHODS, kept["matrices"], strict=True):
        assert projection == daskjl.Projection(cases.COLUMNS, cases.K, method=method, seed=2**63 + 5)
        np.testing.assert_allclose(projection.matrix(), matrix, rtol=0, atol=1e-12 * (method == "orthogonal"))
    fitted, transformed = kept["fitted"]
    np.testing.assert_allclose(fitted.transform(cases.X), transformed, rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(fitted.fit_transform(cases.X), transformed, rtol=1e-5, atol=1e-5)
    for name, result in kept["results"].items():
        assert_holds(result.to_dict(), reports[name])
        assert result.headline() in str(result)


@pytest.mark.parametrize("name", JOBS)
def test_a_job_file_goes_on_with_its_target(home, name):
    job, target = home / name / name, home / name / "projected.zarr"
    report = Path(read_job(job).report)
    released = json.loads(report.read_text())
    assert main(["run", str(job), "--workers", "0"]) == 0
    again = json.loads(report.read_text())
    assert again["rows_projected"] == 0
    assert_holds(again["verification"], released["verification"])

    zarr.open_array(home / name / "corpus.zarr").append(cases.WIDE[ROWS:])
    assert main(["run", str(job), "--workers", "0"]) == 0
    assert json.loads(report.read_text())["rows"] == len(cases.WIDE)
    expected = cases.WIDE @ daskjl.Projection(6000, released["k"], seed=released["seed"]).matrix()
    np.testing.assert_allclose(zarr.open_array(target)[:], expected, atol=1e-3)


def test_the_job_files_of_clusters_are_read(release):
    for kind, name in (("slurm", "slurm"), ("local", "kubernetes")):
        job = read_job(release.folder / "cluster" / name / "job.toml")
        assert (job.cluster.kind, job.keywords["seed"]) == (kind, 7)


def test_names_stay_and_parameters_keep_their_places_and_defaults(surface):
    assert [name for name in surface["names"] if not hasattr(daskjl, name)] == []
    assert {"project", "verify", "Projection"} <= surface["functions"].keys()
    for name, parameters in surface["functions"].items():
        now = list(inspect.signature(getattr(daskjl, name)).parameters.values())
        by_name = {each.name: each for each in now}
        for place, (parameter, kind, default) in enumerate(parameters):
            if kind == "VAR_KEYWORD":
                assert now[-1].kind.name == kind or "s" in by_name, name
            else:
                found = now[place] if kind == "POSITIONAL_OR_KEYWORD" else by_name[parameter]
                was_required = default == repr(inspect.Parameter.empty)  # A default for it breaks no program.
                assert found.name == parameter and (was_required or repr(found.default) == default), name


def test_flags_stay(surface, capsys):
    for command, flags in surface["flags"].items():
        with pytest.raises(SystemExit):
            main([command, "--help"])
        shown = capsys.readouterr().out.split()
        assert "--json" in flags
        assert [flag for flag in flags if flag not in shown] == [], command


def test_keys_of_job_files_stay(surface, tmp_path):
    """A date suits no key, so each is refused for its value: an unknown key would be refused for its name."""
    for table, keys in surface["keys"].items():
        for key in keys:
            paths = [f'{name} = "{name}.zarr"' for name in ("source", "target") if name != key]
            (tmp_path / "job.toml").write_text("\n".join([*paths, table, f"{key} = 2026-01-01"]))
            with pytest.raises(daskjl.InputError, match=f"{key} must be"):
                read_job(tmp_path / "job.toml")


def test_the_release_refuses_just_the_targets_that_it_would_misread(release, tmp_path):
    source = zarr.create_array(tmp_path / "x", data=cases.X, dimension_names=("time", "cell")).store.root
    kinds = {
        "plain": {"eps": 0.9, "verify": True},
        "half": {"dtype": "float16"},
        "steps": {"preprocess": "unit"},
        "transposed": {"row_dimension": "cell"},
    }
    reports = {}
    for name, keywords in kinds.items():
        daskjl.project(source, tmp_path / name, k=cases.K, **keywords)
        reports[name] = ["complete", daskjl.verify(source, tmp_path / name).worst.distortion]
    answers = json.loads(release.run("-c", READ_TARGETS, source, *(tmp_path / name for name in kinds)))
    assert answers[:2] == [pytest.approx(reports["plain"]), pytest.approx(reports["half"])]
    if release.number == 1:
        assert all("format 2" in answer for answer in answers[2:])
    else:
        assert answers[2:] == [pytest.approx(reports["steps"]), pytest.approx(reports["transposed"])]


def test_the_release_refuses_bits_weights_and_batches_and_leaves_them_as_they_are(release, tmp_path):
    source, home = zarr.create_array(tmp_path / "x", data=cases.X).store.root, tmp_path / "targets"
    daskjl.project(source, home / "bits", k=16, bits=4)
    daskjl.project(source, home / "weights", k=16, weights=np.arange(cases.COLUMNS))
    daskjl.append(source, home / "batches", k=16)
    before = snapshot(home)
    answers = json.loads(release.run("-c", TRY_EVERYTHING, source, tmp_path / "other", *home.iterdir()))
    assert len(answers) == 3 and snapshot(home) == before and not (tmp_path / "other").exists()
    for target, said in answers.items():
        assert all("format 3" in answer for answer in said[:5]), said
        # Rows that were appended cannot be made again, so not even overwrite may take them.
        assert not target.endswith("batches") or "daskjl-batches" in said[5]
