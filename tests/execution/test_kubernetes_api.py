"""cluster/kubernetes on a real API server, with the real operator. The tests play the kubelet: they end the pod."""

import json
import signal
from contextlib import closing

import pytest

from tests.execution.kubernetes import control_plane
from tests.execution.processes import ROOT, Lab, wait_until

pytestmark = pytest.mark.system

FOLDER = ROOT / "cluster/kubernetes"
OF_THE_JOB = "--selector=dask.org/cluster-name=daskjl"


@pytest.fixture(scope="module")
def plane(tmp_path_factory):
    """With the files applied as the manual says."""
    with closing(Lab(tmp_path_factory.mktemp("kubernetes"))) as lab, control_plane(lab) as started:
        files = (f"--from-file={FOLDER / name}" for name in ("job.toml", "daskjob.yaml", "launch.sh"))
        started.kubectl("create", "configmap", "daskjl", *files)
        for name in ("network-policy.yaml", "cronjob.yaml"):
            started.kubectl("apply", "--validate=strict", "--filename", FOLDER / name)
        yield started


@pytest.fixture(scope="module")
def launcher(plane):
    """The prefix of a command under the service account of a pod that the CronJob makes."""
    plane.kubectl("create", "job", "tonight", "--from=cronjob/daskjl-nightly")
    [pod] = wait_until(lambda: plane.get("pods", "--selector=job-name=tonight"), "the CronJob's pod")
    return plane.login("launcher", plane.kubectl("create", "token", pod["spec"]["serviceAccountName"]).strip())


@pytest.fixture
def launch(lab, plane, launcher):
    """launch.sh, once the operator has made all its pods. However it ends, it must leave nothing."""
    run = lab.start(*launcher, "sh", FOLDER / "launch.sh", FOLDER / "daskjob.yaml", POLL_SECONDS="0.5")
    run.reaches(lambda: len(plane.get("pods", OF_THE_JOB)) == 6, "a scheduler, four workers and the job's pod")
    yield run
    assert "forbidden" not in run.stderr.lower()
    wait_until(lambda: not plane.get("daskjobs,daskclusters"), "the DaskJob to go")
    wait_until(lambda: not plane.get("pods,services,deployments", OF_THE_JOB), "its pods to go")


def end_pod(plane, phase):
    plane.kubectl("patch", "pod/daskjl-runner", "--subresource=status", "-p", json.dumps({"status": {"phase": phase}}))


def test_a_job_that_succeeds(plane, launch):
    pods = {pod["metadata"]["labels"]["dask.org/component"]: pod for pod in plane.get("pods", OF_THE_JOB)}
    [service] = plane.get("services", OF_THE_JOB)
    assert service["spec"]["selector"].items() <= pods["scheduler"]["metadata"]["labels"].items()
    for role in ("job-runner", "worker"):
        [container] = pods[role]["spec"]["containers"]
        given = {variable["name"]: variable["value"] for variable in container["env"]}
        assert given["DASK_SCHEDULER_ADDRESS"].startswith(f"tcp://{service['metadata']['name']}.default")
        assert {word[2:-1] for word in container["command"] if word.startswith("$(")} <= given.keys()
    assert launch.running
    end_pod(plane, "Succeeded")
    launch.ends_with(0)


def test_a_job_that_fails(plane, launch):
    end_pod(plane, "Failed")
    launch.ends_with(1)


def test_a_job_that_someone_deletes(plane, launch):
    plane.kubectl("delete", "daskjob", "daskjl")
    assert "is gone" in launch.ends_with(1).stderr


def test_a_launcher_that_is_stopped(launch):
    launch.signal_group(signal.SIGTERM)
    launch.ends_with(143)


@pytest.mark.parametrize("wish", ["create pods", "get secrets", "delete deployments", "get pods/other"])
def test_the_launcher_may_do_no_more(lab, launcher, wish):
    assert lab.start(*launcher, "kubectl", "auth", "can-i", *wish.split()).ends_with(1).stdout == "no\n"


def test_the_server_checks_the_daskjob_against_its_definition(lab, plane):
    apply = ("apply", "--dry-run=server", "--validate=strict", "--filename")
    plane.kubectl(*apply, FOLDER / "daskjob.yaml")
    (lab.folder / "typo.yaml").write_text((FOLDER / "daskjob.yaml").read_text().replace("replicas:", "replica:"))
    assert "unknown field" in plane.call(*apply, lab.folder / "typo.yaml").ends_with(1).stderr
