"""A random projection, named by a few numbers and never stored."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any, NoReturn

import numpy as np
from numpy.typing import DTypeLike

from daskjl.arrays import Dense
from daskjl.checks import MAX_COLUMNS, MAX_K, valid_seed, whole_number
from daskjl.errors import InputError
from daskjl.projection.rules import Mapper, TargetRules
from daskjl.transforms.base import Transform
from daskjl.transforms.inputs import dask_array, dense_rows, is_sparse, result_dtype, unwrapped
from daskjl.transforms.preprocess import Preprocessor, parse_steps, steps_dtype
from daskjl.transforms.registry import make_transform

FORMAT = 1
MAX_MATRIX_BYTES = 2**36


class Projection:
    """The d x k matrix R that `method` makes from `seed`: the same for ever, and on every machine.

    Immutable, comparable and cheap to pickle. A method's own options, such as `s` of `sparse`, are keywords.
    """

    __slots__ = ("_rules", "method", "preprocess", "transform")

    method: str
    preprocess: tuple[str, ...]
    transform: Transform
    _rules: TargetRules

    def __init__(
        self,
        d: int,
        k: int,
        *,
        method: str = "srht",
        seed: int = 0,
        preprocess: str | Sequence[str] | None = None,
        **options: int | None,
    ) -> None:
        d, k = whole_number("d", d, 1, MAX_COLUMNS), whole_number("k", k, 1, MAX_K)
        object.__setattr__(self, "transform", make_transform(method, d, k, valid_seed(seed), options))
        object.__setattr__(self, "method", str(method))
        object.__setattr__(self, "preprocess", parse_steps(preprocess))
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

    def with_seed(self, seed: int) -> "Projection":
        return Projection.from_dict({**self.to_dict(), "seed": seed})

    def apply(self, x: Any, dtype: DTypeLike | None = None) -> Any:
        """x @ R. NumPy or SciPy sparse rows give a NumPy array, one row gives one row, and Dask stays lazy.

        The result is float64 for float64 input and float32 for all else, unless `dtype` says otherwise. Its bits
        do not depend on which rows are projected together. A row that holds NaN, infinity or a masked value gets
        NaN or infinity in its projection, and no other row is affected.
        """
        rules, x = self._rules, unwrapped(x)
        if rules.row_dimension in getattr(x, "dims", ()):
            x = x.transpose(rules.row_dimension, ...)
        lazy = dask_array(x)
        rows = lazy if lazy is not None else x if is_sparse(x) else dense_rows(x)
        result = result_dtype(rows.dtype, rules.dtype if dtype is None else dtype)
        steps = Preprocessor(
            self.preprocess, steps_dtype(np.dtype(rules.source_dtype or rows.dtype), result), "The input"
        )
        mapper = Mapper(self.transform, steps, rules.non_finite, result, may_round=dtype is not None)
        if np.isnan(rows.shape[-1:]).any():
            raise InputError("The Dask array's number of columns is unknown. Call its compute_chunk_sizes() first.")
        is_one = rules.is_one_row(tuple(rows.shape), self.d)
        if lazy is not None:
            from daskjl.projection.lazy import apply_lazily

            projected = apply_lazily(mapper, lazy[None] if is_one else lazy)
        else:
            projected = mapper.project(rows.reshape((1 if is_one else rows.shape[0], self.d)))
        return projected[0] if is_one else projected

    def matrix(self, start: int = 0, stop: int | None = None) -> Dense:
        """Rows start:stop of R, in float64."""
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
        spec = {"format": FORMAT, "method": self.method, "d": self.d, "k": self.k, "seed": self.seed, **self.options}
        return {**spec, "preprocess": list(self.preprocess)} if self.preprocess else spec

    @classmethod
    def from_dict(cls, spec: Mapping[str, Any]) -> "Projection":
        if not isinstance(spec, Mapping):
            raise InputError(f"A projection's spec is a mapping, as to_dict() gives, not {type(spec).__name__}.")
        fields = {str(name): value for name, value in spec.items()}
        version = whole_number("format", fields.pop("format", FORMAT))
        if version > FORMAT:
            raise InputError(f"The spec is in format {version}, and this daskjl reads up to {FORMAT}. Upgrade daskjl.")
        missing = [name for name in ("method", "d", "k", "seed") if name not in fields]
        if missing:
            raise InputError(f"The spec lacks {', '.join(missing)}. Pass all of what to_dict() gave.")
        return cls(**fields)

    @classmethod
    def from_store(cls, target: Any, storage_options: Mapping[str, Any] | None = None) -> "Projection":
        """The projection that made `target`, to map new rows into the same space."""
        from daskjl.storage.location import Location
        from daskjl.targets.array import read_record

        record = read_record(target, storage_options)
        name = Location.parse(target) if isinstance(target, str | os.PathLike) else f"This {type(target).__name__}"
        name = target if isinstance(target, Location) else name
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
        projection, shape = cls.from_dict(record.projection), record.row_shape
        rules = {
            "non_finite": record.non_finite,
            "dtype": _stored_dtype(target, storage_options),
            "source_dtype": record.source.get("dtype"),
            "row_dimension": record.source.get("options", {}).get("row_dimension"),
            "row_shape": shape and tuple(shape),
        }
        projection.__setstate__(rules)
        return projection

    def __eq__(self, other: object) -> bool:
        return self.to_dict() == other.to_dict() if isinstance(other, Projection) else NotImplemented

    def __hash__(self) -> int:
        return hash(repr(self))

    def __repr__(self) -> str:
        options = "".join(f", {name}={value}" for name, value in self.options.items())
        options += f", preprocess={list(self.preprocess)}" if self.preprocess else ""
        return f"Projection({self.d}, {self.k}, method={self.method!r}, seed={self.seed}{options})"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).from_dict, (self.to_dict(),), asdict(self._rules)

    def __setstate__(self, rules: Mapping[str, Any]) -> None:
        object.__setattr__(self, "_rules", TargetRules(**rules))

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"A Projection cannot be changed. Make a new one with another {name}.")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError("A Projection cannot be changed.")


def _stored_dtype(target: Any, storage_options: Mapping[str, Any] | None) -> str:
    from daskjl.storage.finding import find
    from daskjl.storage.location import Location
    from daskjl.storage.nodes import read_node

    if isinstance(target, str | os.PathLike):
        target = Location.parse(target, storage_options)
    node = read_node(find(target)[0]) if isinstance(target, Location) else None
    return str(
        np.dtype(target.dtype if node is None else node.document.get("data_type") or node.document["dtype"]).name
    )
