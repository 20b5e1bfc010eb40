import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import daskjl
from daskjl.errors import InputError
from daskjl.sources.opening import open_source
from tests.sources.formats.writers import h5ad, hdf5
from tests.sources.helpers import assert_reads, counted, numbers, sparse_numbers

VALUES = numbers((40, 6))
NAMES = [f"cell{row}" for row in range(40)]


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"dtype": ">f8"},
        {"chunks": (7, 50)},
        {"chunks": (2, 3)},
        {"chunks": (70, 130), "compression": "gzip"},
        {"chunks": (70, 130), "compression": "gzip", "shuffle": True, "dtype": ">i4"},
        {"chunks": (70, 130), "compression": "gzip", "fletcher32": True},
        {"compression": "lzf", "dtype": "float16"},
        {"scaleoffset": 0, "dtype": "int32"},
    ],
    ids=str,
)
def test_layouts_and_filters(tmp_path, settings):
    hdf5(tmp_path / "X.HDF5", values := numbers((150, 200)), **settings)
    assert_reads(open_source(tmp_path / "X.HDF5"), values)


def test_a_cube_after_a_user_block(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w", userblock_size=512, libver="latest") as file:
        file["images"] = values = numbers((9, 4, 5), "uint8")
    assert_reads(open_source(tmp_path / "x.h5"), values)


def test_chunks_that_were_never_written_are_counted(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("x", (400, 100), "f4", chunks=(100, 100), compression="gzip", fillvalue=7)[:100] = 1
    source = open_source(tmp_path / "x.h5")
    assert_reads(source, np.repeat([1, 7], [10_000, 30_000]).reshape(400, 100))
    assert counted(source) == (1, 3)
    assert sum(found.missing_chunks for found in source.fingerprints([range(200), range(200, 400)])) == 3


def test_choosing_among_datasets(tmp_path):
    with h5py.File(path := tmp_path / "x.h5", "w") as file:
        file.update({"train": VALUES, "test/x": VALUES[:5], "names": NAMES, "keys": np.arange(40) * 2})
        file["test/loop"], file["same"], file["lost"] = file["test"], h5py.SoftLink("/train"), h5py.SoftLink("/no")
        file["outside"] = h5py.ExternalLink("other.h5", "/x")
    assert_reads(open_source(path / "test"), VALUES[:5])
    assert_reads(open_source(path / "same"), VALUES)
    assert open_source(path / "train", ids="names").ids.read(1, 3).tolist() == NAMES[1:3]
    assert open_source(path / "train", ids="keys").ids.read(1, 3).tolist() == [2, 4]
    for inside, options, message in [
        ("", {}, r"several matrices: test/x \(5, 6\), train \(40, 6\). Name one by its path"),
        ("absent", {}, "holds no absent. It has keys"),
        ("lost", {}, "holds no lost"),
        ("names", {}, "needs at least two dimensions"),
        ("outside", {}, "is a link into other.h5"),
        ("train", {"ids": "test/x"}, "Choose among keys, names"),
    ]:
        with pytest.raises(InputError, match=message):
            open_source(path / inside, **options)


def test_a_filter_that_is_not_installed(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        dataset = file.create_dataset("x", (4, 4), "f4", chunks=(4, 4), compression=40000, allow_unknown_filter=True)
        dataset.id.write_direct_chunk((0, 0), b"?")
    with pytest.raises(InputError, match=r"HDF5 filter 40000.*(pip install hdf5plugin|is not installed)"):
        open_source(tmp_path / "x.h5")


def test_a_damaged_chunk(tmp_path):
    hdf5(path := tmp_path / "x.h5", numbers((100, 100)), chunks=(100, 100), compression="gzip")
    content = path.read_bytes()
    path.write_bytes(content[:-900] + bytes(100) + content[-800:])
    with pytest.raises(InputError, match="is truncated or corrupt"):
        open_source(path).read(0, 100)


@pytest.mark.parametrize("compression", [None, "gzip", "lzf"])
def test_the_slots_of_anndata(tmp_path, compression):
    counts = scipy.sparse.csr_matrix(sparse_numbers((40, 6), dtype="int32"))
    slots = {"layers": {"counts": counts, "csc": counts.tocsc()}, "obsm": {"pca": VALUES[:, :3]}}
    h5ad(path := tmp_path / "x.h5ad", VALUES, compression=compression, raw={"X": counts}, **slots)
    for inside in ("", "X", "obsm/pca", "layers/counts", "layers/csc", "raw"):
        source = open_source(path / inside)
        assert_reads(source, {"": VALUES, "X": VALUES, "obsm/pca": VALUES[:, :3]}.get(inside, counts.toarray()))
        assert source.sparse == inside.startswith(("layers", "raw"))
        assert (source.ids.name, source.ids.read(0, 40).tolist()) == ("obs_names", NAMES)


def test_ids_from_a_column_of_obs(tmp_path):
    columns = {"kind": pd.Categorical(["T", None, "B"]), "number": [5, 6, 7], "maybe": pd.array([1, None, 3], "Int64")}
    obs = pd.DataFrame(columns, index=pd.Index(["a", "b", "c"], name="barcode"))
    anndata.AnnData(VALUES[:3], obs=obs).write_h5ad(path := tmp_path / "x.h5ad")
    expected = {None: ["a", "b", "c"], "kind": ["T", "", "B"], "number": [5, 6, 7], "maybe": ["1", "", "3"]}
    for name, names in expected.items():
        ids = open_source(path, ids=name).ids
        assert ids.read(0, 3).tolist() == names
        assert ids.dtype() == ids.read(0, 3).dtype
    with pytest.raises(InputError, match=r'ids="absent" is no column of obs.*Choose among barcode, kind, maybe'):
        open_source(path, ids="absent")


def write_vectors(group, matrix):
    group.update({"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr})


def test_an_h5ad_from_before_version_0_7(tmp_path):
    matrix = sparse_numbers((40, 6))
    with h5py.File(path := tmp_path / "x.h5ad", "w") as file:
        write_vectors(file.create_group("X"), matrix)
        file["X"].attrs.update(h5sparse_format="csr", h5sparse_shape=matrix.shape)
        file["obs"] = np.array([(name, 1) for name in NAMES], [("index", "S8"), ("n", "i4")])
        file["var"] = np.array([(gene,) for gene in "abcdef"], [("index", "S1")])
    assert_reads(source := open_source(path), matrix.toarray())
    assert source.ids.read(0, 40).tolist() == NAMES


def test_cell_ranger(tmp_path):
    matrix = sparse_numbers((40, 6), dtype="int32")
    with h5py.File(path := tmp_path / "filtered_feature_bc_matrix.h5", "w") as file:
        write_vectors(file.create_group("matrix"), matrix.T.tocsc())
        file["matrix"].update(
            {"shape": [6, 40], "barcodes": np.array(NAMES, "S"), "features/id": np.array([*"abcdef"], "S")}
        )
    assert_reads(source := open_source(path), matrix.toarray())
    assert source.ids.read(0, 40).tolist() == NAMES


@pytest.mark.filterwarnings("ignore")
def test_public_cells(data, tmp_path):
    cells = anndata.read_zarr(data / "anndata" / "anndatajs_csc.zarr")
    cells.write_h5ad(tmp_path / "x.h5ad", compression="gzip")
    assert_reads(source := open_source(tmp_path / "x.h5ad"), cells.X.toarray())
    assert source.ids.read(0, source.rows).tolist() == cells.obs_names.tolist()


@pytest.mark.parametrize("settings", [{}, {"compression": "gzip"}, {"compression": "lzf"}], ids=str)
def test_what_was_never_written_nor_filled_is_zero_as_in_h5py(tmp_path, settings):
    with h5py.File(path := tmp_path / "x.h5", "w") as file:
        dataset = file.create_dataset("x", (1200, 1000), "f4", chunks=(10, 1000), fill_time="never", **settings)
        dataset[:500] = numbers((500, 1000))
    with h5py.File(path) as file:
        assert_reads(source := open_source(path), file["x"][:])
    assert counted(source) == (50, 70)


def test_links_are_followed_within_the_file_only(tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["g/x"] = -VALUES
    with h5py.File(path := tmp_path / "x.h5", "w") as file:
        file.update({"g/x": VALUES, "g/names": NAMES, "outside": h5py.ExternalLink("other.h5", "/g")})
        links = {"soft": "/outside/x", "twice": "soft", "g/near": "x", "up": "g", "loop": "/loop", "n": "outside/names"}
        file.update({name: h5py.SoftLink(target) for name, target in links.items()})
    assert_reads(open_source(path / "up/near"), VALUES)
    for inside, options in [("soft", {}), ("twice", {}), ("g/x", {"ids": "n"})]:
        with pytest.raises(InputError, match=r"is a link into other\.h5"):
            open_source(path / inside, **options)
    with pytest.raises(InputError, match="holds no loop"):
        open_source(path / "loop")
    h5ad(path := tmp_path / "x.h5ad", VALUES)
    with h5py.File(path, "a") as file:
        del file["obs/_index"]
        file["obs/_index"] = h5py.ExternalLink("other.h5", "/var/_index")
    with pytest.raises(InputError, match=r"is a link into other\.h5"):
        open_source(path)


@pytest.mark.parametrize(("name", "size"), [("x.bin", 512), ("x", 4096), ("x.nc", 1024)])
def test_a_user_block_under_any_name(tmp_path, name, size):
    with h5py.File(tmp_path / name, "w", userblock_size=size) as file:
        file["x"] = VALUES
    assert_reads(open_source(tmp_path / name), VALUES)


def test_matlab_stores_its_columns_as_rows(tmp_path):
    with h5py.File(path := tmp_path / "x.mat", "w", userblock_size=512) as file:
        file.update({"X": VALUES.T, "#refs#/a": VALUES})
        file["X"].attrs["MATLAB_class"] = np.bytes_("single")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert_reads(source := open_source(path), VALUES.T)
    assert 'row_dimension="row"' in source.description.notes[-1]
    assert_reads(open_source(tmp_path, row_dimension="row"), VALUES)


def test_a_modality_of_mudata(tmp_path):
    h5ad(tmp_path / "rna.h5ad", scipy.sparse.csr_matrix(VALUES), obsm={"pca": VALUES[:, :2]})
    with (
        h5py.File(tmp_path / "rna.h5ad") as rna,
        h5py.File(path := tmp_path / "x.h5mu", "w", userblock_size=512) as file,
    ):
        file.attrs["encoding-type"] = "MuData"
        rna.copy("/", file, "mod/rna"), rna.copy("obs", file), rna.copy("obsm", file)
    for inside in ("", "mod/rna", "mod/rna/X", "mod/rna/obsm/pca", "obsm/pca"):
        assert_reads(source := open_source(path / inside), VALUES[:, :2] if "pca" in inside else VALUES)
        assert source.ids.read(0, 40).tolist() == NAMES
    with h5py.File(path, "a") as file:
        file.copy("mod/rna", "mod/atac")
    with pytest.raises(InputError, match=r"several modalities: atac, rna\. Name one .*x\.h5mu/mod/atac"):
        open_source(path)


def test_names_in_latin_1(tmp_path):
    with h5py.File(path := tmp_path / "x.h5", "w") as file:
        file["Größe".encode("latin-1")], file["Höhe/Maß".encode("latin-1")] = np.arange(40), VALUES
        file["Höhe/Maß".encode("latin-1")].attrs.update({b"\xe4": 1, "units": np.bytes_("°C".encode("latin-1"))})
    for inside in ("", "Höhe/Maß"):
        assert_reads(source := open_source(path / inside, ids="Größe"), VALUES)
        assert (source.ids.read(1, 3).tolist(), source.description.schema.units) == ([1, 2], "°C")


def test_a_data_frame_in_obsm(tmp_path):
    frame = pd.DataFrame(numbers((40, 70)), NAMES).add_prefix("f")
    frame["count"], frame["maybe"] = np.arange(40), pd.array([None, *range(39)], "Int32")
    expected = frame.astype(float)
    frame.insert(3, "kind", pd.Categorical(["a", "b"] * 20))
    h5ad(path := tmp_path / "x.h5ad", VALUES, obsm={"scores": frame}, compression="gzip")
    assert_reads(source := open_source(path / "obsm/scores"), expected.values)
    assert (source.ids.read(0, 40).tolist(), source.description.schema.names.tolist()) == (NAMES, list(expected))
    assert "left out: kind" in source.description.notes[0]


@pytest.mark.filterwarnings("ignore")
def test_categories_and_obsm_from_before_version_0_7(tmp_path):
    with h5py.File(path := tmp_path / "x.h5ad", "w") as file:
        file.update({"X": VALUES, "raw.X": -VALUES, "uns/kind_categories": np.array(["B", "T"], "S")})
        records = [(name, row % 2, 0) for row, name in enumerate(NAMES)]
        file["obs"] = np.array(records, [("index", "S8"), ("kind", "i1"), ("batch", "i1")])
        file["uns/batch_categories"] = "only"
        file["var"] = file["raw.var"] = np.array([(gene,) for gene in "abcdef"], [("index", "S1")])
        file["obsm"] = np.array([(row[:2], row[2:]) for row in VALUES], [("X_umap", "f8", 2), ("X_pca", "f4", 4)])
    cells = anndata.read_h5ad(path)
    for column in ("kind", "batch"):
        assert open_source(path, ids=column).ids.read(0, 40).tolist() == cells.obs[column].tolist()
    assert cells.obs["kind"].tolist()[:2] == ["B", "T"]
    assert_reads(open_source(path / "raw"), cells.raw.X)
    assert_reads(source := open_source(path / "obsm/X_pca"), cells.obsm["X_pca"])
    assert source.ids.read(0, 40).tolist() == NAMES


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix, scipy.sparse.csc_matrix])
def test_files_are_joined_by_their_genes(tmp_path, form):
    genes, order = np.array([*"abcdef"]), [3, 0, 5, 1, 4, 2]
    h5ad(tmp_path / "0.h5ad", form(VALUES[:25]), var=pd.DataFrame(index=genes))
    h5ad(tmp_path / "1.h5ad", form(VALUES[25:, order]), var=pd.DataFrame(index=genes[order]))
    assert_reads(open_source(tmp_path), VALUES)
    h5ad(tmp_path / "2.h5ad", form(VALUES), var=pd.DataFrame(index=[*"abcxef"]))
    with pytest.raises(InputError, match=r"2\.h5ad/X has other columns .* column 3 is 'x', where .* has 'd'"):
        open_source(tmp_path)


def test_the_cells_of_a_loom_file_are_its_rows(tmp_path):
    with h5py.File(path := tmp_path / "x.loom", "w") as file:
        file.create_dataset("matrix", data=VALUES.T, chunks=(4, 8), compression="gzip")
        file.update({"layers/spliced": -VALUES.T, "row_attrs/Gene": [*"abcdef"], "col_attrs/tsne": VALUES[:, :2]})
        file.update({"col_attrs/CellID": NAMES, "col_attrs/Cluster": np.arange(40) // 20})
    assert_reads(source := open_source(path), VALUES)
    assert (source.ids.read(0, 40).tolist(), source.description.schema.names.tolist()) == (NAMES, [*"abcdef"])
    assert_reads(open_source(path, recorded_rows=source.description.row_dimension), VALUES)
    assert_reads(source := open_source(path / "layers/spliced", ids="Cluster"), -VALUES)
    assert source.ids.read(19, 21).tolist() == [0, 1]
    assert_reads(source := open_source(path, row_dimension="gene"), VALUES.T)
    assert source.ids.read(0, 6).tolist() == [*"abcdef"]
    assert_reads(as_recorded := open_source(path, recorded_rows=""), VALUES.T)
    assert (as_recorded.description.row_dimension, "keeps its rows" in as_recorded.description.caution) == (None, True)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("form", ["csr", "csc"])
def test_a_stored_sparse_matrix_without_entries(tmp_path, form):
    cells = anndata.AnnData(matrix := scipy.sparse.csr_matrix((20, 30), dtype="f4").asformat(form))
    cells.write_h5ad(tmp_path / "x.h5ad", compression="gzip"), cells.write_zarr(tmp_path / "x.zarr")
    scipy.sparse.save_npz(tmp_path / "x.npz", matrix), scipy.sparse.save_npz(tmp_path / "coo.npz", matrix.tocoo())
    for name in ("x.h5ad", "x.zarr", "x.npz", "coo.npz"):
        assert_reads(open_source(tmp_path / name), np.zeros((20, 30)))
        daskjl.project(tmp_path / name, target := tmp_path / f"{name}-small", k=4)
        np.testing.assert_array_equal(daskjl.open_target(target), np.zeros((20, 4)))


@pytest.mark.system
@pytest.mark.parametrize("user_block", [0, 1024])
def test_a_remote_file_without_a_known_suffix(server, user_block):
    with h5py.File(server.root / "download", "w", userblock_size=user_block) as file:
        file["group/x"] = VALUES
    for inside in ("", "/group/x"):
        assert_reads(open_source(f"{server.url}/download{inside}", server.options), VALUES)
        assert_reads(open_source(f"{server.web_url}/download{inside}"), VALUES)
    with pytest.raises(InputError, match="does not exist"):
        open_source(f"{server.url}/upload/group/x", server.options)
