"""Proved envelopes against SciPy's samplers and lintsampler."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from lintsampler import LintSampler
from scipy import stats
from scipy.stats import sampling

import jaxreject as rj
from benchmarks.harness import FALSE_ALARM, Table, fits, in_float64, race, require_fit
from jaxreject._jax.words import Source, Words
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


def against_scipy() -> Table:
    rows = []
    for name, case in CASES.items():
        contenders = {
            "ours": drawing(case.build(), N),
            "float64": in_float64(drawing(in_float64(case.build)(), N)),
        }
        rivals = {method: case.scipy(method) for method in SCIPY}
        contenders |= {m: (lambda r=rival: r.rvs(N)) for m, rival in rivals.items() if rival}
        timings = race(contenders)
        require_fit(timings, case.cdf_of_draws, skip=SCIPY)
        cost = {
            m: 1e9 * t.seconds / N for m, t in timings.items() if fits(t.output, case.cdf_of_draws)
        }
        theirs = [cost.get(m, "wrong draws" if rivals[m] else "refuses") for m in SCIPY]
        best = min((value for value in theirs if isinstance(value, float)), default=None)
        ratio = "neither is right" if best is None else best / cost["ours"]
        rows.append([name, cost["ours"], cost["float64"], *theirs, ratio])
    return Table(
        "One dimension, against SciPy",
        f"Nanoseconds per draw at n = {N:,}, set-up apart. TDR is `TransformedDensityRejection` "
        "and PINV is `NumericalInversePolynomial`.",
        ["Target", "jaxreject", "jaxreject, float64", "TDR", "PINV", "Faster SciPy / ours"],
        rows,
    )


def floors() -> Table:
    key, philox = jax.random.key(0), jax.random.key(0, impl="philox4x32")
    philox_words = jax.jit(lambda key: jax.random.bits(key, (N,)))
    own_words = jax.jit(lambda key: Words(Source.from_key(key), jnp.arange(N), 0).bits())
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


def against_lintsampler(n: int = 1_000_000) -> Table:
    def density(z: np.ndarray) -> np.ndarray:
        x, y = z[..., 0], z[..., 1]
        return (x**2 + y - 11) ** 2 + (x + y**2 - 7) ** 2

    grid = np.linspace(-5, 5, 257)
    rival = LintSampler((grid, grid), density, vectorizedpdf=True, seed=0)
    ours = rj.from_density(targets.corner, ([-5, -5], [5, 5]))
    timings = race({"jaxreject": drawing(ours, n), "lintsampler": lambda: rival.sample(n)}, 5)
    fine = np.linspace(-5, 5, 2001)
    marginal = np.trapezoid(density(np.stack(np.meshgrid(fine, fine), axis=-1)), axis=0)
    areas = np.concatenate([[0], np.cumsum(marginal[1:] + marginal[:-1])])
    firsts = {name: t._replace(output=np.asarray(t.output)[:, 0]) for name, t in timings.items()}
    require_fit(firsts, lambda x: np.interp(x, fine, areas / areas[-1]))
    best = timings["jaxreject"].seconds
    return Table(
        "Two dimensions, against lintsampler",
        f"Himmelblau's function on (-5, 5)², n = {n:,}. lintsampler interpolates on 256² cells.",
        ["Sampler", "ns per draw", "Time / ours"],
        [[name, 1e9 * t.seconds / n, t.seconds / best] for name, t in timings.items()],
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


def long_run(n: int = 100_000_000) -> Table:
    """Raises if the draws fail."""
    reference = stats.gamma(2.5)
    tails = 10.0 ** np.arange(-7, -3, 0.5)
    edges = np.concatenate(
        [
            [0],
            reference.ppf([*tails, *np.arange(1, 1000) / 1000]),
            reference.isf(tails[::-1]),
            [np.inf],
        ]
    )
    counts, products, lags = np.zeros(len(edges) - 1), np.zeros(3), (1, 2, 32)
    for result in CASES["gamma"].build().stream(jax.random.key(0), n, chunk_size=N):
        draws = np.asarray(result.samples, float)
        counts += np.histogram(draws, edges)[0]
        standard = (draws - reference.mean()) / reference.std()
        products += [standard[lag:] @ standard[:-lag] for lag in lags]
    scores = products / math.sqrt(n)
    rows = [
        [
            f"Chi-squared, {len(counts):,} bins",
            stats.chisquare(counts, n * np.diff(reference.cdf(edges))).pvalue,
        ]
    ]
    rows += [
        [f"Correlation at lag {lag}", 2 * stats.norm.sf(abs(z))]
        for lag, z in zip(lags, scores, strict=True)
    ]
    if min(row[1] for row in rows) < FALSE_ALARM:
        raise AssertionError(f"The gamma draws fail a test: {rows}")
    return Table(
        "A long run",
        f"{n:,} gamma draws in float32. The outermost bins hold 1e-7 of the mass each.",
        ["Test", "p-value"],
        rows,
    )


def run() -> Iterator[Table]:
    yield against_scipy()
    yield floors()
    yield against_lintsampler()
    yield expensive_densities()
    yield long_run()
