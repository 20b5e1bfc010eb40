import tempfile
from pathlib import Path
from unittest import mock

import anndata
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from daskjl.errors import InputError
from daskjl.sources.opening import open_source
from daskjl.sources.sparse import by_rows, scanned
from tests.sources.helpers import assert_reads, dense, sparse_numbers, write_sparse


def with_repeats(form, shape, dtype, seed):
    """Unsorted and repeated entries, and the dense matrix of their sums."""
    random = np.random.default_rng(seed)
    count = int(random.integers(0, 3 * shape[0] * shape[1] // 2 + 1))
    rows = (random.random(count) ** 3 * shape[0]).astype("i4")
    columns = random.integers(0, shape[1], count, "i4")
    values = random.integers(1, 120, count).astype(dtype)
    expected = np.zeros(shape)
    np.add.at(expected, (rows, columns), values)
    if form == "coo":
        return scipy.sparse.coo_array((values, (rows, columns)), shape=shape), expected
    major, minor, lines = (rows, columns, shape[0]) if form == "csr" else (columns, rows, shape[1])
    order = np.argsort(major, kind="stable")
    pointers = np.searchsorted(major[order], np.arange(lines + 1))
    return getattr(scipy.sparse, f"{form}_matrix")((values[order], minor[order], pointers), shape=shape), expected


@settings(max_examples=80)
@given(
    st.sampled_from([("csr", "zarr"), ("csc", "zarr")])
    | st.tuples(st.sampled_from(["csr", "csc", "coo"]), st.sampled_from(["npz", "memory"])),
    st.tuples(st.integers(1, 20), st.integers(1, 8)),
    st.sampled_from(["f4", "f8", "u1", "i4"]),
    st.sampled_from([25, 2**19]),
    st.integers(0, 999),
)
def test_any_sparse_matrix_reads_as_the_sum_of_its_entries(kind, shape, dtype, entries, seed):
    form, where = kind
    matrix, expected = with_repeats(form, shape, dtype, seed)
    untouched = matrix.data.copy()
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(by_rows, "STRIP_ENTRIES", entries),
        mock.patch.multiple(scanned, STRIP_ENTRIES=entries, SCAN_BYTES=16 * entries),
    ):
        path = Path(folder) / f"a.{where}"
        if where == "zarr":
            write_sparse(path, matrix, chunk=40)
        elif where == "npz":
            scipy.sparse.save_npz(path, matrix, compressed=seed % 2)
        source = open_source(matrix if where == "memory" else path)
        assert_reads(source, expected, seed)
        offsets = source.row_offsets(np.arange(source.rows + 1))
        assert (offsets[0], offsets[-1]) == (0, pytest.approx(source.nbytes))
        assert (
            np.diff(offsets)[expected.any(axis=1)].min(initial=99)
            > 8
            == np.diff(offsets)[~expected.any(axis=1)].max(initial=8)
        )
    np.testing.assert_array_equal(matrix.data, untouched)


@pytest.mark.parametrize("form", ["bsr", "dia", "lil", "dok"])
def test_rare_formats(tmp_path, form):
    matrix = sparse_numbers((6, 8))
    assert_reads(open_source(matrix.asformat(form)), matrix.toarray())
    if form in ("bsr", "dia"):
        scipy.sparse.save_npz(tmp_path / "a.npz", matrix.asformat(form))
        assert_reads(open_source(tmp_path / "a.npz"), matrix.toarray())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("form", ["csr", "csc"])
def test_what_anndata_writes(tmp_path, form):
    matrix = scipy.sparse.csr_matrix(sparse_numbers((30, 20))).asformat(form)
    annotated = anndata.AnnData(matrix, layers={"twice": 2 * matrix}, obsm={"X_pca": np.ones((30, 2))})
    annotated.write_zarr(tmp_path / "a.zarr")
    source = open_source(tmp_path / "a.zarr")
    assert source.location.path == source.identity() == str(tmp_path / "a.zarr/X")
    assert_reads(source, matrix.toarray())
    assert_reads(open_source(tmp_path / "a.zarr/layers/twice"), 2 * matrix.toarray())
    assert_reads(open_source(annotated), matrix.toarray())


def test_old_attribute_names_and_unusual_types(tmp_path):
    matrix = sparse_numbers((9, 7))
    group = write_sparse(
        tmp_path / "a",
        matrix,
        data=matrix.data.astype("f2"),
        indices=matrix.indices.astype("u8"),
        indptr=matrix.indptr.astype("u2"),
    )
    group.attrs.put({"h5sparse_format": "csr", "h5sparse_shape": [9, 7]})
    assert_reads(open_source(tmp_path / "a"), matrix.toarray())


def test_unused_entries_at_the_end_are_ignored_as_scipy_does(tmp_path):
    write_sparse(tmp_path, scipy.sparse.eye_array(3, format="csr"), indptr=[0, 1, 2, 2])
    assert_reads(open_source(tmp_path), np.diag([1, 1, 0]))


def test_columns_beyond_32_bits(tmp_path):
    matrix = scipy.sparse.csr_array(([1.0, 2.0], [5, 2**35], [0, 1, 2]), shape=(2, 2**36))
    write_sparse(tmp_path / "a", matrix)
    assert open_source(tmp_path / "a").read(0, 2).indices.tolist() == [5, 2**35]


@pytest.mark.parametrize("form", ["csr", "csc"])
@pytest.mark.parametrize(
    ("replaced", "cause"),
    [
        ({"indices": [0, 1, 3]}, "out of range"),
        ({"indices": [0, -2, 1]}, "32-bit overflow"),
        ({"indices": np.array([0, 1, 2**32 + 1])}, "out of range"),
        ({"indices": [0.0, 1.5, 2.0]}, "not integers"),
        ({"indices": [0, 1]}, "2 indices for 3 values"),
        ({"indptr": np.array([0, 1, -(2**31), 3], "i4")}, "32-bit overflow"),
        ({"indptr": [0, 2, 1, 3]}, "decreases"),
        ({"indptr": [0, 1, 2, 9]}, "out of range"),
        ({"indptr": [0, 0, 0, 0]}, "reaches 0"),
        ({"indptr": [1, 1, 2, 3]}, "starts at 1"),
        ({"indptr": [0, 3]}, "calls for 4"),
        ({"data": np.ones(3, "c8")}, "complex"),
    ],
)
def test_invalid_vectors(tmp_path, form, replaced, cause):
    write_sparse(tmp_path / "a", scipy.sparse.eye_array(3, format=form), **replaced)
    with pytest.raises(InputError, match=cause):
        list(open_source(tmp_path / "a").tiles(0, 3))
    with pytest.raises(InputError, match=cause):
        open_source(tmp_path / "a").take(np.arange(3))


def test_pointers_too_narrow_for_the_entries_are_refused_from_the_metadata(tmp_path):
    group = write_sparse(tmp_path / "a", scipy.sparse.eye_array(3, format="csr"))
    for name in ("data", "indices"):
        group[name].resize((2**31 + 5,))
    with pytest.raises(InputError, match="int32, which overflows"):
        open_source(tmp_path / "a")


@pytest.mark.parametrize("form", ["csr", "csc", "coo"])
def test_bad_indices_in_memory_do_not_crash_scipy(form):
    matrix = scipy.sparse.eye_array(3, format=form)
    (matrix.col if form == "coo" else matrix.indices)[1] = 10**9
    with pytest.raises(InputError, match="out of range"):
        open_source(matrix).read(0, 3)


def test_a_long_npz_member_is_read_from_the_middle(tmp_path):
    matrix = sparse_numbers((1500, 500), 0.5)
    scipy.sparse.save_npz(tmp_path / "a.npz", matrix)
    source = open_source(tmp_path / "a.npz")
    for start in (1400, 0, 700, 701, 1499):
        np.testing.assert_array_equal(dense(source.read(start, start + 1)), matrix[[start]].toarray())
