"""What the caller asked for: checked, and turned into the record of a new target."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from daskjl.checks import MAX_K, MAX_ROWS, MAX_SEED, fraction, one_of, valid_seed, whole_number
from daskjl.distortion.bounds import BOUNDS, effective_delta, min_dim
from daskjl.errors import InputError
from daskjl.operations.non_finite import POLICIES
from daskjl.operations.sizing import no_shrinking
from daskjl.operations.verify import VerifySettings
from daskjl.projection import Projection
from daskjl.sources.source import Source
from daskjl.targets.record import Record
from daskjl.transforms.inputs import result_dtype
from daskjl.transforms.registry import METHODS

ISOMETRY = "isometry"


@dataclass(frozen=True)
class Request:
    method: str
    seed: int
    options: Mapping[str, Any]

    k: int | None
    """None if eps sizes the target, or the data does."""

    eps: float | None
    bound: str
    delta: float | None
    expected_rows: int
    dtype: DTypeLike | None
    non_finite: str
    attempts: int
    verify: VerifySettings | None

    d: int | None = None
    """Known beforehand only for a projection that was handed in."""

    @property
    def sized_by_eps(self) -> bool:
        return self.k is None and self.method != ISOMETRY

    def dtype_for(self, source: Source) -> np.dtype[Any]:
        return result_dtype(source.dtype, self.dtype)

    def k_for(self, rows: int) -> int:
        if self.k is not None or self.eps is None or self.method == ISOMETRY:
            return self.k or 0
        return min_dim(max(rows, self.expected_rows, 2), self.eps, bound=self.bound, delta=self.delta)

    def spec(self, d: int, k: int) -> dict[str, Any]:
        if self.d not in (None, d):
            raise InputError(f"The projection takes rows of {self.d} columns, but the source has {d}.")
        if self.method == ISOMETRY:
            return {"method": ISOMETRY, "d": d, "k": k, "seed": self.seed}
        return Projection(d, k, method=self.method, seed=self.seed, **self.options).to_dict()

    def new_spec(self, source: Source) -> dict[str, Any]:
        k = self.k_for(source.rows)
        if self.sized_by_eps and self.eps is not None and k >= source.columns:
            rows = max(source.rows, self.expected_rows, 2)
            raise InputError(no_shrinking(rows, source.columns, k, self.eps, self.bound, self.delta))
        return self.spec(source.columns, k)

    def new_record(self, source: Source) -> Record:
        return Record(
            projection=self.new_spec(source),
            source=describe(source),
            requested_seed=self.seed,
            eps=self.eps,
            bound=self.bound if self.sized_by_eps else None,
            delta=effective_delta(self.bound, self.delta) if self.sized_by_eps else None,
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


def checked_request(
    *,
    given: Projection | None,
    method: str | None,
    seed: int | None,
    options: Mapping[str, Any],
    k: int | None,
    eps: float | None,
    bound: str,
    delta: float | None,
    expected_rows: int | None,
    dtype: DTypeLike | None,
    non_finite: str,
    attempts: int,
    verify: bool | Mapping[str, Any],
) -> Request:
    eps = None if eps is None else fraction("eps", eps)
    attempts = whole_number("attempts", attempts)
    request = Request(
        method=one_of("method", "srht" if method is None else method, [*METHODS, ISOMETRY]),
        seed=valid_seed(0 if seed is None else seed),
        options={name: value for name, value in options.items() if value is not None},
        k=None if k is None else whole_number("k", k, 1, MAX_K),
        eps=eps,
        bound=one_of("bound", bound, BOUNDS),
        delta=None if delta is None else fraction("delta", delta),
        expected_rows=0 if expected_rows is None else whole_number("expected_rows", expected_rows, 1, MAX_ROWS),
        dtype=dtype,
        non_finite=one_of("non_finite policy", non_finite, POLICIES),
        attempts=attempts,
        verify=_verify_settings(verify, eps, attempts),
    )
    if given is not None:
        _refuse_contradictions(given, {"method": method, "seed": seed, "k": k, **request.options})
        request = replace(request, method=given.method, seed=given.seed, options=given.options, k=given.k, d=given.d)
    if request.method == ISOMETRY:
        if k is not None or request.options or request.expected_rows or attempts > 1:
            raise InputError("isometry is computed from the data: it takes no k, options, expected rows or attempts.")
    elif request.k is None and eps is None:
        raise InputError("Say how large the target should be: give eps (--eps), k (--k) or another target (--like).")
    if request.seed + attempts - 1 > MAX_SEED:
        raise InputError(f"{attempts} attempts from seed {request.seed} would pass the largest seed, {MAX_SEED}.")
    return request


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
        raise InputError("attempts needs an eps to tell whether a seed holds: give --eps too.")
    return VerifySettings(**keywords)


def _refuse_contradictions(given: Projection, asked: Mapping[str, Any]) -> None:
    has = {"method": given.method, "seed": given.seed, "k": given.k, **given.options}
    for name, value in asked.items():
        if value is not None and value != has.get(name):
            raise InputError(f"The projection to follow has {name} {has.get(name)}, not {value}. Leave {name} out.")
