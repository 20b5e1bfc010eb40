"""Real results to draw."""

from dataclasses import replace

import numpy as np
import xarray

import daskjl

HOSTILE = "/data/<script>document.title='x'</script><img src=x> & {{ 7 * 7 }} $\\frac{$ 'q\" é"
POINTS = np.random.default_rng(0).normal(size=(60, 400))


def verification(eps=0.5, scale=1.0, name=HOSTILE):
    target = scale * daskjl.Projection(400, 200).apply(POINTS)
    named = xarray.DataArray(POINTS, {"doc": [f"{HOSTILE} {'long' * 30} {row}" for row in range(60)]}, ("doc", "x"))
    report = daskjl.verify(named, target, eps, mode="exact", neighbours=10)
    return replace(report, source=name, target="/" + "long" * 60)


def sweep():
    labels = [HOSTILE, "b", "b"] * 20
    result = daskjl.sweep(POINTS, [200, 50, 5], eps=0.5, trials=2, methods="srht,sparse", labels=labels)
    return replace(result, source=HOSTILE)
