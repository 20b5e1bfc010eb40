"""What the caller asked for: checked, and turned into the record of a new target."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from types import SimpleNamespace
from typing import Any, ClassVar, get_args

import numpy as np
from numpy.typing import DTypeLike

from daskjl.checks import MAX_SEED, one_of, valid_seed, whole_number
from daskjl.choices import NonFinite, ProjectMethod
from daskjl.distortion.bounds import effective_delta
from daskjl.errors import InputError
from daskjl.operations.sizing import Sizing
from daskjl.operations.verify import VerifySettings
from daskjl.projection import Projection
from daskjl.sources.source import Source
from daskjl.spelling import option
from daskjl.targets.array import read_record
from daskjl.targets.record import Record
from daskjl.transforms.inputs import result_dtype


@dataclass(frozen=True)
class Request:
    method: str
    seed: int
    options: Mapping[str, Any]
    given: Projection | None
    """The matrix that was handed in or is followed; the three fields above and k are then its own."""

    sizing: Sizing
    dtype: DTypeLike | None
    non_finite: str
    attempts: int
    verify: VerifySettings | None
    checksum: bool
    overwrite: bool

    notes: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def of(cls, asked: SimpleNamespace) -> "Request":
        """`asked` holds the keywords of `daskjl.project`."""
        sizing, attempts = Sizing.of(asked), whole_number("attempts", asked.attempts)
        given, followed_eps = _given(asked)
        matrix = {"method": asked.method, "seed": asked.seed, "k": sizing.k, "s": asked.s}
        matrix = {name: value for name, value in matrix.items() if value is not None}
        matrix = matrix if given is None else _agreed(given, matrix)
        sizing = replace(sizing, k=matrix.pop("k", None), eps=sizing.eps or followed_eps)
        return cls(
            method=one_of("method", matrix.pop("method", "srht"), get_args(ProjectMethod)),
            seed=valid_seed(matrix.pop("seed", 0)),
            options=matrix,
            given=given,
            sizing=sizing,
            dtype=asked.dtype,
            non_finite=one_of("non_finite policy", asked.non_finite, get_args(NonFinite)),
            attempts=attempts,
            verify=_verify_settings(asked.verify, sizing.eps, attempts),
            checksum=asked.checksum,
            overwrite=asked.overwrite,
        )

    def __post_init__(self) -> None:
        if self.sizing.k is None and self.sizing.eps is None:
            ways = f"{option('eps')}, {option('k')} or another target as {option('like')}"
            raise InputError(f"Say how large the target should be: give {ways}.")
        if self.seed + self.attempts - 1 > MAX_SEED:
            raise InputError(f"{self.attempts} attempts from seed {self.seed} would pass the largest seed, {MAX_SEED}.")

    @property
    def sized_by_eps(self) -> bool:
        return self.sizing.k is None

    def dtype_for(self, source: Source) -> np.dtype[Any]:
        return result_dtype(source.dtype, self.dtype)

    def spec(self, source: Source, k: int | None = None) -> dict[str, Any]:
        """`k` is that of a target which is already there."""
        if self.given is not None and self.given.d != source.columns:
            raise InputError(
                f"The projection takes rows of {self.given.d} columns, but the source has {source.columns}."
            )
        k = k or self.sizing.k_for(source)
        return Projection(source.columns, k, method=self.method, seed=self.seed, **self.options).to_dict()

    def new_record(self, source: Source) -> Record:
        return Record(
            projection=self.spec(source),
            source=describe(source),
            requested_seed=self.seed,
            eps=self.sizing.eps,
            bound=self.sizing.bound if self.sized_by_eps else None,
            delta=effective_delta(self.sizing.bound, self.sizing.delta) if self.sized_by_eps else None,
            non_finite=self.non_finite,
        )


def describe(source: Source) -> dict[str, Any]:
    return {
        "identity": source.identity(),
        "name": source.name,
        "stored": source.location is not None,
        "shape": [source.rows, source.columns],
        "dtype": source.dtype.name,
        "stamp": source.stamp(),
    }


def _given(asked: SimpleNamespace) -> tuple[Projection | None, float | None]:
    """The matrix to use, and the eps of the target that it comes from."""
    if asked.like is None:
        if asked.projection is not None and not isinstance(asked.projection, Projection):
            raise InputError(f"projection must be a daskjl.Projection, not {type(asked.projection).__name__}.")
        return asked.projection, None
    if asked.projection is not None:
        raise InputError("Give either like or projection, not both.")
    if asked.attempts != 1:
        raise InputError("Another seed would leave the space of the target to follow: like allows no further attempts.")
    record = read_record(asked.like, asked.storage_options)
    return Projection.from_store(asked.like, asked.storage_options), record.eps if record else None


def _verify_settings(verify: object, eps: float | None, attempts: int) -> VerifySettings | None:
    if not isinstance(verify, bool | Mapping):
        raise InputError(f"verify must be True, False or a mapping of verify()'s keywords, not {verify!r}.")
    if verify is False and attempts == 1:
        return None
    keywords = dict(verify) if isinstance(verify, Mapping) else {}
    for name in keywords:
        one_of("verify keyword", name, (field.name for field in fields(VerifySettings)))
    if keywords.get("eps") is None:
        keywords["eps"] = eps
    if attempts > 1 and keywords["eps"] is None:
        raise InputError(f"{option('attempts')} needs an eps to tell whether a seed holds: give {option('eps')} too.")
    return VerifySettings(**keywords)


def _agreed(given: Projection, asked: Mapping[str, Any]) -> dict[str, Any]:
    """The parameters of the given matrix, which those that were asked for must not contradict."""
    has = {name: value for name, value in given.to_dict().items() if name not in ("format", "d")}
    for name, value in asked.items():
        if value != has.get(name):
            raise InputError(
                f"The projection to follow has {name} {has.get(name)}, not {value}. Leave {option(name)} out."
            )
    return has
