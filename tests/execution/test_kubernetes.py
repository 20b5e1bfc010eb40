"""cluster/kubernetes, as far as it can be checked without a server. test_kubernetes_api.py has one."""

import re
import shlex
import tomllib
from pathlib import Path

import pytest
import yaml

from daskjl.cli.parser import build_parser
from daskjl.jobs.file import read_job
from tests.execution.processes import ROOT

FOLDER = ROOT / "cluster/kubernetes"
KINDS = {"CronJob", "DaskJob", "NetworkPolicy", "Role", "RoleBinding", "ServiceAccount"}


@pytest.fixture
def manifests():
    return {found["kind"]: found for file in FOLDER.glob("*.yaml") for found in yaml.safe_load_all(file.read_text())}


def pods(manifests):
    spec = manifests["DaskJob"]["spec"]
    return {
        "job": spec["job"]["spec"],
        **{role: spec["cluster"]["spec"][role]["spec"] for role in ("scheduler", "worker")},
        "launch": manifests["CronJob"]["spec"]["jobTemplate"]["spec"]["template"]["spec"],
    }


def test_the_names_agree(manifests):
    assert manifests.keys() == KINDS
    name, specs = manifests["DaskJob"]["metadata"]["name"], pods(manifests)
    service = manifests["DaskJob"]["spec"]["cluster"]["spec"]["scheduler"]["service"]
    policy = manifests["NetworkPolicy"]["spec"]["podSelector"]["matchLabels"]
    assert service["selector"]["dask.org/cluster-name"] == policy["dask.org/cluster-name"] == name
    assert manifests["Role"]["rules"][1]["resourceNames"] == [f"{name}-runner"]

    binding, account = manifests["RoleBinding"], manifests["ServiceAccount"]["metadata"]["name"]
    assert binding["subjects"][0]["name"] == specs["launch"]["serviceAccountName"] == account
    assert binding["roleRef"]["name"] == manifests["Role"]["metadata"]["name"]
    assert len({specs[role]["containers"][0]["image"] for role in ("job", "scheduler", "worker")}) == 1
    for spec in specs.values():
        [container] = spec["containers"]
        assert [mount["name"] for mount in container.get("volumeMounts", [])] == [
            volume["name"] for volume in spec.get("volumes", [])
        ]
        assert all((FOLDER / Path(word).name).exists() for word in container["command"] if word.startswith("/config/"))


def test_the_commands_parse_and_the_job_uses_the_shared_volume(manifests):
    from distributed.cli.dask_worker import main as dask_worker

    job, worker = (pods(manifests)[role]["containers"][0] for role in ("job", "worker"))
    assert build_parser().parse_args(job["command"][1:]).address == "$(DASK_SCHEDULER_ADDRESS)"
    assert dask_worker.make_context("worker", worker["command"][2:]).params["nthreads"] == 2

    [shared] = worker["volumeMounts"]
    assert shared in job["volumeMounts"]
    keywords = read_job(FOLDER / "job.toml").keywords
    assert all(Path(keywords[name]).is_relative_to(shared["mountPath"]) for name in ("source", "target"))


def test_the_dockerfile_copies_what_the_package_is_built_from():
    text = (FOLDER / "Dockerfile").read_text()
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    copied = {name for line in re.findall("^COPY (.*)", text, re.MULTILINE) for name in shlex.split(line)[:-1]}
    packages = project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    assert copied == {"pyproject.toml", project["project"]["readme"], *packages}
    assert re.search(r'"/src\[(\w+)\]"', text)[1] in project["project"]["optional-dependencies"]


KUBECTL = """#!/bin/sh
echo "$1" >>calls
case "$*" in
*jobRunnerPodName*) echo daskjl-runner ;;
*jobStatus*) status=$(sed -n "$(grep -c get calls)p" statuses); [ "$status" != away ] && echo "is $status" ;;
logs*) echo "log of $2" ;;
esac
"""


@pytest.mark.parametrize(("absences", "status", "log"), [(59, 0, "log of daskjl-runner\n"), (60, 1, "")])
def test_the_launcher_bears_an_absent_server_but_not_for_ever(lab, absences, status, log):
    (lab.folder / "kubectl").write_text(KUBECTL)
    (lab.folder / "kubectl").chmod(0o755)
    (lab.folder / "statuses").write_text("\naway\nRunning\n" + "away\n" * absences + "Successful\n")
    path = f"{lab.folder}:{lab.environment['PATH']}"
    run = lab.start(FOLDER / "launch.sh", FOLDER / "daskjob.yaml", PATH=path, POLL_SECONDS="0").ends_with(status)
    assert run.stdout == log
    assert (lab.folder / "calls").read_text().split()[-1] == "delete"
