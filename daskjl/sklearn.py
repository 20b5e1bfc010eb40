"""A scikit-learn transformer that stands in for `GaussianRandomProjection` and `SparseRandomProjection`."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from numbers import Integral, Real
from typing import Any, Literal, Self

import numpy as np

from daskjl.projection.queries import all_rows, is_list_of_anndata
from daskjl.sources.opening import open_source

try:
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.exceptions import DataDimensionalityWarning
    from sklearn.utils.validation import check_array, check_is_fitted, check_random_state, validate_data
except ImportError as error:
    raise ImportError("daskjl.sklearn needs scikit-learn 1.6 or later. Install the extra 'sklearn'.") from error

from daskjl.arrays import Dense
from daskjl.checks import strict_keywords, valid_seed, whole_number
from daskjl.choices import Bound, Method
from daskjl.distortion.bounds import checked_bound, min_dim
from daskjl.errors import InputError
from daskjl.projection import Projection
from daskjl.projection.queries import frame_rows, is_lazy_table, is_table
from daskjl.sources.objects.frames import has_lists
from daskjl.transforms.inputs import dask_array, dense_rows, is_sparse, result_dtype, unwrapped
from daskjl.transforms.inverse import least_norm

_SPARSE_FORMATS = ["csr", "csc", "coo"]


class JLProjection(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Reduce dimension by a random projection that keeps distances, and whose matrix is never stored.

    It takes arrays, data frames with numeric columns or one column of lists, SciPy sparse matrices and, lazily, Dask
    arrays and DataFrames. float64 gives float64, and every other type float32.

    Parameters
    ----------
    n_components : int or "auto"
        The columns of the output. "auto" asks `daskjl.min_dim` with the rows seen in `fit`.
    eps : float
        For "auto", the distortion of squared distances to allow, between 0 and 1.
    method : str
        The family of the matrix, as for `daskjl.Projection`.
    bound : str
        For "auto", the rule that gives the columns for `eps`, as for `daskjl.min_dim`.
    delta : float, optional
        For "auto", the chance that the bound may fail, by default 0.01.
    s : int, optional
        For method "sparse", the non-zeros for each feature: by default the square root of `n_components`.
    random_state : int, RandomState, Generator or None
        An int is the projection's seed. Otherwise `fit` draws one.
    density : float or "auto"
        For method "sparse", the share of non-zero entries: another way to give `s`. Other methods ignore it.
    dense_output : bool
        If False, sparse input gives a CSR result.
    compute_inverse_components : bool
        Has no effect: `inverse_transform` needs no stored inverse.

    Attributes
    ----------
    projection_ : daskjl.Projection
    n_components_, n_features_in_, feature_names_in_
        As in scikit-learn.
    components_, inverse_components_
        The whole matrix, n_components x n_features, and its pseudo-inverse: computed anew on each use.

    Raises
    ------
    InputError
        A ValueError: from `fit` for bad parameters, or an `eps` that needs more columns than there are features; from
        any method for NaN, infinity or the wrong number of columns.

    Examples
    --------
    >>> import numpy as np
    >>> from daskjl.sklearn import JLProjection
    >>> X = np.random.default_rng(0).standard_normal((100, 5000))
    >>> JLProjection(eps=0.5, random_state=0).fit_transform(X).shape
    (100, 222)
    """

    @strict_keywords
    def __init__(
        self,
        n_components: int | Literal["auto"] = "auto",
        *,
        eps: float = 0.1,
        method: Method = "srht",
        random_state: Any = None,
        bound: Bound = "exact",
        delta: float | None = None,
        s: int | None = None,
        density: float | Literal["auto"] = "auto",
        dense_output: bool = True,
        compute_inverse_components: bool = False,
    ) -> None:
        self.n_components = n_components
        self.eps = eps
        self.method = method
        self.random_state = random_state
        self.bound = bound
        self.delta = delta
        self.s = s
        self.density = density
        self.dense_output = dense_output
        self.compute_inverse_components = compute_inverse_components

    def fit(self, X: Any, y: Any = None) -> Self:
        """Choose the projection, and return self. Only the shape of `X` matters, and `y` is ignored."""
        rows, d = self._validated(X, reset=True).shape
        if is_lazy_table(X) and isinstance(self.n_components, str):
            rows = len(X)
        k = self._columns_for(rows, d)
        self.projection_ = Projection(d, k, method=self.method, seed=self._seed(), s=self._entries_per_column(k))
        self.n_components_ = self._n_features_out = k
        return self

    def transform(self, X: Any) -> Any:
        """The projected rows of `X`: a NumPy array, or a lazy Dask array for a Dask array or DataFrame."""
        check_is_fitted(self)
        X = self._validated(X, reset=False)
        projected = self.projection_.apply(X)
        return type(X.tocsr())(projected) if is_sparse(X) and not self.dense_output else projected

    def inverse_transform(self, X: Any) -> Any:
        """The shortest rows whose projections are `X`, by LSQR. What the projection dropped does not come back."""
        check_is_fitted(self)
        lazy = dask_array(X := unwrapped(X))
        with _as_input_errors():
            X = check_array(_plain(X), accept_sparse=_SPARSE_FORMATS) if lazy is None else lazy
        if X.ndim != 2 or X.shape[1] != self.n_components_:
            raise InputError(f"X has shape {X.shape}, but projected rows have {self.n_components_} columns.")
        dtype = result_dtype(X.dtype, None)
        invert = partial(_inverse, self.projection_, dtype)
        if lazy is None:
            return invert(X)
        chunks = X.chunks[0], (self.projection_.d,)
        return X.rechunk({1: -1}).map_blocks(invert, chunks=chunks, meta=np.empty((0, 0), dtype))

    def __getattr__(self, name: str) -> Dense:
        # Not properties: scikit-learn evaluates those in dir() and in notebooks, and these may take terabytes.
        if name not in ("components_", "inverse_components_"):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        check_is_fitted(self)
        components = self.projection_.matrix().T
        return components if name == "components_" else np.linalg.pinv(components)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "projection_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _validated(self, X: Any, reset: bool) -> Any:
        if is_lazy_table(X):
            meta, (X, schema) = X._meta, frame_rows(X)
            if schema is not None and schema.names is not None:  # so that scikit-learn checks them, as for pandas
                with _as_input_errors():
                    names = set(schema.names)
                    numeric = meta[[name for name in meta.columns if str(name) in names]]
                    validate_data(self, numeric, reset=reset, skip_check_array=True)
                return X
        elif is_table(X) and has_lists(X):
            X = frame_rows(X)[0]
        elif is_list_of_anndata(X):
            X = all_rows(open_source(X))
        lazy = dask_array(X := unwrapped(X))
        if lazy is not None and (lazy.ndim != 2 or math.isnan(lazy.shape[1])):
            raise InputError(f"Expected a Dask array of rows with a known number of columns, not shape {lazy.shape}.")
        with _as_input_errors():
            if lazy is None:
                return validate_data(self, _plain(X), reset=reset, accept_sparse=_SPARSE_FORMATS)
            return validate_data(self, lazy, reset=reset, skip_check_array=True)

    def _columns_for(self, rows: int, d: int) -> int:
        if not (isinstance(self.n_components, str) and self.n_components == "auto"):
            k = whole_number("n_components, unless it is 'auto',", self.n_components)
            if k > d:
                message = f"n_components is {k}, more than the {d} features: the data will not shrink."
                warnings.warn(message, DataDimensionalityWarning, stacklevel=3)
            return k
        if math.isnan(rows):
            raise InputError("The number of rows is unknown. Give n_components, or call X.compute_chunk_sizes().")
        k = min_dim(rows, self.eps, bound=checked_bound(self.bound, self.method), delta=self.delta, d=d)
        if k > d:
            raise InputError(
                f"eps {self.eps} for {rows} rows needs {k} columns, but X has only {d}. Raise eps or give n_components."
            )
        return k

    def _seed(self) -> int:
        if isinstance(self.random_state, Integral):
            return valid_seed(self.random_state)
        if isinstance(self.random_state, np.random.Generator):
            return int(self.random_state.integers(2**32))
        with _as_input_errors():
            return int(check_random_state(self.random_state).randint(2**32, dtype=np.uint32))

    def _entries_per_column(self, k: int) -> int | None:
        density: object = self.density
        if isinstance(density, str) and density == "auto":
            return self.s
        if not isinstance(density, Real) or not 0 < float(density) <= 1:
            raise InputError(f"density must be 'auto' or a number above 0 and at most 1, not {density!r}.")
        return math.ceil(float(density) * k) if self.method == "sparse" and self.s is None else self.s


def _plain(X: Any) -> Any:
    """scikit-learn would drop a mask, and walk an endless sequence for ever. Data frames keep their names."""
    return X if is_sparse(X) or hasattr(X, "columns") else dense_rows(X)


def _inverse(projection: Projection, dtype: np.dtype[Any], projected: Any) -> Dense:
    rows = projected.toarray() if is_sparse(projected) else dense_rows(projected)
    return least_norm(projection.transform, rows.astype(dtype, copy=False))


@contextmanager
def _as_input_errors() -> Iterator[None]:
    """scikit-learn's refusals, in its own words."""
    try:
        yield
    except ValueError as error:
        raise InputError(str(error)) from error
