import json

import numpy as np
import pytest
import xarray

from daskjl.errors import InputError
from daskjl.sources.opening import open_source
from daskjl.sources.zarr.opening import open_node
from tests.sources.helpers import assert_reads


def test_every_readable_matrix_has_its_right_values(data):
    manifest = json.loads((data / "manifest.json").read_text())
    matrices = [entry for entry in manifest if entry["readable"] and len(entry["shape"]) > 1]
    assert len(matrices) >= 28
    for entry in matrices:
        source = open_source(data / entry["path"] / (entry["array"] or ""))
        assert source.nonzeros == entry.get("nnz")
        total = 0.0
        for tile in source.tiles(0, source.rows):
            values = tile.values.data if source.sparse else tile.values
            total += values[np.isfinite(values)].sum(dtype=np.float64)
        assert total == pytest.approx(entry.get("finite_sum", entry["sum"]), rel=1e-9), entry["path"]
        if "expected" in entry:
            assert_reads(source, np.load(data / entry["expected"]))
        if entry["kind"] == "xarray":
            assert_reads(source, xarray.open_zarr(data / entry["path"])[entry["array"]].values)
        if entry["kind"] == "anndata":
            assert open_source(data / entry["path"]).identity() == source.identity()


def test_stores_that_zarr_cannot_read(data):
    assert_reads(open_source(data / "zarr/z5py_v2_gzip.zarr"), np.load(data / "zarr/expected/z5py_v2_blosc.npy"))
    stored = open_source(data / "zarr/r_v3_africa.zarr").read(0, 160).reshape(160, 260, 12)
    on_land = np.where(stored < 1e36, stored, np.nan)
    # No reference exists, but only the right order of axes makes neighbouring places equally warm.
    assert np.nanmean(abs(np.diff(on_land, axis=0))) < 1 > np.nanmean(abs(np.diff(on_land, axis=1)))
    assert np.nanstd(on_land) > 10
    for name in ("java_v3_storage_transformer", "zarrita_v3_bigendian_1d"):
        with pytest.raises(InputError, match="two dimensions"):
            open_source(data / f"zarr/{name}.zarr")


def test_a_missing_codec_is_named(data):
    try:
        import zfpy  # noqa: F401
    except ImportError:
        with pytest.raises(InputError, match=r"needs a codec.*zfpy"):
            open_source(data / "zarr/zarrs_v3_zfpy.zarr")
    else:
        np.testing.assert_allclose(
            open_source(data / "zarr/zarrs_v3_zfpy.zarr").read(0, 10).ravel(), range(100), atol=0.1
        )


def test_zarr_reaches_a_zip_with_broken_consolidated_metadata(data):
    group = open_node(data / "anndata/pbmc68k_reduced.zarr.zip")
    assert "X" in list(group.keys())
    assert group["X"][...].sum(dtype=np.float64) == pytest.approx(-243.681057988666)
    assert open_node(data / "anndata/pbmc68k_reduced.zarr.zip/obs/bulk_labels")["codes"][...].shape == (700,)
