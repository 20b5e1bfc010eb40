"""A target as a lazy Dask array, and as xarray's with the names of its rows."""

import json
import uuid
from typing import Any

import numpy as np

from daskjl.errors import InputError, warn
from daskjl.operations.recorded import recorded_files
from daskjl.sources.registry import require
from daskjl.sources.zarr.opening import existing_node, open_node, with_zarr
from daskjl.storage import files
from daskjl.storage.location import Location
from daskjl.targets.array import record_of
from daskjl.targets.attached import required_text
from daskjl.targets.ids import ids_folder, read_ids
from daskjl.targets.ledger import as_committed, read_batches
from daskjl.targets.record import Record, text_attributes
from daskjl.transforms.codes import Codes


def lazy_array(target: Location) -> Any:
    return _lazy(open_node(target))


def labelled_array(target: Location) -> Any:
    xarray = require("xarray", "xarray", "open_target")
    node = existing_node(target)
    array: Any = with_zarr(node)
    if (record := record_of(node, str(target))) is None:
        raise InputError(f"{target} is not a target that daskjl wrote. Give the target of a projection.")
    if not record.complete:
        warn(f"{target} is incomplete: its run failed or is still going, so some rows are NaN or out of date.")
    dimension = "row"
    coordinates: dict[str, Any] = {}
    if (ids := read_ids(target, array.shape[0], appended=record.batches is not None)) is not None:
        dimension = ids[0] if ids[0] not in ("", "component") else dimension
        coordinates[dimension] = ids[1]
    elif array.shape[0] and files.names(ids_folder(target), limit=1):
        warn(f"The names of the rows of {target} are damaged or out of step, and left out. Project it again for them.")
    if record.complete and (listed := recorded_files(record, target)) is not None:
        names, counts = np.array([file.name for file in listed.files], object), [file.rows for file in listed.files]
        coordinates["source_file" if dimension == "file" else "file"] = dimension, names.repeat(counts)
    if record.batches is not None:
        batches = read_batches(target, range(as_committed(record, target, array.shape[0]).batches or 0))
        names, counts = np.array([each.name for each in batches], object), [each.stop - each.start for each in batches]
        coordinates["source_batch" if dimension == "batch" else "batch"] = dimension, names.repeat(counts)
    # netCDF takes neither nested attributes nor integers of 64 bits without a sign.
    attributes = {
        name: value if isinstance(value, str | float) else json.dumps(value)
        for name, value in {**node.attributes, **text_attributes(node.attributes["daskjl"])}.items()
        if name not in ("daskjl", "_ARRAY_DIMENSIONS", "encoding-type", "encoding-version")
    }
    texts = {kind: required_text(target, kind, digest) for kind, digest in record.attached.items()}
    attributes |= {f"daskjl_{kind}": text for kind, text in texts.items() if text}
    name = target.name.removesuffix(".zarr")
    labelled = xarray.DataArray(_lazy(array), coordinates, (dimension, "component"), name, attributes)
    if labelled.dtype.itemsize < 4:
        labelled.encoding["dtype"] = "float32"  # netCDF has no half precision
    return labelled


def _lazy(array: Any) -> Any:
    import dask.array

    # A name of its own, or a cluster would answer with what it kept of the target before an update.
    stored = dask.array.from_zarr(array, name=f"target-{uuid.uuid4().hex}")
    record = Record.from_attributes(array.attrs, "the target")
    if record is None or record.bits is None:
        return stored
    codes = Codes(record.projection["k"], record.bits)
    return stored.map_blocks(codes.decode, chunks=(stored.chunks[0], (codes.k,)), meta=np.empty((0, 0), np.float32))
