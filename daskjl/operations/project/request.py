"""What the caller of `project` or `append` asked for, completed from the target's record, and checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, NamedTuple, get_args

import numpy as np
from numpy.typing import DTypeLike

from daskjl.checks import MAX_SEED, one_of, valid_seed, whole_number
from daskjl.choices import ERROR, EXACT, Bound, Default, NonFinite, PathLike, ProjectMethod, SourceLike
from daskjl.distortion.bounds import effective_delta
from daskjl.errors import InputError
from daskjl.execution.choose import ClientLike
from daskjl.execution.progress import ProgressCallback
from daskjl.operations.preprocessed import unprocessed
from daskjl.operations.sizing import Sizing, target_dtype
from daskjl.operations.verify.settings import VerifySettings
from daskjl.projection import Projection
from daskjl.sources.source import Source, SourceOptions
from daskjl.spelling import option
from daskjl.targets.array import TargetArray, read_record
from daskjl.targets.record import Record
from daskjl.transforms import isometry
from daskjl.transforms.preprocess import parse_steps


class Existing(NamedTuple):
    """A target that a run goes on with."""

    array: TargetArray
    record: Record


@dataclass(frozen=True, kw_only=True)
class Keywords:
    """Those of `daskjl.project`, as they were given."""

    source: SourceLike
    target: PathLike
    eps: float | None = None
    k: int | None = None
    like: PathLike | None = None
    projection: Projection | None = None
    method: str | None = None
    s: int | None = None
    seed: int | None = None
    dtype: DTypeLike | None = None
    bits: int | None = None
    min_distance: float | None = None
    bound: Bound = EXACT
    delta: float | None = None
    expected_rows: int | None = None
    preprocess: str | Sequence[str] | None = None
    weights: Any = None
    column: str | None = None
    ids: str | None = None
    row_dimension: str | None = None
    non_finite: str = ERROR
    strict: bool = False
    checksum: bool = False
    verify: bool | Mapping[str, Any] = False
    attempts: int = 1
    overwrite: bool = False
    relocate: bool = False
    accept_vanished: bool = False
    accept_low_space: bool = False
    client: ClientLike = None
    progress: ProgressCallback | None = None
    storage_options: Mapping[str, Any] | None = None
    target_storage_options: Mapping[str, Any] | None = None

    appends: bool = False
    """Whether they were given to `append`."""

    @property
    def selection(self) -> SourceOptions:
        return SourceOptions(self.column, self.ids, self.row_dimension)

    @property
    def target_options(self) -> Mapping[str, Any] | None:
        return self.storage_options if self.target_storage_options is None else self.target_storage_options

    def completed_from(self, found: Existing) -> "Keywords":
        """With the target's settings in place of those that were not given."""
        array, record = found
        spec = record.projection
        recorded: dict[str, Any] = {"dtype": array.dtype, "bits": array.bits, "non_finite": record.non_finite}
        if self.bits is not None:  # The bits are compared, and the type follows from them.
            del recorded["dtype"]
        if self.like is None and self.projection is None:
            recorded |= {"preprocess": spec.get("preprocess"), "method": spec["method"], "seed": record.requested_seed}
            recorded |= {"s": spec.get("s")} if self.method in (None, spec["method"]) else {}
            if record.bound is not None and self.k is None and not self.relocate:
                recorded |= {"eps": record.eps, "bound": record.bound}
                recorded |= {"delta": record.delta} if _is_left_out(self.bound) or self.bound == record.bound else {}
            # A new eps would size the target anew, unless it is given to be verified.
            elif spec["method"] != "isometry" and (self.relocate or self.verify or self.eps in (None, record.eps)):
                recorded["k"] = spec["k"]
        return replace(self, **{name: value for name, value in recorded.items() if _is_left_out(getattr(self, name))})


def _is_left_out(value: object) -> bool:
    return value is None or isinstance(value, Default)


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
    min_distance: float | None
    verify: VerifySettings | None

    notes: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def of(cls, asked: Keywords, record: Record | None) -> "Request":
        if asked.appends and (asked.attempts != 1 or asked.method == "isometry"):
            raise InputError(
                f"Appended rows keep their vectors for ever, so append takes neither {option('attempts')} nor the "
                "method isometry. Leave it out."
            )
        attempts, (given, followed) = whole_number("attempts", asked.attempts), _given(asked)
        usual = "rotation" if asked.bits and asked.k is None and asked.eps is None else "srht"
        method = given.method if given else one_of("method", asked.method or usual, get_args(ProjectMethod))
        sizing = Sizing.checked(method, asked.k, asked.eps, asked.bound, asked.delta, asked.expected_rows, asked.bits)
        steps = None if asked.preprocess is None else list(parse_steps(asked.preprocess))
        followed_eps = followed.eps if followed and followed.eps_fixed else None
        policy = followed.non_finite if followed and _is_left_out(asked.non_finite) else asked.non_finite
        matrix: dict[str, Any] = {
            "method": asked.method,
            "seed": asked.seed,
            "k": sizing.k,
            "s": asked.s,
            "preprocess": steps,
        }
        matrix = {name: value for name, value in matrix.items() if value is not None}
        matrix = matrix if given is None else _agreed(given, matrix)
        sizing = replace(sizing, k=matrix.pop("k", None), eps=sizing.eps or followed_eps)
        min_distance = VerifySettings(min_distance=asked.min_distance).min_distance
        min_distance = min_distance or (earlier.min_distance if (earlier := record or followed) else None)
        verify = _verify_settings(asked.verify, sizing.eps or (record.eps if record else None), min_distance, attempts)
        return cls(
            method=matrix.pop("method", method),
            preprocess=tuple(matrix.pop("preprocess", ())),
            seed=valid_seed(matrix.pop("seed", 0)),
            options=matrix,
            given=given,
            sizing=sizing,
            dtype=asked.dtype,
            non_finite=str(one_of("non_finite policy", policy, get_args(NonFinite))),
            attempts=attempts,
            min_distance=verify.min_distance if verify else min_distance,
            verify=verify,
        )

    def __post_init__(self) -> None:
        if self.sizing.k is None and self.sizing.eps is None and self.sizing.bits is None:
            ways = f"{option('eps')}, {option('k')}, {option('bits')} or another target as {option('like')}"
            raise InputError(f"Say how large the target should be: give {ways}.")
        if self.seed + self.attempts - 1 > MAX_SEED:
            raise InputError(f"{self.attempts} attempts from seed {self.seed} would pass the largest seed, {MAX_SEED}.")

    @property
    def sized_by_eps(self) -> bool:
        return self.sizing.k is None and self.sizing.eps is not None

    @property
    def may_retry(self) -> bool:
        return self.attempts > 1 and self.given is None

    def dtype_for(self, source: Source) -> np.dtype[Any]:
        """Of the target's rows as they are read."""
        return target_dtype(unprocessed(source).dtype, self.dtype, self.sizing.bits)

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
        record = replace(record, min_distance=self.min_distance)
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


def _given(asked: Keywords) -> tuple[Projection | None, Record | None]:
    """The matrix to use, and the record of the target that it comes from."""
    if asked.like is None:
        if asked.projection is not None and not isinstance(asked.projection, Projection):
            raise InputError(f"projection must be a daskjl.Projection, not {type(asked.projection).__name__}.")
        return asked.projection, None
    if asked.projection is not None:
        raise InputError("Give either like or projection, not both.")
    if asked.attempts != 1:
        raise InputError("Another seed would leave the space of the target to follow: like allows no further attempts.")
    record = read_record(asked.like, asked.target_options)
    if record is not None and record.retrying:
        raise InputError("The target to follow is still trying seeds, so its matrix may change. Finish its run first.")
    return Projection.from_store(asked.like, asked.target_options), record


def _verify_settings(
    verify: object, eps: float | None, min_distance: float | None, attempts: int
) -> VerifySettings | None:
    if not isinstance(verify, bool | Mapping):
        raise InputError(f"verify must be True, False or a mapping of verify()'s keywords, not {verify!r}.")
    if verify is False and attempts == 1:
        return None
    keywords = dict(verify) if isinstance(verify, Mapping) else {}
    for name in keywords:
        one_of("verify keyword", name, (field.name for field in fields(VerifySettings)))
    if keywords.get("eps") is None:
        keywords["eps"] = eps
    if keywords.get("min_distance") is None:
        keywords["min_distance"] = min_distance
    if attempts > 1 and keywords["eps"] is None:
        raise InputError(f"{option('attempts')} needs an eps to tell whether a seed holds: give {option('eps')} too.")
    return VerifySettings(**keywords)


def _agreed(given: Projection, asked: Mapping[str, Any]) -> dict[str, Any]:
    """The parameters of the given matrix, which those that were asked for must not contradict."""
    has = {
        name: value
        for name, value in {"preprocess": [], **given.to_dict()}.items()
        if name not in ("format", "d", "weights")
    }
    for name, value in asked.items():
        if value != has.get(name):
            raise InputError(
                f"The projection to follow has {name} {has.get(name)}, not {value}. Leave {option(name)} out."
            )
    return has


def differences(request: Request, source: Source, found: Existing) -> list[str]:
    """What the request would change about an existing target, each in a few words."""
    array, record = found
    k, sizing = array.k, request.sizing
    compared: dict[str, tuple[Any, Any]] = {}
    if request.sized_by_eps and record.bound is not None:
        # k stays as recorded while the rows grow, unless room for more rows is asked for outright.
        compared["bound"] = record.bound, sizing.bound
        compared["delta"] = record.delta, effective_delta(sizing.bound, sizing.delta)
        if sizing.expected_rows and sizing.eps:
            compared["k"] = k, max(k, sizing.needed_k(0, source.columns, sizing.eps))
    elif request.sized_by_eps and sizing.eps:
        compared["k"] = k, sizing.needed_k(source.rows, source.columns, sizing.eps)
    else:
        compared["k"] = k, sizing.k or k
    if record.eps is not None and record.eps_fixed and sizing.eps is not None:
        # Appended rows cannot be made anew, so the only way out of their violation may be to verify a larger eps.
        is_relaxed = record.batches is not None and request.verify is not None and sizing.eps > record.eps
        compared["eps"] = sizing.eps if is_relaxed else record.eps, sizing.eps
    if record.complete and (record.batches is None or record.non_finite_values):
        compared["non-finite"] = record.non_finite, request.non_finite
    compared["bits"] = array.bits, sizing.bits
    compared["dtype"] = array.dtype.name, request.dtype_for(source).name
    compared["method"] = record.projection["method"], request.method
    compared["preprocess"] = list(record.projection.get("preprocess", [])), list(request.preprocess)
    compared["d"] = record.projection["d"], source.columns
    if request.seed != record.projection["seed"]:
        # Retries may have moved the seed that was asked for, but a given matrix must be the stored one.
        compared["seed"] = record.projection["seed"] if request.given else record.requested_seed, request.seed
    if all(was == now for was, now in compared.values()):
        asked = {**request.spec(source, k), "seed": record.projection["seed"]}
        compared = {name: (record.projection.get(name), asked[name]) for name in asked if name != "format"}
    return [f"{name} {was}, not {now}" for name, (was, now) in compared.items() if was != now]
