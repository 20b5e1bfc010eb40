"""An `.npz` file: a sparse matrix from `scipy.sparse.save_npz`, or dense arrays from `numpy.savez`."""

import io
import math
from typing import Any

import numpy as np

from daskjl.errors import InputError
from daskjl.sources.limits import matrix_shape
from daskjl.sources.npy import NpySource, open_npy, read_header
from daskjl.sources.source import Source, SourceOptions
from daskjl.storage.archive import ZipFolder
from daskjl.storage.folder import Folder

_COMPRESSED = ("indptr", "indices", "data")
_MOST_ROWS_LOADED = 2**26


def open_npz(folder: Folder, options: SourceOptions) -> Source | None:
    names = folder.children() if isinstance(folder, ZipFolder) else []
    if not (members := [name.removesuffix(".npy") for name in names if name.endswith(".npy")]):
        return None
    if {"shape", "data"} <= set(members) and ("format" in members or "indptr" in members):
        return _open_sparse(folder, members)
    headers = {name: header for name in members if (header := read_header(folder, f"{name}.npy"))}
    matrices = [name for name, header in headers.items() if len(header.shape) >= 2]
    if len(matrices) != 1:
        listed = ", ".join(f"{name} {header.shape}" for name, header in headers.items())
        raise InputError(
            f"{folder.location} holds {len(matrices)} arrays with two or more dimensions: it has {listed}. "
            f"Name one by its path, as in {folder.location}/{(matrices or ['NAME'])[0]}."
        )
    return open_npy(folder, f"{matrices[0]}.npy", "", options)


def _open_sparse(folder: Folder, members: list[str]) -> Source:
    from daskjl.sources.sparse.by_rows import CsrSource
    from daskjl.sources.sparse.scanned import CooSource, CscSource

    name = str(folder.location)
    if "format" not in members:
        raise InputError(f"{name} does not say whether it is CSR or CSC. Save it with scipy.sparse.save_npz.")
    form, shape = _load(folder, "format").tolist(), _load(folder, "shape").reshape(-1).tolist()
    form = form.decode(errors="replace") if isinstance(form, bytes) else form
    if not all(isinstance(length, int) for length in shape):
        raise InputError(f"{name} is damaged: {shape} is no shape. Save it again.")
    if form in ("csr", "csc") and len(shape) == 2:
        vectors = [_vector(folder, member) for member in _COMPRESSED]
        return (CsrSource if form == "csr" else CscSource)(name, folder.on_disk, shape, vectors)
    if form == "coo" and "row" in members and len(shape) == 2:
        return CooSource(name, folder.on_disk, shape, [_vector(folder, member) for member in ("col", "row", "data")])
    matrix_shape(name, shape)
    return _load_whole(folder, form, tuple(shape))


def _load_whole(folder: Folder, form: str, shape: tuple[int, ...]) -> Source:
    """The rare formats, which SciPy converts in this process."""
    import scipy.sparse

    from daskjl.sources.sparse.by_rows import open_scipy

    name = str(folder.location)
    needed = {"bsr": _COMPRESSED[::-1], "dia": ("data", "offsets"), "coo": ("data", "coords")}.get(form)
    if needed is None:
        raise InputError(f"{name} holds a sparse matrix in the unknown format {form!r}. Save it as CSR.")
    if shape[0] > _MOST_ROWS_LOADED:
        raise InputError(
            f"{name} has {shape[0]:,} rows, past the limit of {_MOST_ROWS_LOADED:,} for a matrix in {form.upper()} "
            "format, which is loaded whole. Save it as CSR."
        )
    parts = tuple(_load(folder, member) for member in needed)
    try:
        matrix = getattr(scipy.sparse, f"{form}_array")(parts, shape=shape)
    except (TypeError, ValueError, ArithmeticError) as error:
        raise InputError(f"The sparse matrix {name} is invalid ({error}). Save it again.") from error
    note = f"{name} is in {form.upper()} format and was loaded whole. Saved as CSR, it is read in bands."
    return open_scipy(matrix, name, [folder.on_disk]).noted(note)


def _vector(folder: Folder, member: str) -> Source:
    header = read_header(folder, f"{member}.npy")
    if header is None or len(header.shape) != 1:
        raise _lacks(folder, member)
    return NpySource(folder, f"{member}.npy", header)


def _load(folder: Folder, member: str) -> Any:
    header = read_header(folder, f"{member}.npy")
    content = header and folder.read(f"{member}.npy")
    # NumPy would first set aside all the memory that the header asks for.
    if not header or not content or len(content) < math.prod(header.shape) * max(header.dtype.itemsize, 1):
        raise _lacks(folder, member)
    try:
        return np.load(io.BytesIO(content), allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise _lacks(folder, member) from error


def _lacks(folder: Folder, member: str) -> InputError:
    return InputError(f"The sparse matrix {folder.location} lacks a readable {member!r}. Save it again.")
