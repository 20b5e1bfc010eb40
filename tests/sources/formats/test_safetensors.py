import ml_dtypes
import numpy as np
import pytest
from safetensors.numpy import save_file

from daskjl.errors import InputError
from daskjl.sources.opening import open_source
from tests.sources.helpers import assert_reads


@pytest.mark.parametrize("dtype", ["float64", "float16", "int8", "bool", ml_dtypes.bfloat16, ml_dtypes.float8_e4m3fn])
def test_types(tmp_path, dtype):
    values = (np.random.default_rng(0).normal(size=(30, 7)) * 9).astype(dtype)
    save_file({"bias": np.ones(3), "weight": values}, tmp_path / "blob", metadata={"format": "pt"})
    assert_reads(open_source(tmp_path / "blob"), values.astype(np.float64))


def test_choosing_a_tensor_and_its_ids(tmp_path):
    save_file(
        {"a.weight": np.eye(3), "b/weight": np.ones((3, 2)), "keys": np.array([7, 8, 9])},
        path := tmp_path / "x.safetensors",
    )
    assert_reads(source := open_source(path / "b/weight", ids="keys"), np.ones((3, 2)))
    assert source.ids.read(0, 3).tolist() == [7, 8, 9]
    with pytest.raises(InputError, match=r"several matrices: a\.weight \(3, 3\), b/weight \(3, 2\)"):
        open_source(path)
