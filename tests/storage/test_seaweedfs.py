"""A real S3 server, which checks signatures and permissions."""

import json
import shutil
import socket
import subprocess
import time
import uuid
from contextlib import ExitStack
from pathlib import Path

import fsspec
import pytest
import zarr

import daskjl
from daskjl.storage import files
from daskjl.storage.location import Location
from daskjl.storage.nodes import node_at
from daskjl.targets.array import TargetArray
from daskjl.targets.receipts import honoured_receipts
from tests.operations.stores import assert_same_bits, random_rows, stored, values_of
from tests.storage.helpers import missing

pytestmark = pytest.mark.system

X = random_rows()
EXPECTED = daskjl.Projection(700, 32).apply(X)

READ, WRITE = ["s3:GetObject", "s3:ListBucket"], ["s3:GetObject", "s3:ListBucket", "s3:PutObject"]
# What the manual lists, and each with something less.
USERS = {
    "reader": {"corpus": READ},
    "writer": {"vectors": [*WRITE, "s3:DeleteObject"]},
    "no-delete": {"vectors": WRITE},
    "no-write": {"vectors": READ},
}


def identities():
    keys = {name: [{"accessKey": f"dummy-{name}", "secretKey": "dummy-secret"}] for name in ("admin", *USERS)}
    return [{"name": name, "credentials": keys[name], "actions": ["Admin"] * (name == "admin")} for name in keys]


def policy(bucket):
    resources = [f"arn:aws:s3:::{bucket}", f"arn:aws:s3:::{bucket}/*"]
    statements = [
        {"Effect": "Allow", "Principal": f"arn:aws:iam::*:user/{name}", "Action": may[bucket], "Resource": resources}
        for name, may in USERS.items()
        if bucket in may
    ]
    return json.dumps({"Version": "2012-10-17", "Statement": statements})


def free_ports(count):
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


@pytest.fixture(scope="module")
def user(tmp_path_factory):
    """Gives a user's storage options. The bucket `corpus` holds `x.zarr`, and `vectors` is for targets."""
    if not shutil.which("weed"):
        missing("SeaweedFS's weed on PATH")
    home = tmp_path_factory.mktemp("weed")
    (home / "users.json").write_text(json.dumps({"identities": identities()}))
    names = [f"{part}.port{kind}" for part in ("s3", "master", "volume", "filer") for kind in ("", ".grpc")]
    ports = dict(zip(names, free_ports(len(names)), strict=True))
    command = [
        *("weed", "server", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false", f"-dir={home}"),
        *("-s3", "-s3.ip.bind=127.0.0.1", f"-s3.config={home}/users.json", "-s3.port.iceberg=0"),
        *("-master.volumeSizeLimitMB=16", "-volume.max=30", "-volume.minFreeSpace=0"),
        *(f"-filer.localSocket={home}/f", f"-s3.localSocket={home}/s"),
        *(f"-{name}={port}" for name, port in ports.items()),
    ]

    def options(name):
        return {
            "endpoint_url": f"http://127.0.0.1:{ports['s3.port']}",
            "key": f"dummy-{name}",
            "secret": "dummy-secret",
        }

    with (home / "log").open("w") as log, subprocess.Popen(command, cwd=home, stdout=log, stderr=log) as weed:
        try:
            give_up = time.monotonic() + 120
            while not is_listening(ports["s3.port"]):
                assert weed.poll() is None and time.monotonic() < give_up, (home / "log").read_text()
                time.sleep(0.2)
            admin = fsspec.filesystem("s3", **options("admin"))
            for bucket in ("corpus", "vectors"):
                admin.mkdir(bucket)
                admin.call_s3("put_bucket_policy", Bucket=bucket, Policy=policy(bucket))
            stored("s3://corpus/x.zarr", X, (25, 350), shards=(100, 700), storage_options=options("admin"))
            yield options
        finally:
            weed.kill()
            for part in ("s3", "master", "volume", "filer"):
                Path(f"/tmp/seaweedfs-{part}-grpc-{ports[f'{part}.port.grpc']}.sock").unlink(missing_ok=True)


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture
def target():
    return f"s3://vectors/{uuid.uuid4().hex}/run[1].zarr"


def run(user, name, target, **keywords):
    options = {"storage_options": user("reader"), "target_storage_options": user(name)}
    return daskjl.project("s3://corpus/x.zarr", target, k=32, **options | keywords)


def locks(user, target):
    """SeaweedFS lists an emptied folder for a while."""
    runs = Location.parse(target, user("admin")) / "daskjl/runs"
    return [name for name in files.names(runs) if files.names(runs / name)]


def test_the_permissions_in_the_manual_are_enough(user, target, client):
    neighbour = Location.parse(target.replace("[1]", "1"), user("admin")) / "zarr.json"
    files.write(neighbour, b"a neighbour's")
    assert run(user, "writer", target, client=client, verify=True).verification.pairs_checked == 300 * 299 // 2
    assert run(user, "writer", target).rows_projected == 0
    assert run(user, "writer", target, overwrite=True).rows_projected == 300
    options = {"storage_options": user("reader"), "target_storage_options": user("no-write")}
    assert daskjl.status(target, **options).state == "complete"
    assert daskjl.verify("s3://corpus/x.zarr", target, eps=0.99, **options).pairs_checked == 300 * 299 // 2
    assert_same_bits(values_of(target, storage_options=user("no-write")), EXPECTED)
    assert not locks(user, target)
    assert files.read(neighbour) == b"a neighbour's"


def test_receipts_hold_the_checksums_that_the_store_lists(user, target, monkeypatch):
    run(user, "writer", target)
    place = Location.parse(target, user("writer"))
    array = TargetArray.from_node(place, node_at(place))
    zarr.open_array(target, mode="r+", storage_options=user("admin"))[0] = 1
    read, keys = files.read, []
    monkeypatch.setattr(files, "read", lambda file, *part: keys.append(file.path) or read(file, *part))
    receipts = honoured_receipts(array, range(array.bands), thorough=True)
    assert [receipt is not None for receipt in receipts] == [False] + [True] * (array.bands - 1)
    assert [key for key in keys if "/c/" in key] == [array.chunk(0).path]


def test_without_permission_to_delete_it_is_named_and_nothing_is_lost(user, target):
    for rows in (300, 0):
        with pytest.warns(daskjl.DaskJLWarning, match="s3:DeleteObject"):
            assert run(user, "no-delete", target).rows_projected == rows
    with pytest.warns(daskjl.DaskJLWarning), pytest.raises(daskjl.InputError, match="needs s3:DeleteObject"):
        run(user, "no-delete", target, overwrite=True, seed=1)
    assert len(locks(user, target)) == 3
    assert run(user, "writer", target).rows_projected == 0
    assert not locks(user, target)
    assert_same_bits(values_of(target, storage_options=user("writer")), EXPECTED)


def test_a_denial_is_bad_input_and_writes_nothing(user, target):
    for name, keywords, words in [
        ("no-write", {}, "Cannot write to s3://vectors/.* needs s3:PutObject"),
        ("reader", {}, "Cannot read s3://vectors/.* permission denied"),
        ("writer", {"storage_options": user("writer")}, "Cannot read s3://corpus/.* needs s3:GetObject"),
        ("writer", {"storage_options": user("reader") | {"secret": "wrong-secret"}}, "permission denied .*signature"),
    ]:
        with pytest.raises(daskjl.InputError, match=words):
            run(user, name, target, **keywords)
    assert not files.exists(Location.parse(target, user("admin")))
