"""The scalar targets that we and SciPy both sample, and what limits a proved envelope's speed."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import stats
from scipy.stats import sampling

import jaxreject as rj
from benchmarks.harness import Table, fits, in_float64, race, require_fit
from jaxreject._jax.random import HashKey, RandomWords
from tests import targets

N = 10_000_000
SCIPY = {"TDR": sampling.TransformedDensityRejection, "PINV": sampling.NumericalInversePolynomial}


class Case(NamedTuple):
    """A target as jaxreject sees it, and as SciPy does."""

    log_density: Callable[..., Any]
    domain: tuple[float, float]
    cdf_of_draws: Callable[[np.ndarray], np.ndarray]
    pdf: Callable[[float], float]
    dpdf: Callable[[float], float]
    centre: float

    def build(self) -> rj.Sampler:
        return rj.from_density(self.log_density, self.domain)

    def scipy(self, method: str) -> Any:
        """SciPy's sampler, or None if it refuses the target."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                rng = np.random.default_rng(0)
                return SCIPY[method](self, domain=self.domain, center=self.centre, random_state=rng)
        except sampling.UNURANError:
            return None


def bell(x: float) -> float:
    return math.exp(-x * x / 2)


def two_modes(distance: float) -> Case:
    return Case(
        lambda x: targets.two_modes(x, distance),
        (-math.inf, math.inf),
        lambda x: (stats.norm.cdf(x) + stats.norm.cdf(x, distance)) / 2,
        lambda x: bell(x) + bell(x - distance),
        lambda x: -x * bell(x) - (x - distance) * bell(x - distance),
        0.0,
    )


CASES = {
    "gamma": Case(
        targets.gamma,
        (0, math.inf),
        stats.gamma(2.5).cdf,
        lambda x: x**1.5 * math.exp(-x) if x < math.inf else 0.0,
        lambda x: (1.5 - x) * x**0.5 * math.exp(-x),
        1.5,
    ),
    "normal": Case(
        targets.normal, (-math.inf, math.inf), stats.norm.cdf, bell, lambda x: -x * bell(x), 0.0
    ),
    "two modes, 5 apart": two_modes(5.0),
    "two modes, 20 apart": two_modes(20.0),
}


def drawing(sampler: rj.Sampler, n: int) -> Callable[[], Any]:
    key = jax.random.key(0)
    return lambda: sampler.sample(key, n).samples


def distant_modes(n: int = 1_000_000) -> Table:
    case, rows = CASES["two modes, 20 apart"], []
    rivals = {method: case.scipy(method) for method in SCIPY}
    found = {"jaxreject": drawing(case.build(), n)()}
    found |= {method: rival and rival.rvs(n) for method, rival in rivals.items()}
    for name, draws in found.items():
        rows.append([name, "refuses" if draws is None else float(np.mean(draws > 10))])
    if not fits(found["jaxreject"], case.cdf_of_draws):
        raise AssertionError("jaxreject drew from the wrong distribution.")
    return Table(
        "Two distant modes",
        "Equal normals at 0 and 20. SciPy is told to start from 0.",
        ["Sampler", "Share of the draws in the second mode"],
        rows,
    )


def floors() -> Table:
    key, philox = jax.random.key(0), jax.random.key(0, impl="philox4x32")
    philox_words = jax.jit(lambda key: jax.random.bits(key, (N,)))
    own_words = jax.jit(lambda key: RandomWords(HashKey.from_key(key), jnp.arange(N), 0).bits())
    constant = jax.jit(lambda value: jnp.full(N, value))
    timings = race(
        {
            "jaxreject, gamma": drawing(CASES["gamma"].build(), N),
            "One Philox word per draw": lambda: philox_words(philox),
            "One of our Threefry words per draw": lambda: own_words(key),
            "A constant": lambda: constant(1.0),
        }
    )
    return Table(
        "The floor",
        f"The cost of writing {N:,} 32-bit values to fresh memory.",
        ["Output", "ns per value"],
        [[name, 1e9 * timing.seconds / N] for name, timing in timings.items()],
    )


def likelihood(mean: Any, data: Any) -> Any:
    return norm.logpdf(data, mean, 2.0).sum()


def expensive_densities(n: int = 1_000_000) -> Table:
    def measure(points: int) -> list[float]:
        data = np.random.default_rng(0).normal(1, 2, points)
        sampler = rj.from_density(likelihood, args=(data,))
        timings = race({"ours": drawing(sampler, n)}, 3)
        require_fit(timings, stats.norm(data.mean(), 2 / math.sqrt(points)).cdf)
        evaluations = sampler.sample(jax.random.key(0), n).num_evaluations
        return [1e9 * timings["ours"].seconds / n, float(evaluations / n)]

    return Table(
        "The squeeze and expensive densities",
        f"The likelihood of a normal mean, n = {n:,}. The sum is bounded in float64 either way, "
        "so the squeeze settles nearly every draw.",
        [
            "Data points",
            "ns per draw",
            "Evaluations per draw",
            "x64 on: ns",
            "x64 on: evaluations",
        ],
        [
            [f"{p:,}", *measure(p), *in_float64(lambda p=p: measure(p))()]
            for p in (1, 100, 1000, 10_000)
        ],
    )


def run() -> Iterator[Table]:
    yield floors()
    yield expensive_densities()
    yield distant_modes()
