"""Several hosts over TLS, as cluster/tls sets them up."""

import stat
import sys
from contextlib import closing

import pytest

from tests.execution import examples
from tests.execution.moments import Moment
from tests.execution.network import Network
from tests.execution.processes import ROOT, require

MAKE_CERTIFICATES, START = ROOT / "cluster/tls/make-certificates.sh", ROOT / "cluster/tls/start.sh"
ADDRESS = "tls://10.0.0.1:8786"


def tls_flags(own="certificates", trusted="certificates"):
    return "--tls-ca-file", f"{trusted}/ca.pem", "--tls-cert", f"{own}/client.pem", "--tls-key", f"{own}/client.key"


@pytest.fixture
def network(lab):
    require("openssl", "nft")
    with closing(Network(lab)) as opened:
        lab.run(MAKE_CERTIFICATES, "certificates")
        # The least that Dask accepts, in place of 30 s.
        lab.environment["DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP"] = "11s"
        yield opened


def start_cluster(lab, network, count):
    """Returns the scheduler, and each worker with its host."""
    scheduler = lab.start(*network.host("10.0.0.1"), START, "scheduler", "certificates", "--host", "10.0.0.1")
    hosts = [network.host(f"10.0.0.{2 + number}") for number in range(count)]
    workers = {lab.start(*host, START, "worker", "certificates", ADDRESS, "--nthreads", 1): host for host in hosts}
    for worker in workers:
        worker.says("Registered to")
    return scheduler, workers


@pytest.mark.system
def test_only_a_client_with_a_certificate_is_served(lab, network):
    job = examples.install("cluster/tls/job.toml", lab.folder)
    scheduler, _ = start_cluster(lab, network, 1)
    desk = network.host("10.0.0.9")
    lab.run(MAKE_CERTIFICATES, "other")

    project = (*desk, "daskjl", "project", "corpus.zarr", "projected.zarr", "--k", 8, "--scheduler")
    no_certificate = (
        "import socket, ssl\n"
        "context = ssl.create_default_context(cafile='certificates/ca.pem')\n"
        "context.check_hostname = False\n"
        "print(context.wrap_socket(socket.create_connection(('10.0.0.1', 8786))).recv(1))\n"
    )
    refusal = lab.start(*desk, sys.executable, "-c", no_certificate)
    scheduler.says("PEER_DID_NOT_RETURN_A_CERTIFICATE")
    refusal.leaves_nothing()
    assert refusal.stdout in ("", "b''\n")
    lab.start(*project, ADDRESS).fails_with(2, "needs a certificate")
    lab.start(*project, ADDRESS.replace("tls", "tcp")).fails_with(3, "wants TLS")
    lab.start(*project, ADDRESS, *tls_flags("other")).fails_with(2, "same authority")
    lab.start(*project, ADDRESS, *tls_flags("other", "other")).fails_with(2, "same authority")
    assert "Receive client connection" not in scheduler.stderr
    assert not (lab.folder / "projected.zarr").exists()

    lab.run(*desk, "daskjl", "run", job)
    assert "Receive client connection" in scheduler.stderr
    examples.assert_done(lab.folder)


@pytest.mark.system
def test_a_run_outlives_a_host_that_is_cut_off(lab, corpus, network):
    scheduler, workers = start_cluster(lab, network, 2)
    corpus.command = (*network.host("10.0.0.9"), *corpus.command)
    run, writer = Moment("chunk", 20, update=False).reach(lab, corpus, "--scheduler", "10.0.0.1:8786", *tls_flags())
    [host] = [host for worker, host in workers.items() if writer in [process.pid for process in worker.family()]]
    network.cut_off(host)
    # It still reaches the storage, and finishes a task that another host will do again.
    lab.gate.open()
    run.ends_with(0)
    assert "Remove worker" in scheduler.stderr
    corpus.assert_finished()


@pytest.mark.system
def test_a_client_that_is_cut_off_gives_up(lab, corpus, network):
    start_cluster(lab, network, 1)
    desk = network.host("10.0.0.9")
    corpus.command = (*desk, *corpus.command)
    run, _ = Moment("chunk", 20, update=False).reach(lab, corpus, "--scheduler", ADDRESS, *tls_flags())
    network.cut_off(desk)
    run.fails_with(3, "Lost the Dask scheduler")
    lab.gate.open()
    corpus.finish()


def test_certificates_are_private_and_never_replaced(lab):
    require("openssl")
    folder = lab.folder / "my certificates"
    lab.run(MAKE_CERTIFICATES, folder)
    made = {file.name: file.read_bytes() for file in folder.iterdir()}
    roles = ("scheduler", "worker", "client")
    assert made.keys() == {"ca.pem", *(f"{role}.{kind}" for role in roles for kind in ("pem", "key"))}
    assert {stat.S_IMODE(file.stat().st_mode) for file in folder.iterdir()} == {0o600}
    lab.run("openssl", "verify", "-x509_strict", "-CAfile", "ca.pem", *(f"{role}.pem" for role in roles), cwd=folder)

    lab.start(MAKE_CERTIFICATES, folder).fails_with(2, "already holds")
    assert made == {file.name: file.read_bytes() for file in folder.iterdir()}
