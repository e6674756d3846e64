"""Scientific formulas, simulators and quantiles."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxreject as rj
from benchmarks.harness import Table, in_a_fresh_process, in_float64, race, require_fit
from benchmarks.proved import CASES

FIRST_DRAW = """
import json, time, jax, numpy as np, jaxreject as rj
from benchmarks.harness import peak_megabytes, timed
from tests.formula_jobs import *
rough = np.random.default_rng(0).exponential
log_density, domain, *args = {}
key, begin = jax.random.key(0), time.perf_counter()
sampler = rj.from_density(log_density, domain, args=args)
sampler.sample(key, 1)
first = time.perf_counter() - begin
jax.block_until_ready(sampler.sample(key, 10**6))
seconds, result = timed(lambda: sampler.sample(key, 10**6))
print(json.dumps([float(result.acceptance_rate), first, peak_megabytes(), 1e3 * seconds]))
"""
JOBS = {
    "Interfering resonances": "resonances, (0.1, 2)",
    "Dalitz plot": "dalitz, DALITZ_BOX",
    "Voigt line": "voigt, (60, 120)",
    "Skew t": "skew_t, (-np.inf, np.inf)",
    "3d orbital, Cartesian": "orbital, SPACE",
    "3d orbital, by `sph_harm_y`": "polar_orbital, ([0, 0, 0], [np.inf, np.pi, 2 * np.pi])",
    "Sky map, 512²": "pixel, ([0, 0], 512), sky(512)",
    "The same by `map_coordinates`": "smoothed, ([0, 0], 511), sky(512)",
    "Sky map, 2048²": "pixel, ([0, 0], 2048), sky(2048)",
    "Sky cube, 128³": "pixel, ([0, 0, 0], 128), sky(128, 3)",
    "Pure noise, 256²": "pixel, ([0, 0], 256), rough(size=(256, 256))",
    "Pure noise, 2048²": "pixel, ([0, 0], 2048), rough(size=(2048, 2048))",
    "`interp` in 20,000 rough knots": "spectrum, (0, 1), np.linspace(0, 1, 20_000), "
    "rough(size=20_000)",
}


def first_draws() -> Table:
    return Table(
        "Formulas and tables, with defaults",
        "Each in a fresh process, once. The first draw includes compiling and building. The "
        "targets are in `tests/formula_jobs.py`. Noise has independent exponential pixels.",
        ["Target", "Acceptance", "First draw, s", "Peak memory, MB", "ns per draw"],
        [[name, *in_a_fresh_process(FIRST_DRAW.format(job))] for name, job in JOBS.items()],
    )


def restricted_prior(n: int = 2_000_000) -> Table:
    sampler = rj.from_simulator(jax.random.normal, lambda x: abs(x) < 1)
    key, rng = jax.random.key(0), np.random.default_rng(0)

    def by_numpy() -> np.ndarray:
        x = rng.standard_normal(int(1.5 * n))
        return x[abs(x) < 1][:n]

    timings = race({"`from_simulator`": lambda: sampler.sample(key, n).samples, "NumPy": by_numpy})
    require_fit(timings, stats.truncnorm(-1, 1).cdf)
    return Table(
        "A simulator and a condition",
        f"A normal draw, kept if it lies within 1, n = {n:,}. Each of ours has its own key.",
        ["Sampler", "ns per draw"],
        [[name, 1e9 * timing.seconds / n] for name, timing in timings.items()],
    )


def quantiles(n: int = 1_000_000) -> Table:
    case, u = CASES["gamma"], np.random.default_rng(0).random(n, np.float32).astype(float)
    sampler, pinv = case.build(), case.scipy("PINV")
    wide, narrow_u = in_float64(case.build)(), jnp.asarray(u)
    wide_u = in_float64(lambda: jnp.asarray(u))()
    timings = race(
        {
            "`ppf`": lambda: sampler.ppf(narrow_u),
            "`ppf`, float64": in_float64(lambda: wide.ppf(wide_u)),
            "PINV": lambda: pinv.ppf(u),
        }
    )
    return Table(
        "Quantiles",
        f"The gamma target at {n:,} random u. The error is the largest of |F(ppf(u)) - u|, with "
        "SciPy's F. The first call includes the quadrature and compilation.",
        ["Inverse", "ns per quantile", "Error in u", "First call, s"],
        [
            [
                name,
                1e9 * timing.seconds / n,
                float(abs(case.cdf_of_draws(np.asarray(timing.output, float)) - u).max()),
                timing.first_call,
            ]
            for name, timing in timings.items()
        ],
    )


def run() -> Iterator[Table]:
    yield quantiles()
    yield restricted_prior()
    yield first_draws()
