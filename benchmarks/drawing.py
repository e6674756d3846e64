"""The headline: draws from a built envelope against the fastest rival."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.scipy.special import gammaln
from lintsampler import LintSampler
from scipy import stats
from scipy.stats import sampling

import jaxreject as rj
from benchmarks.harness import Table, fits, in_a_fresh_process, in_float64, interpreters, race
from benchmarks.proved import CASES, SCIPY
from tests import targets

N = 4_000_000
POISSON_MEAN = 20.0
_SCRIPT = "import json, benchmarks.drawing as d; print(json.dumps(d.rows()))"


class Task(NamedTuple):
    build: Callable[[], rj.Sampler]
    n: int
    rivals: dict[str, Callable[[int], Any]]
    quantiles: Callable[[Any], Any]  # of the draws, which should be uniform
    x64: bool = False


def scalar_task(name: str, n: int = N, x64: bool = False) -> Task:
    case = CASES[name]
    rivals = {method: rival.rvs for method in SCIPY if (rival := case.scipy(method))}
    return Task(case.build, n, rivals, case.cdf_of_draws, x64)


def poisson_task() -> Task:
    law, rng = stats.poisson(POISSON_MEAN), np.random.default_rng(0)
    methods = (sampling.DiscreteAliasUrn, sampling.DiscreteGuideTable)
    return Task(
        lambda: rj.from_density(
            lambda k: k * math.log(POISSON_MEAN) - gammaln(k + 1.0), (0, np.inf), discrete=True
        ),
        N,
        {m.__name__: m(law.pmf(np.arange(100)), random_state=rng).rvs for m in methods},
        lambda k: law.cdf(k) - rng.random(len(k)) * law.pmf(k),
    )


def plane_task() -> Task:
    def density(z: np.ndarray) -> np.ndarray:
        x, y = z[..., 0], z[..., 1]
        return (x**2 + y - 11) ** 2 + (x + y**2 - 7) ** 2

    grid, fine = np.linspace(-5, 5, 257), np.linspace(-5, 5, 2001)
    marginal = np.trapezoid(density(np.stack(np.meshgrid(fine, fine), axis=-1)), axis=0)
    areas = np.concatenate([[0], np.cumsum(marginal[1:] + marginal[:-1])])
    return Task(
        lambda: rj.from_density(targets.corner, ([-5, -5], [5, 5])),
        1_000_000,
        {"lintsampler": LintSampler((grid, grid), density, vectorizedpdf=True, seed=0).sample},
        lambda points: np.interp(points[:, 0], fine, areas / areas[-1]),
    )


TASKS: dict[str, Callable[[], Task]] = {
    "gamma": lambda: scalar_task("gamma"),
    "normal": lambda: scalar_task("normal"),
    "two modes, 5 apart": lambda: scalar_task("two modes, 5 apart"),
    "gamma, n = 30,000": lambda: scalar_task("gamma", 30_000),
    "gamma, float64": lambda: scalar_task("gamma", x64=True),
    "Poisson": poisson_task,
    "2-D, n = 1,000,000": plane_task,
}


def measure(task: Task) -> list[Any]:
    """The fastest rival, its cost, ours eagerly and under `jit`, and the two ratios."""
    setting = in_float64 if task.x64 else lambda call: call
    sampler, n = setting(task.build)(), task.n
    keys = itertools.cycle(list(jax.random.split(jax.random.key(0), 64)))
    jitted = jax.jit(lambda sampler, key: sampler.sample(key, n).samples)
    contenders = {
        "eager": setting(lambda: sampler.sample(next(keys), n).samples),
        "jit": setting(lambda: jitted(sampler, next(keys))),
    } | {name: (lambda draw=draw: draw(n)) for name, draw in task.rivals.items()}
    timings = race(contenders, 3 if "lintsampler" in task.rivals else 11 if n == N else 101)
    for name, timing in timings.items():
        if not fits(task.quantiles(np.asarray(timing.output[:1_000_000], float)), "uniform"):
            raise AssertionError(f"{name} drew from the wrong distribution.")
    cost = {name: 1e9 * timing.seconds / n for name, timing in timings.items()}
    rival = min(task.rivals, key=cost.__getitem__)
    ours = cost["eager"], cost["jit"]
    return [rival, cost[rival], *ours, *(cost[rival] / each for each in ours)]


def rows() -> list[list[Any]]:
    return [[name, *measure(task())] for name, task in TASKS.items()]


def run() -> Iterator[Table]:
    yield Table(
        "Against the fastest rival",
        f"Nanoseconds per draw, set-up apart, at n = {N:,} unless said. The scalar rivals are "
        "SciPy's `TransformedDensityRejection` (TDR) and `NumericalInversePolynomial` (PINV), or "
        f"for Poisson({POISSON_MEAN:g}) `DiscreteAliasUrn` and `DiscreteGuideTable`. The 2-D "
        "target is Himmelblau's function on (-5, 5)², which lintsampler interpolates on 256² "
        "cells.",
        ["JAX", "Target", "Rival", "Its ns", "Eager", "`jit`", "Rival / eager", "Rival / `jit`"],
        [
            [version, *row]
            for version, python in interpreters().items()
            for row in in_a_fresh_process(_SCRIPT, python)
        ],
    )
