"""The function `nearest`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, get_args

from daskjl.checks import one_of, strict_keywords, whole_number
from daskjl.choices import Metric, SourceLike

if TYPE_CHECKING:
    from daskjl.execution.choose import ClientLike
    from daskjl.execution.progress import ProgressCallback
    from daskjl.operations.nearest import Neighbours


@strict_keywords
def nearest(
    target: SourceLike,
    queries: SourceLike,
    neighbours: int = 10,
    metric: Metric = "euclidean",
    *,
    column: str | None = None,
    ids: str | None = None,
    row_dimension: str | None = None,
    client: ClientLike = None,
    progress: ProgressCallback | None = None,
    storage_options: Mapping[str, Any] | None = None,
    target_storage_options: Mapping[str, Any] | None = None,
) -> Neighbours:
    """Find the rows of a target that are nearest to each of some queries.

    Each query is preprocessed and projected as the target's source was, and then compared with every stored row. The
    answer is exact for what is stored. Each call reads the whole target, so pass many queries at once.

    Parameters
    ----------
    target : path or URL
        What `project` or `append` wrote.
    queries : path, URL or array
        Rows with the columns of the target's source. It may be anything that is a source, or one row.
    neighbours : int, default 10
        How many rows to find for each query. A target that has fewer gives all of them.
    metric : {"euclidean", "inner"}, default "euclidean"
        Whether the nearest rows are those at the least distance, or those with the largest inner product.
    column : str, optional
        The column of a table of queries that holds the vectors. By default as the target records.
    ids : str, optional
        The column that names the queries, and is no part of them. By default as the target records.
    row_dimension : str, optional
        The dimension of a cube that gives the queries. By default as the target records.
    client : dask.distributed.Client, optional
        Where to compute: the current client unless given, or else this process's threads.
    progress : callable, optional
        Called as `progress(stage, done, total)`.
    storage_options : mapping, optional
        Options for an object store, such as its endpoint and credentials.
    target_storage_options : mapping, optional
        Options for the target, where they differ from those for the queries.

    Returns
    -------
    Neighbours
        Its `rows`, `distances` and `ids` have a line for each query, with the nearest row first.

    Raises
    ------
    InputError
        For a bad argument, queries with other columns, or a target that is incomplete or was made by "isometry".
    RunError
        If the cluster or the storage fails, or the target is rewritten meanwhile.

    Examples
    --------
    >>> import daskjl, numpy as np
    >>> points = np.random.default_rng(0).normal(size=(500, 200))
    >>> _ = daskjl.project(points, "small.zarr", k=64)
    >>> daskjl.nearest("small.zarr", points[[7, 42]] + 0.01, neighbours=1).rows.tolist()
    [[7], [42]]
    """
    from daskjl.execution.choose import runner_for
    from daskjl.operations.nearest import open_queries, search_target
    from daskjl.operations.verify.recorded import open_with_record
    from daskjl.projection import Projection
    from daskjl.sources.source import SourceOptions

    count, by = whole_number("neighbours", neighbours), one_of("metric", metric, get_args(Metric))
    target_options = storage_options if target_storage_options is None else target_storage_options
    stored, record = open_with_record(target, target_options)
    projection = Projection.from_store(stored.location or target, target_options)
    assert record is not None  # from_store has refused an array without one
    asked = open_queries(queries, storage_options, SourceOptions(column, ids, row_dimension), record, projection)
    return search_target(stored, record, projection, asked, count, by, runner_for(client, progress))
