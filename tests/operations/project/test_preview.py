"""A dry run says what the run then does, and writes nothing."""

import pytest
import zarr

import daskjl
from daskjl.api.project import preview
from tests.operations.stores import interrupt, random_rows, runner_that, snapshot, stored


def test_a_preview_foretells_each_kind_of_run(tmp_path):
    keywords = {"source": stored(tmp_path / "x", random_rows()), "target": tmp_path / "y", "k": 32, "verify": True}

    def foretold(**more):
        before, told = snapshot(tmp_path), preview(**keywords, **more)
        assert snapshot(tmp_path) == before
        assert daskjl.project(**keywords, **more).rows_projected == told.to_dict()["rows_to_project"]
        assert "Dry run" in str(told)
        return told.action, told.rows_to_project, told.verifies

    assert foretold() == ("create", 300, True)
    assert foretold() == ("keep", 0, False)
    zarr.open_array(tmp_path / "x").append(random_rows(10, seed=1))
    assert foretold() == ("update", 10, True)
    assert foretold(overwrite=True) == ("replace", 310, True)
    with pytest.raises(KeyboardInterrupt):
        daskjl.project(**keywords, overwrite=True, client=runner_that(interrupt))
    assert foretold()[0] == "finish"
    with pytest.raises(daskjl.InputError, match="seed 0, not 1"):
        preview(**keywords, seed=1)
