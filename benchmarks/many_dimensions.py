"""Proved envelopes for sums of small terms and for normal laws on boxes."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.diagnostics import effective_sample_size
from scipy import optimize, special, stats

import jaxreject as rj
from benchmarks.harness import Table, fits, in_a_fresh_process, race
from benchmarks.higher_dimensions import NUTS_DRAWS, NUTS_WARMUP, nuts
from tests import joint_jobs as jobs

KEY = jax.random.key(0)
FIRST_DRAW = """
import json, time, jax, numpy as np, jaxreject as rj
from benchmarks.harness import peak_megabytes, timed
from tests import targets
from tests.joint_jobs import *
key, begin = jax.random.key(0), time.perf_counter()
sampler = rj.from_density({})
sampler.sample(key, 1)
first = time.perf_counter() - begin
jax.block_until_ready(sampler.sample(key, 1))
seconds, result = timed(lambda: sampler.sample(key, 4000))
print(json.dumps([float(result.acceptance_rate), first, peak_megabytes(), 1e6 * seconds / 4000]))
"""
TARGETS = {
    "1,000 gammas": "gammas, box(1000, 0)",
    "Gaussian chain, 100-D": "targets.chain, box(100)",
    "Gaussian chain, 1,000-D": "targets.chain, box(1000)",
    "Double-well chain, 100-D": "double_wells, box(100)",
    "100 hidden Markov states": "hidden_states, box(100, 0, 4), args=hidden_model(), discrete=True",
    "Funnel, 10-D": "funnel, box(10)",
    "Eight schools": "eight_schools, SCHOOLS_DOMAIN",
    "Six ordered normals": "ordered_normals, box(6)",
    "Orthant, 50-D": "quadratic, box(50, 0), args=(np.linalg.inv(equicorrelated(50)),)",
    "Far orthant, 20-D": "quadratic, box(20, 3), args=(np.linalg.inv(equicorrelated(20)),)",
    "Narrow box, 50-D": "quadratic, box(50, 0.5, 1), args=(equicorrelated(50),)",
}


def first_draws() -> Table:
    return Table(
        "Many dimensions, with defaults",
        "Each in a fresh process, once. The first draw includes compiling and building. The "
        "targets are in `tests/joint_jobs.py`, and the tests check their draws.",
        ["Target", "Acceptance", "First draw, s", "Peak memory, MB", "Microseconds per draw"],
        [[name, *in_a_fresh_process(FIRST_DRAW.format(call))] for name, call in TARGETS.items()],
    )


def unconstrained_schools(z: Array) -> Array:
    return jobs.eight_schools(z.at[1].set(jnp.exp(z[1]))) + z[1]


def versus_nuts(name: str, log_density: Any, domain: Any, n: int, check: Any) -> list[Any]:
    free = unconstrained_schools if log_density is jobs.eight_schools else log_density
    warm_up, run_chain = nuts(free, len(domain[0]), is_dense=False)
    set_up = race(
        {"ours": lambda: rj.from_density(log_density, domain), "nuts": lambda: warm_up(KEY)}, 1
    )
    sampler, state = (timing.output for timing in set_up.values())
    drawing = race({"ours": lambda: sampler.sample(KEY, n), "nuts": lambda: run_chain(state)}, 1)
    if not check(drawing["ours"].output):
        raise AssertionError(f"{name} has the wrong law.")
    chain = np.asarray(drawing["nuts"].output, float)
    effective = effective_sample_size(np.hstack([chain, (chain - chain.mean(0)) ** 2])[None]).min()
    apart, included = (
        [
            count / (drawing[who].seconds + share * set_up[who].seconds)
            for who, count in (("ours", n), ("nuts", effective))
        ]
        for share in (0, 1)
    )
    seconds = [timing.seconds for timing in set_up.values()]
    return [name, f"{n:,}", *seconds, *apart, apart[0] / apart[1], included[0] / included[1]]


def against_nuts() -> Table:
    def has_normalizer(result: rj.Result) -> bool:
        return bool(abs(result.log_normalizer + 5.86740) < 4.42 * result.log_normalizer_error)

    def has_neck(result: rj.Result) -> bool:
        return fits(result.samples[:, 0], stats.norm(0, 3).cdf)

    def has_means(result: rj.Result) -> bool:
        return np.allclose(np.mean(result.samples[:, :2], axis=0), [4.3968, 3.598], atol=0.015)

    return Table(
        "Proved draws against NUTS's effective draws",
        f"NUTS is NumPyro's: one chain, {NUTS_WARMUP:,} warm-up steps and {NUTS_DRAWS:,} draws, "
        "credited with its least effective sample size over the means and variances, although on "
        "the funnel it is biased. Set-up is the build or the warm-up, with compilation apart.",
        [
            "Target",
            "Our draws",
            "Our set-up, s",
            "Its set-up, s",
            "Ours per second",
            "Its",
            "Ratio",
            "With set-up",
        ],
        [
            versus_nuts(
                "Double-well chain, 100-D",
                jobs.double_wells,
                jobs.box(100),
                200_000,
                has_normalizer,
            ),
            versus_nuts("Funnel, 10-D", jobs.funnel, jobs.box(10), 2_000_000, has_neck),
            versus_nuts(
                "Eight schools", jobs.eight_schools, jobs.SCHOOLS_DOMAIN, 2_000_000, has_means
            ),
        ],
    )


class TiltedOrthant:
    """Minimax tilting in NumPy, for the positive orthant of a centred normal."""

    def __init__(self, covariance: np.ndarray) -> None:
        self.factor, size = np.linalg.cholesky(covariance), len(covariance)
        unit = self.factor / np.diag(self.factor)[:, None]
        self.mixing, self.rng = unit - np.eye(size), np.random.default_rng(0)

        def means(shifts: np.ndarray) -> np.ndarray:
            return np.exp(stats.norm.logpdf(shifts) - special.log_ndtr(shifts))

        coupling = unit @ unit.T - np.eye(size)
        shifts = optimize.fsolve(lambda s: coupling @ means(s) - s, np.zeros(size))
        self.tilt = means(shifts) @ self.mixing
        terms = self.tilt**2 / 2 + special.log_ndtr(shifts) + means(shifts) * (self.tilt - shifts)
        self.bound = terms.sum()

    def block(self, size: int = 4096) -> np.ndarray:
        z, log_ratio = np.zeros((len(self.tilt), size)), -self.bound
        for i, tilt in enumerate(self.tilt):
            share = special.ndtr(self.mixing[i, :i] @ z[:i] + tilt)
            z[i] = tilt - special.ndtri(share * self.rng.random(size))
            log_ratio += np.log(share) + tilt * (tilt / 2 - z[i])
        return (self.factor @ z[:, np.log(self.rng.random(size)) < log_ratio]).T

    def sample(self, n: int) -> np.ndarray:
        blocks = [self.block()]
        while sum(map(len, blocks)) < n:
            blocks.append(self.block())
        return np.concatenate(blocks)[:n]


def against_numpy(n: int = 100_000, size: int = 50) -> Table:
    covariance = jobs.equicorrelated(size)
    sampler = rj.from_density(jobs.quadratic, jobs.box(size, 0), args=(np.linalg.inv(covariance),))
    theirs = TiltedOrthant(covariance)
    timings = race(
        {
            "`from_density`": lambda: sampler.sample(KEY, n).samples,
            "NumPy": lambda: theirs.sample(n),
        },
        3,
    )
    if stats.ks_2samp(*(np.mean(t.output, axis=1) for t in timings.values())).pvalue < 1e-5:
        raise AssertionError("The two samplers disagree.")
    rates = {name: math.floor(n / timing.seconds) for name, timing in timings.items()}
    return Table(
        "The truncated normal",
        f"The orthant in {size} dimensions, set-up apart. Both use minimax tilting.",
        ["Sampler", "Draws per second", "Ours / its"],
        [[name, f"{rate:,}", rates["`from_density`"] / rate] for name, rate in rates.items()],
    )


def run() -> Iterator[Table]:
    yield against_numpy()
    yield against_nuts()
    yield first_draws()
