"""Schedulers that are absent, late, or something else; and settings that cannot work."""

import json
import math
import socketserver
import threading

import pytest

from daskjl import InputError
from daskjl.checks import time_limit
from daskjl.errors import RunError
from daskjl.execution.connect import connected
from daskjl.execution.settings import ClusterSettings
from tests.execution.processes import Cluster


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr("daskjl.execution.connect.CONNECT_SECONDS", 0.1)


def address_of(port):
    return f"tcp://127.0.0.1:{port.getsockname()[1]}"


def connect(seconds=math.inf, worker_wait=None, **settings):
    with time_limit(seconds), connected(ClusterSettings("scheduler", worker_wait, **settings)):
        pytest.fail("connected")


@pytest.mark.system
def test_a_closed_port_gives_exit_code_3_by_itself(lab, corpus, port):
    run = lab.start(*corpus.command, "--scheduler", address_of(port))
    run.fails_with(3, f"Cannot reach a Dask scheduler at {address_of(port)}", "refused", "after 5 s", seconds=60)
    assert not corpus.target.exists()


def test_a_refusal_is_named_however_few_tries_there_is_time_for(port, monkeypatch):
    # Without pauses, Dask's own retries end on a try that their timeout cuts short.
    monkeypatch.setattr("distributed.comm.core.random.uniform", lambda low, high: 0)
    for _ in range(5):
        with pytest.raises(RunError, match="Connection refused"):
            connect(0, address=address_of(port))


def test_a_silent_port_is_not_waited_for(port):
    port.listen()
    with pytest.raises(RunError, match="is no scheduler"):
        connect(address=address_of(port))


def test_another_protocol_is_no_scheduler():
    class Greeter(socketserver.BaseRequestHandler):
        def handle(self):
            self.request.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n")

    with socketserver.TCPServer(("127.0.0.1", 0), Greeter) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            with pytest.raises(RunError, match="is no scheduler"):
                connect(address=address_of(server.socket))
        finally:
            server.shutdown()


def test_the_deadline_cuts_the_wait_short(port):
    with pytest.raises(RunError, match="The deadline passed while waiting"):
        connect(0, worker_wait=3600, address=address_of(port))


def test_a_worker_is_no_scheduler(client):
    with pytest.raises(InputError, match="is a Dask worker"):
        connect(worker_wait=60, address=next(iter(client.nthreads())))


@pytest.mark.parametrize("address", ["http://127.0.0.1:1", "tcp://127.0.0.1:port", "127.0.0.1", "127.0.0.1:99999"])
def test_a_malformed_address_is_bad_input(address):
    with pytest.raises(InputError, match="should look like tcp://host:8786"):
        connect(address=address)


@pytest.mark.parametrize(("content", "cause"), [(None, "No such file"), ("{", "no address"), ("[]", "no address")])
def test_a_scheduler_file_without_an_address(tmp_path, content, cause):
    if content is not None:
        (tmp_path / "file").write_text(content)
    with pytest.raises(RunError, match=cause):
        connect(scheduler_file=str(tmp_path / "file"))


@pytest.mark.system
def test_a_late_scheduler_replaces_a_dead_ones_file(lab, corpus, port):
    (lab.folder / "scheduler.json").write_text(json.dumps({"address": address_of(port)}))
    run = lab.start(*corpus.command, "--scheduler-file", "scheduler.json", "--worker-wait", "4m")
    run.says("Trying for up to")
    cluster = Cluster(lab)
    cluster.scheduler.reaches(lambda: address_of(port) not in cluster.file.read_text(), "its file")
    cluster.worker()
    run.ends_with(0)
    corpus.assert_finished()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"kind": "slrum"}, "Did you mean 'slurm'"),
        ({"queue": "batch"}, "queue is for a slurm cluster"),
        ({"kind": "slurm", "workers": 0}, "at least 1"),
        ({"memory": "4"}, "and its unit"),
        ({"kind": "scheduler"}, "by its address or by its scheduler file"),
        ({"kind": "scheduler", "address": "a:1", "tls_cert": __file__}, "both tls_ca_file and tls_cert"),
        ({"kind": "scheduler", "address": "a:1", "tls_cert": __file__, "tls_ca_file": "absent"}, "no file absent"),
    ],
)
def test_settings_that_cannot_work_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        ClusterSettings(**settings)


def test_tls_needs_certificates_that_load(port):
    address = address_of(port).replace("tcp", "tls")
    with pytest.raises(InputError, match="needs a certificate"):
        connect(address=address)
    with pytest.raises(InputError, match="PEM format"):
        connect(address=address, tls_ca_file=__file__, tls_cert=__file__)
