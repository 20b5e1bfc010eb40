"""The files of jobs/, and the manual of their keys."""

import configparser
import json
import re
import shlex
import sys

import pytest
import zarr

from daskjl.jobs.file import CLUSTER_KEYS, OWN_KEYS, VERIFY_KEYS
from tests.execution import examples
from tests.execution.processes import BIN, ROOT, require

JOBS = ROOT / "jobs"


def adapted(name, folder):
    """With the two paths changed, as a user would."""
    return (JOBS / name).read_text().replace("/opt/daskjl/.venv/bin", str(BIN)).replace("/srv/corpus", str(folder))


@pytest.mark.system
def test_the_one_off_job(lab):
    lab.run("daskjl", "run", examples.install("jobs/one-off.toml", lab.folder), "--workers", 1, cwd="/")
    examples.assert_done(lab.folder)
    assert "<html" in (lab.folder / "report.html").read_text()


@pytest.mark.system
def test_three_nights_from_cron_and_from_systemd(lab):
    lines = [line for line in adapted("crontab", lab.folder).splitlines() if not line.startswith("#")]
    commands = [re.fullmatch(r"\d+ \d+ \* \* \* ([^%]+)", line)[1] for line in lines]  # cron cuts at a percent sign
    cron, check = (("env", "-i", "PATH=/usr/bin:/bin", f"HOME={lab.folder}", "sh", "-c", each) for each in commands)
    assert "exited with status 2" in lab.run(*cron)

    job = lab.folder / "nightly.toml"
    examples.install("jobs/nightly.toml", lab.folder, examples.WIDE[:128])
    job.write_text(job.read_text() + "workers = 1\n")
    assert "would create" in lab.run("daskjl", "run", job, "--dry-run")
    assert lab.run(*cron) == lab.run(*check) == ""
    assert "Projected 128 rows" in (lab.folder / "nightly.log").read_text()

    zarr.open_array(lab.folder / "corpus.zarr").append(examples.WIDE[128:])
    assert "exited with 3" in lab.run(*check)
    service = configparser.ConfigParser()
    service.read_string(adapted("daskjl-nightly.service", lab.folder))
    for changed in (True, False):
        night = lab.start(*shlex.split(service["Service"]["ExecStart"]), cwd="/").ends_with(0)
        examples.assert_done(lab.folder, "nightly.json", expected_rows=2_000_000)
        result = json.loads((lab.folder / "last-run.json").read_text())["result"]
        assert (result["rows_projected"] > 0) == changed
        assert result["verification"]["rows_reused"] >= 128 * changed
        assert ("Starting a local Dask cluster" in night.stderr) == changed


def test_systemd_accepts_the_units(lab):
    require("systemd-analyze")
    units = [lab.folder / f"daskjl-nightly.{kind}" for kind in ("service", "timer")]

    def complaints():
        # It exits with 0 after a key that it does not know, and may also complain of the machine's own units.
        output = lab.run("sh", "-c", 'systemd-analyze verify --man=no "$@" 2>&1 || echo daskjl-nightly', "-", *units)
        return [line for line in output.splitlines() if "daskjl-nightly" in line]

    for unit in units:
        unit.write_text(adapted(unit.name, lab.folder))
    assert complaints() == []
    units[0].write_text(units[0].read_text().replace("RestartSec", "RestartSeconds"))
    assert "RestartSeconds" in complaints()[0]


def test_the_python_example(lab, client):
    examples.install("jobs/on_a_client.py", lab.folder)
    output = lab.run(sys.executable, "on_a_client.py", "corpus.zarr", "projected.zarr", client.scheduler.address)
    assert "Projected 160 rows" in output
    examples.assert_done(lab.folder, report=None)


def test_the_manual_names_every_key_that_project_lacks():
    manual = (ROOT / "docs/jobs.md").read_text() + (ROOT / "docs/clusters.md").read_text()
    assert {*OWN_KEYS, *VERIFY_KEYS, *CLUSTER_KEYS} <= set(re.findall(r"`\[?(\w+)]?`", manual))
