"""A fixed density written inside `jit`, `scan` or `vmap`, against a sampler built outside."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from scipy import stats

import jaxreject as rj
from benchmarks.harness import Table, race, require_fit
from tests import targets

DRAWS, KEYS = 1000, 16
POSITIVE = (0, np.inf)

TRANSFORMATIONS: dict[str, Callable[[Any], Any]] = {
    "`jit`": lambda draw: jax.jit(lambda keys: draw(keys[0])),
    "`scan`": lambda draw: jax.jit(lambda keys: lax.map(draw, keys).ravel()),
    "`vmap`, in `jit`": lambda draw: jax.jit(lambda keys: jax.vmap(draw)(keys).ravel()),
    "`vmap` alone": lambda draw: lambda keys: jax.vmap(draw)(keys).ravel(),
}


def run() -> Iterator[Table]:
    keys, sampler = (
        jax.random.split(jax.random.key(0), KEYS),
        rj.from_density(targets.gamma, POSITIVE),
    )

    def inside(key: Array) -> Array:
        return rj.sample(key, targets.gamma, DRAWS, domain=POSITIVE).samples

    def outside(key: Array) -> Array:
        return sampler.sample(key, DRAWS).samples

    rows = []
    for name, transform in TRANSFORMATIONS.items():
        calls = {"inside": transform(inside), "outside": transform(outside)}
        timings = race({side: lambda f=f: f(keys) for side, f in calls.items()}, repeats=201)
        require_fit(timings, stats.gamma(2.5).cdf)
        ours, theirs = timings.values()
        costs = [1e6 * ours.seconds, 1e6 * theirs.seconds]
        rows.append([name, *costs, costs[0] / costs[1]])
    yield Table(
        "A fixed density under a transformation",
        f"Microseconds for a call that makes {DRAWS:,} gamma draws, with each of {KEYS} keys under "
        "`scan` and `vmap`. With no `jit` around it, `vmap` traces the density on every call.",
        ["Under", "`rj.sample` inside", "A sampler built outside", "Ratio"],
        rows,
    )
