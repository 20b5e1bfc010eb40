"""Records and receipts that another release wrote, with other keys."""

import json
import shutil
from dataclasses import fields

import pytest
import zarr

import daskjl
from daskjl.targets.receipts import Receipt
from daskjl.targets.record import Record
from tests.operations.stores import assert_projection_of, random_rows, record_in, stored

X = random_rows(50, 400)
OPTIONAL = {"format", "state", *(field.name for field in fields(Record))} - {"projection", "source", "complete"}


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("made")
    daskjl.project(stored(folder / "x", X), folder / "y", k=32, seed=5)
    return folder


@pytest.fixture
def source(made):
    return made / "x"


@pytest.fixture
def target(made, tmp_path):
    return shutil.copytree(made / "y", tmp_path / "y")


def edit_record(target, change):
    record = record_in(target)
    change(record)
    zarr.open_array(target).attrs["daskjl"] = record


@pytest.mark.parametrize(
    "key", [*sorted(OPTIONAL), *(f"source.{key}" for key in ("identity", "name", "stored", "shape", "dtype", "stamp"))]
)
def test_a_record_that_lacks_a_key_still_serves(source, target, key):
    *above, name = key.split(".")
    edit_record(target, lambda record: (record[above[0]] if above else record).pop(name))
    status = daskjl.status(target)
    assert (status.state, status.source_rows) == ("incomplete" if key == "state" else "complete", len(X))
    assert daskjl.project(source, target, k=32, seed=5).rows_projected == 0
    assert daskjl.Projection.from_store(target) == daskjl.Projection(400, 32, seed=5)


def test_unknown_keys_are_kept_and_cost_no_work(source, target):
    edit_record(target, lambda record: record.update(later={"a": 1}, state="incomplete"))
    for file in (target / "daskjl/bands").iterdir():
        file.write_text(json.dumps({**json.loads(file.read_text()), "later": 1}))
    assert daskjl.project(source, target, k=32, seed=5).rows_projected == 0
    assert (record_in(target)["later"], record_in(target)["state"]) == ({"a": 1}, "complete")


@pytest.mark.parametrize("key", [field.name for field in fields(Receipt)])
def test_a_receipt_that_lacks_a_key_costs_at_most_its_band(source, target, key):
    file = target / "daskjl/bands/1"
    file.write_text(json.dumps({name: value for name, value in json.loads(file.read_text()).items() if name != key}))
    needless = key in ("source_content", "chunk_version")
    assert daskjl.project(source, target, k=32, seed=5).rows_projected == (0 if needless else 25)
    assert_projection_of(target, X, seed=5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda record: record["projection"].pop("seed"), "damaged: projection.seed is missing"),
        (lambda record: record.update(projection=[]), "damaged: projection.method is missing"),
        (lambda record: record.update(eps="0.1"), "damaged: eps is missing or of the wrong type"),
        (lambda record: record.update(format=4), "format 4, and this daskjl reads up to 3. Upgrade"),
    ],
)
def test_a_record_whose_meaning_is_lost_is_refused(target, change, message):
    edit_record(target, change)
    with pytest.raises(daskjl.InputError, match=message):
        daskjl.status(target)
