"""A random projection, named by a few numbers and never stored."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from typing import Any, NoReturn

import numpy as np
from numpy.typing import DTypeLike

from daskjl.arrays import Dense
from daskjl.checks import MAX_COLUMNS, MAX_K, strict_keywords, valid_seed, whole_number
from daskjl.choices import Method
from daskjl.errors import InputError
from daskjl.projection.queries import rows_of
from daskjl.projection.rules import Mapper, TargetRules
from daskjl.sources.opening import open_source
from daskjl.sources.schema import Axis, Schema
from daskjl.sources.weights import weights_for
from daskjl.storage.finding import find
from daskjl.storage.location import Location
from daskjl.storage.nodes import read_node
from daskjl.targets.array import read_record
from daskjl.targets.attached import read_attached
from daskjl.targets.record import Record
from daskjl.transforms.base import Transform
from daskjl.transforms.inputs import dask_array, result_dtype
from daskjl.transforms.preprocess import Preprocessor, Weights, parse_steps, steps_dtype
from daskjl.transforms.registry import make_transform

FORMAT = 1
MAX_MATRIX_BYTES = 2**36


class Projection:
    """The d x k matrix R that `method` makes from `seed`: the same for ever, and on every machine.

    It is immutable, comparable, hashable and cheap to pickle. Each parameter is also an attribute, `s` in `options`.

    Parameters
    ----------
    d : int
        The columns of the rows that it takes.
    k : int
        The columns of the rows that it gives.
    method : str
        The family of the matrix. Keep "srht", or take "rotation" for rows of up to a few thousand columns, "sparse" for
        few entries in very many columns, or "gaussian" for a proven bound. The others are "rademacher", "achlioptas",
        "orthogonal", "countsketch" and "fjlt".
    seed : int
        Which matrix of the family, from 0 to 2**64 - 1.
    s : int, optional
        Non-zeros for each source column, for the method "sparse": by default the square root of k, rounded up.
    preprocess : str or list of str, optional
        Steps that `apply` first takes each row through, in order: "unit" (length 1), "total=N" (sum N) and "log1p".
    weights : array or path, optional
        A factor for each of the d columns, or a `.npy` file of them, applied after the steps. 0 leaves a column out.

    Raises
    ------
    InputError
        For an unknown method or step, or a size that the method does not allow.

    Examples
    --------
    >>> import numpy as np
    >>> import daskjl
    >>> projection = daskjl.Projection(384, 128, method="rotation", seed=7)
    >>> x = np.random.default_rng(0).standard_normal((10, 384))
    >>> np.allclose(projection.apply(x), x @ projection.matrix())
    True
    """

    __slots__ = ("_rules", "method", "preprocess", "transform", "weighting")

    method: str
    preprocess: tuple[str, ...]
    transform: Transform
    weighting: Weights | None
    _rules: TargetRules

    @strict_keywords
    def __init__(
        self,
        d: int,
        k: int,
        *,
        method: Method = "srht",
        seed: int = 0,
        s: int | None = None,
        preprocess: str | Sequence[str] | None = None,
        weights: Any = None,
    ) -> None:
        d, k = whole_number("d", d, 1, MAX_COLUMNS), whole_number("k", k, 1, MAX_K)
        object.__setattr__(self, "transform", make_transform(method, d, k, valid_seed(seed), s))
        object.__setattr__(self, "method", str(method))
        object.__setattr__(self, "preprocess", parse_steps(preprocess))
        object.__setattr__(self, "weighting", weights_for(weights, Schema((Axis(d),)), "the projection"))
        self.__setstate__({})

    @property
    def d(self) -> int:
        return self.transform.d

    @property
    def k(self) -> int:
        return self.transform.k

    @property
    def seed(self) -> int:
        return self.transform.seed

    @property
    def options(self) -> Mapping[str, int]:
        """The method's own options, defaults included."""
        return self.transform.options

    @property
    def weights(self) -> Dense | None:
        """The factor for each column, if it has any."""
        return None if self.weighting is None else self.weighting.values

    @property
    def schema(self) -> Schema | None:
        """After `from_store`, what the target's columns mean: their `names`, or a grid's `coords`, and `units`."""
        return self._rules.schema

    def with_seed(self, seed: int) -> "Projection":
        """The projection of the same parameters, with another seed."""
        return Projection.from_dict({**self.to_dict(), "seed": seed})

    @strict_keywords
    def apply(self, x: Any, dtype: DTypeLike | None = None) -> Any:
        """Project rows: x @ R, after any preprocessing. A row's bits do not depend on the rows beside it.

        Parameters
        ----------
        x : array
            Rows of d values, or one such row: NumPy or what converts to it, SciPy sparse, AnnData, a data frame,
            or Dask. After `from_store`, columns that have names or coordinates are matched with the target's.
        dtype : str or numpy.dtype, optional
            The type of the result: float16, float32 or float64. By default the target's, after `from_store`; else
            float64 for float64 rows and float32 for all others.

        Returns
        -------
        numpy.ndarray or dask.array.Array
            Rows of k values, or one. Dask stays lazy. NaN, infinity or a masked value spoils its own row alone.

        Raises
        ------
        InputError
            For rows of another width or with other columns, values that are not real numbers or lie outside a step's
            domain, or a result too large for float16.

        Examples
        --------
        >>> import daskjl
        >>> daskjl.Projection(2, 2, method="rotation", preprocess="unit").apply([3.0, 4.0]).shape
        (2,)
        """
        rules = self._rules
        rows, order = rows_of(x, rules, self.d)
        result = result_dtype(rows.dtype, rules.dtype if dtype is None else dtype)
        new_type = steps_dtype(np.dtype(rules.source_dtype or rows.dtype), result)
        steps = Preprocessor(self.preprocess, new_type, "The input", self.weighting)
        mapper = Mapper(self.transform, steps, rules.non_finite, result, dtype is not None, order)
        if np.isnan(rows.shape[-1:]).any():
            raise InputError("The Dask array's number of columns is unknown. Call its compute_chunk_sizes() first.")
        # Columns that were matched by name may come with their axes in any order.
        is_one = (rules if order is None else replace(rules, row_shape=None)).is_one_row(tuple(rows.shape), self.d)
        if dask_array(rows) is not None:
            from daskjl.projection.lazy import apply_lazily

            projected = apply_lazily(mapper, rows[None] if is_one else rows)
        else:
            projected = mapper.project(rows.reshape((1 if is_one else rows.shape[0], self.d)))
        return projected[0] if is_one else projected

    @strict_keywords
    def matrix(self, start: int = 0, stop: int | None = None) -> Dense:
        """Make the matrix R, or some of its rows.

        Parameters
        ----------
        start, stop : int, optional
            The first row, and the one after the last. By default all d.

        Returns
        -------
        numpy.ndarray
            Those rows of k values, in float64.

        Raises
        ------
        InputError
            For rows out of range, or more than 64 GiB of them.

        Examples
        --------
        >>> import daskjl
        >>> daskjl.Projection(10**12, 64).matrix(10**11, 10**11 + 3).shape
        (3, 64)
        """
        start = whole_number("start", start, 0, self.d)
        stop = self.d if stop is None else whole_number("stop", stop, start, self.d)
        size = 8 * (stop - start) * self.k
        if size > MAX_MATRIX_BYTES:
            raise InputError(
                f"{stop - start} x {self.k} entries would take {size / 2**30:,.0f} GiB. "
                "Ask for a slab with matrix(start, stop), or use apply(), which never stores the matrix."
            )
        return self.transform.matrix(start, stop)

    def to_dict(self) -> dict[str, Any]:
        """Its parameters, in JSON's types."""
        spec = {"format": FORMAT, "method": self.method, "d": self.d, "k": self.k, "seed": self.seed, **self.options}
        optional = {"preprocess": list(self.preprocess), "weights": self.weighting and self.weighting.text}
        return spec | {name: value for name, value in optional.items() if value}

    @classmethod
    def from_dict(cls, spec: Mapping[str, Any]) -> "Projection":
        """The projection whose `to_dict` gave `spec`. Raises InputError if a key is missing or unknown."""
        if not isinstance(spec, Mapping):
            raise InputError(f"A projection's spec is a mapping, as to_dict() gives, not {type(spec).__name__}.")
        fields = {str(name): value for name, value in spec.items()}
        version = whole_number("format", fields.pop("format", FORMAT))
        if version > FORMAT:
            raise InputError(f"The spec is in format {version}, and this daskjl reads up to {FORMAT}. Upgrade daskjl.")
        missing = [name for name in ("method", "d", "k", "seed") if name not in fields]
        if missing:
            raise InputError(f"The spec lacks {', '.join(missing)}. Pass all of what to_dict() gave.")
        if isinstance(fields.get("weights"), str):
            fields["weights"] = Weights.from_text(fields["weights"])
        return cls(**fields)

    @classmethod
    @strict_keywords
    def from_store(cls, target: Any, storage_options: Mapping[str, Any] | None = None) -> "Projection":
        """The projection that made a target, to map new rows and queries into the same space.

        Parameters
        ----------
        target : path, URL, zarr.Array or xarray.DataArray
            What `project` wrote, what `open_target` gives of it, or a saved copy of that.
        storage_options : mapping, optional
            Options for an object store, such as its endpoint and credentials.

        Returns
        -------
        Projection
            It equals the plain one of the same parameters. Its `apply` also follows the target's type, its policy for
            non-finite values and its source's columns, so a raw query lands where the same row did.

        Raises
        ------
        InputError
            If there is no target there, or "isometry" made it.

        Examples
        --------
        >>> import numpy as np
        >>> import zarr
        >>> import daskjl
        >>> x = np.random.default_rng(0).standard_normal((100, 500))
        >>> _ = daskjl.project(x, "small.zarr", k=32)
        >>> query = daskjl.Projection.from_store("small.zarr").apply(x[7])
        >>> np.array_equal(query, zarr.open_array("small.zarr")[7])
        True
        """
        target = Location.parse(target, storage_options) if isinstance(target, str | os.PathLike) else target
        name = target if isinstance(target, Location) else f"This {type(target).__name__}"
        record, attached, dtype = _recorded(target)
        if record is None:
            raise InputError(
                f"{name} is not a target of daskjl, so it records no projection. "
                "Check the path: it must name an array that project wrote."
            )
        if record.projection["method"] == "isometry":
            raise InputError(
                f"{name} was made by 'isometry', which depends on the data and cannot map new rows. "
                "Project all the rows together, or use another method."
            )
        projection, options = (
            cls.from_dict({**record.projection, "weights": attached("weights")}),
            record.source.get("options", {}),
        )
        rules = {
            "non_finite": record.non_finite,
            "dtype": dtype.name if dtype.kind == "f" else "float32",  # codes are bytes, and queries are not rounded
            "source_dtype": record.source.get("dtype"),
            "row_shape": record.row_shape and tuple(record.row_shape),
            "columns": attached("columns"),
            **{name: options.get(name) for name in ("row_dimension", "column", "ids")},
        }
        projection.__setstate__(rules)
        return projection

    def __eq__(self, other: object) -> bool:
        return repr(self) == repr(other) if isinstance(other, Projection) else NotImplemented

    def __hash__(self) -> int:
        return hash(repr(self))

    def __repr__(self) -> str:
        options = "".join(f", {name}={value}" for name, value in self.options.items())
        options += f", preprocess={list(self.preprocess)}" if self.preprocess else ""
        options += f", weights=<{self.weighting.digest}>" if self.weighting else ""
        return f"Projection({self.d}, {self.k}, method={self.method!r}, seed={self.seed}{options})"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).from_dict, (self.to_dict(),), asdict(self._rules)

    def __setstate__(self, rules: Mapping[str, Any]) -> None:
        object.__setattr__(self, "_rules", TargetRules(**rules))

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"A Projection cannot be changed. Make a new one with another {name}.")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError("A Projection cannot be changed.")


def _recorded(target: Any) -> tuple[Record | None, Callable[[str], str | None], np.dtype[Any]]:
    """Of a target or a copy of one: its record, what reads the texts that are attached to that, and its type."""
    record = read_record(target)
    if record is None and isinstance(target, Location):
        with suppress(InputError):  # whatever is there, it is then no copy
            copy = open_source(target)
            attributes = copy.description.attributes
            return (
                Record.from_attributes(attributes, copy.name),
                lambda kind: attributes.get(f"daskjl_{kind}"),
                copy.dtype,
            )
    node = read_node(find(target).folder) if record and isinstance(target, Location) else None
    dtype = node.document.get("data_type") or node.document["dtype"] if node else getattr(target, "dtype", None)
    return record, partial(read_attached, target), np.dtype(dtype)
