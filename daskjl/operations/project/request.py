"""What the caller asked for, checked."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from types import SimpleNamespace
from typing import Any, ClassVar, get_args

import numpy as np
from numpy.typing import DTypeLike

from daskjl.checks import MAX_SEED, one_of, valid_seed, whole_number
from daskjl.choices import NonFinite, ProjectMethod
from daskjl.errors import InputError
from daskjl.operations.preprocessed import unprocessed
from daskjl.operations.sizing import Sizing
from daskjl.operations.verify.settings import VerifySettings
from daskjl.projection import Projection
from daskjl.sources.source import Source
from daskjl.spelling import option
from daskjl.targets.array import read_record
from daskjl.targets.record import Record
from daskjl.transforms import isometry
from daskjl.transforms.inputs import result_dtype
from daskjl.transforms.preprocess import parse_steps


@dataclass(frozen=True)
class Request:
    method: str
    seed: int
    options: Mapping[str, Any]
    preprocess: tuple[str, ...]
    given: Projection | None
    """The matrix that was handed in or is followed; the four fields above and k are then its own."""

    sizing: Sizing
    dtype: DTypeLike | None
    non_finite: str
    attempts: int
    verify: VerifySettings | None
    checksum: bool
    overwrite: bool
    relocate: bool
    accept_vanished: bool
    accept_low_space: bool

    notes: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def of(
        cls, asked: SimpleNamespace, target_options: Mapping[str, Any] | None, recorded_eps: float | None
    ) -> "Request":
        """`asked` holds the keywords of `daskjl.project`."""
        attempts, (given, followed_eps) = whole_number("attempts", asked.attempts), _given(asked, target_options)
        method = given.method if given else one_of("method", asked.method or "srht", get_args(ProjectMethod))
        sizing, steps = (
            Sizing.of(asked, method),
            None if asked.preprocess is None else list(parse_steps(asked.preprocess)),
        )
        matrix = {"method": asked.method, "seed": asked.seed, "k": sizing.k, "s": asked.s, "preprocess": steps}
        matrix = {name: value for name, value in matrix.items() if value is not None}
        matrix = matrix if given is None else _agreed(given, matrix)
        sizing = replace(sizing, k=matrix.pop("k", None), eps=sizing.eps or followed_eps)
        return cls(
            method=matrix.pop("method", method),
            preprocess=tuple(matrix.pop("preprocess", ())),
            seed=valid_seed(matrix.pop("seed", 0)),
            options=matrix,
            given=given,
            sizing=sizing,
            dtype=asked.dtype,
            non_finite=one_of("non_finite policy", asked.non_finite, get_args(NonFinite)),
            attempts=attempts,
            verify=_verify_settings(asked.verify, sizing.eps or recorded_eps, attempts),
            checksum=asked.checksum,
            overwrite=asked.overwrite,
            relocate=asked.relocate,
            accept_vanished=asked.accept_vanished,
            accept_low_space=asked.accept_low_space,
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

    @property
    def may_retry(self) -> bool:
        return self.attempts > 1 and self.given is None

    def dtype_for(self, source: Source) -> np.dtype[Any]:
        return result_dtype(unprocessed(source).dtype, self.dtype)

    def spec(self, source: Source, k: int | None = None) -> dict[str, Any]:
        """`k` is that of a target which is already there."""
        if self.given is not None and self.given.d != source.columns:
            raise InputError(
                f"The projection takes rows of {self.given.d} columns, but the source has {source.columns}."
            )
        k = k or self.sizing.k_for(source)
        matrix = {"method": self.method, "seed": self.seed, "preprocess": self.preprocess, **self.options}
        return Projection(source.columns, k, **matrix).to_dict()

    def with_eps(self, record: Record) -> Record:
        """An eps that only the verification was given is recorded too, but does not bind later runs."""
        if self.sizing.eps is not None:
            return replace(record, eps=self.sizing.eps, eps_fixed=True)
        if self.verify and self.verify.eps and not (record.eps and record.eps_fixed):
            return replace(record, eps=self.verify.eps, eps_fixed=False)
        return record


class IsometryRequest(Request):
    notes = ("isometry depends on the data: new rows cannot be added to this target or mapped into its space.",)
    sized_by_eps = False

    def __post_init__(self) -> None:
        if self.sizing.k or self.options or self.sizing.expected_rows or self.attempts > 1:
            raise InputError("isometry is computed from the data: it takes no k, options, expected rows or attempts.")

    def spec(self, source: Source, k: int | None = None) -> dict[str, Any]:
        if source.rows > isometry.MAX_ROWS:
            raise InputError(
                f"isometry holds an n x n matrix and takes at most {isometry.MAX_ROWS} rows, "
                f"but {source.name} has {source.rows}. Use another method."
            )
        spec = {"method": self.method, "d": source.columns, "k": k or 0, "seed": self.seed}
        return spec | ({"preprocess": list(self.preprocess)} if self.preprocess else {})

    @staticmethod
    def cannot_update(target: object) -> InputError:
        return InputError(
            f"The target {target} no longer matches its source. isometry depends on all the data, so rows cannot be "
            f"added or changed: compute it anew with {option('overwrite', True)}, which moves every row."
        )


def _given(asked: SimpleNamespace, options: Mapping[str, Any] | None) -> tuple[Projection | None, float | None]:
    """The matrix to use, and the eps of the target that it comes from."""
    if asked.like is None:
        if asked.projection is not None and not isinstance(asked.projection, Projection):
            raise InputError(f"projection must be a daskjl.Projection, not {type(asked.projection).__name__}.")
        return asked.projection, None
    if asked.projection is not None:
        raise InputError("Give either like or projection, not both.")
    if asked.attempts != 1:
        raise InputError("Another seed would leave the space of the target to follow: like allows no further attempts.")
    record = read_record(asked.like, options)
    if record is not None and record.retrying:
        raise InputError("The target to follow is still trying seeds, so its matrix may change. Finish its run first.")
    return Projection.from_store(asked.like, options), record.eps if record and record.eps_fixed else None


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
    has = {name: value for name, value in {"preprocess": [], **given.to_dict()}.items() if name not in ("format", "d")}
    for name, value in asked.items():
        if value != has.get(name):
            raise InputError(
                f"The projection to follow has {name} {has.get(name)}, not {value}. Leave {option(name)} out."
            )
    return has
