"""The methods by name."""

import math

from daskjl.checks import one_of
from daskjl.errors import InputError
from daskjl.spelling import option
from daskjl.transforms.base import Transform
from daskjl.transforms.fjlt import Fjlt
from daskjl.transforms.independent import Achlioptas, Gaussian, Rademacher
from daskjl.transforms.orthogonal import Orthogonal
from daskjl.transforms.rotation import Rotation
from daskjl.transforms.sparse import CountSketch, KaneNelson
from daskjl.transforms.srht import Srht

_FAMILIES: dict[str, type[Transform]] = {
    "srht": Srht,
    "gaussian": Gaussian,
    "rademacher": Rademacher,
    "achlioptas": Achlioptas,
    "orthogonal": Orthogonal,
    "sparse": KaneNelson,
    "countsketch": CountSketch,
    "fjlt": Fjlt,
    "rotation": Rotation,
}
METHODS = tuple(_FAMILIES)

_GAIN_WORTH_TELLING = 0.05
_WIDEST_ADVISED_ROTATION = 2**14


def make_transform(method: str, d: int, k: int, seed: int, s: int | None = None) -> Transform:
    if isinstance(method, str) and method == "isometry":
        raise InputError(
            "The method 'isometry' depends on the data, so it has no matrix and cannot map new rows. "
            f"Use it with project(), or choose from: {', '.join(METHODS)}."
        )
    family = _FAMILIES[one_of("method", method, METHODS)]
    if s is None:
        return family(d, k, seed)
    if family is not KaneNelson:
        raise InputError(f"The method {method!r} has no option {option('s')}. It belongs to 'sparse'.")
    return KaneNelson(d, k, seed, s)


def sparse_speedup(method: str, d: int, k: int, nonzeros_per_row: float) -> float:
    """Roughly how many times faster than `method` the method `sparse` would project such sparse rows."""
    own, sparse = (make_transform(name, d, k, 0).sparse_cost(nonzeros_per_row) for name in (method, "sparse"))
    return own / sparse


def rotation_advice(method: str, d: int, k: int, sparse: bool) -> str | None:
    """A sentence, if `rotation` would distort clearly less than `method`, or as little in much less time."""
    if k >= d or d > _WIDEST_ADVISED_ROTATION or method in ("rotation", "isometry"):
        return None
    if method == "orthogonal":
        return None if sparse else "The method rotation distorts as little as orthogonal, and is many times faster."
    # Variances, as shares of a Gaussian matrix's, for rows whose weight is spread evenly.
    variance = 1.0
    if method == "srht":
        block = Srht(d, k, 0).block
        variance -= k / block * (d // block * block**2 + (d % block) ** 2) / d**2
    gain = 1 - math.sqrt((1 - k / d) / variance)
    if gain < _GAIN_WORTH_TELLING:
        return None
    return (
        f"k is a large share of the {d:,} columns: the method rotation would distort distances about {gain:.0%} less "
        f"than {method}, and with the bound beta it needs fewer columns for the same eps."
    )
