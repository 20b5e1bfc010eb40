"""The types of the public keywords. Nothing heavy is imported, since the command line reads them for its help."""

import os
from typing import Any, Literal, TypeAlias, cast

PathLike: TypeAlias = str | os.PathLike[str]
"""A path or a URL."""

SourceLike: TypeAlias = Any
"""A path, a URL, a list of files, or an array of NumPy, SciPy, Zarr, Dask, xarray, AnnData or pandas."""

WeightsLike: TypeAlias = Any
"""An array, the path of a .npy file, or the name of a column of `var` or of a variable on the grid."""

Method = Literal[
    "srht", "gaussian", "rademacher", "achlioptas", "orthogonal", "sparse", "countsketch", "fjlt", "rotation"
]
ProjectMethod = Literal[Method, "isometry"]
Bound = Literal["exact", "dasgupta-gupta", "arriaga-vempala", "simple", "beta"]
NonFinite = Literal["error", "zero", "skip"]
Mode = Literal["auto", "sample", "search", "stream", "exact"]
Rule = Literal["majority", "any"]


class Default(str):
    """A keyword's default. It equals the word itself, but gives way to a target's record or to other keywords."""

    __slots__ = ()


EXACT = cast(Bound, Default("exact"))
ERROR = cast(NonFinite, Default("error"))
SRHT = cast(Method, Default("srht"))
Metric = Literal["euclidean", "inner"]
