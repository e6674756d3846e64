"""One draw per parameter set: `sample_each` and fresh hulls."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy import stats
from scipy.stats import sampling

import jaxreject as rj
from benchmarks.harness import Table, in_float64, race, require_fit
from tests import targets

N = 1_000_000
LOG_ROOT_TAU = 0.5 * math.log(2 * math.pi)


@jax.jit
def gamma_each(key: Array, shapes: Array) -> Array:
    result = rj.sample_each(
        key,
        targets.marsaglia_tsang,
        (shapes,),
        proposal=rj.proposals.Normal(),
        log_bound=LOG_ROOT_TAU,
    )
    return targets.gamma_from(result.samples, shapes)


def tfp_gamma() -> Callable[..., Array]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from tensorflow_probability.substrates.jax import distributions
    return jax.jit(lambda key, shapes: distributions.Gamma(shapes, 1.0).sample(seed=key))


def ranked(title: str, note: str, costs: dict[str, float]) -> Table:
    ours = next(iter(costs.values()))
    rows = [[name, cost, cost / ours] for name, cost in costs.items()]
    return Table(title, note, ["Sampler", "ns per draw", "Time / first row"], rows)


def require_gamma(timings: Any, shapes: np.ndarray) -> None:
    uniforms = {
        name: t._replace(output=stats.gamma.cdf(t.output, shapes[: len(t.output)]))
        for name, t in timings.items()
    }
    require_fit(uniforms, stats.uniform.cdf)


def different_gammas() -> Table:
    key, rng = jax.random.key(0), np.random.default_rng(0)
    shapes = rng.uniform(1, 10, N)
    narrow, wide = jax.numpy.asarray(shapes), in_float64(lambda: jax.numpy.asarray(shapes))()
    odd = np.where(rng.random(N) < 1e-3, rng.choice([np.nan, -1, 0.2, 1e6], N), shapes)
    outlying, tfp = jax.numpy.asarray(odd), tfp_gamma()

    def proved(shapes: Array) -> Array:
        options = {"domain": (0, math.inf), "throw": False}
        return rj.sample_each(key, targets.gamma, (shapes,), **options).samples

    with_odd_rows = "`sample_each`, 1 row in 1,000 bad or outlying"
    timings = race(
        {
            "`sample_each`, from the density alone": lambda: proved(narrow),
            with_odd_rows: lambda: proved(outlying),
            "`sample_each`, given envelope": lambda: gamma_each(key, narrow),
            "`sample_each`, given envelope, float64": in_float64(lambda: gamma_each(key, wide)),
            "NumPy": lambda: rng.standard_gamma(shapes),
            "TFP on JAX": lambda: tfp(key, narrow),
            "`jax.random.gamma`": lambda: jax.random.gamma(key, narrow),
        }
    )
    for name, timing in timings.items():
        own = odd if name == with_odd_rows else shapes
        require_gamma({name: timing._replace(output=timing.output[own > 0])}, own[own > 0])
    first_call = next(iter(timings.values())).first_call
    return ranked(
        "A different gamma for each draw",
        f"{N:,} shapes between 1 and 10. The first two rows prove their envelopes in every call, "
        f"eagerly, and the first call takes {first_call:.0f} s. The given envelope is Marsaglia "
        "and Tsang's.",
        {name: 1e9 * timing.seconds / N for name, timing in timings.items()},
    )


@jax.jit
def normal_at_rates(key: Array, log_rates: Array) -> Array:
    return rj.sample_each(
        key,
        lambda x, log_rate: targets.normal(x),
        (log_rates,),
        proposal=rj.proposals.Normal(0.0, 1.1),
        log_bound=lambda log_rate: LOG_ROOT_TAU - log_rate,
    ).samples


def uneven_rows() -> Table:
    key, hard = jax.random.key(0), np.random.default_rng(0).random(N) < 0.01
    rates = {
        "All rows at acceptance 0.9": np.full(N, 0.9),
        "1% of rows at 0.01": np.where(hard, 0.01, 0.9),
    }
    logs = {name: jax.numpy.log(values) for name, values in rates.items()}
    timings = race({name: (lambda v=v: normal_at_rates(key, v)) for name, v in logs.items()})
    require_fit(timings, stats.norm.cdf)
    return ranked(
        "A few hard rows",
        f"`sample_each` on {N:,} rows. The second case needs 1.9 times as many proposals.",
        {name: 1e9 * timing.seconds / N for name, timing in timings.items()},
    )


class Gamma:
    def __init__(self, shape: float) -> None:
        self.power = shape - 1

    def pdf(self, x: float) -> float:
        return x**self.power * math.exp(-x) if x < 1e3 else 0.0

    def dpdf(self, x: float) -> float:
        return (self.power - x) * x ** (self.power - 1) * math.exp(-x) if x < 1e3 else 0.0


@jax.jit
@jax.vmap
def fresh_hull(key: Array, shape: Array) -> Array:
    return (
        rj.from_log_concave(targets.gamma, (0, math.inf), args=(shape,)).sample(key, 1).samples[0]
    )


def fresh_hulls(n: int = 20_000, few: int = 2000) -> Table:
    rng = np.random.default_rng(0)
    shapes, keys = rng.uniform(2, 10, n), jax.random.split(jax.random.key(0), n)

    def rebuilt(shape: float) -> float:
        options = {"domain": (0, math.inf), "mode": shape - 1, "random_state": rng}
        return sampling.TransformedDensityRejection(Gamma(shape), **options).rvs()

    timings = race(
        {
            "`from_log_concave` under `vmap`": lambda: fresh_hull(keys, shapes),
            "SciPy's TDR, rebuilt each time": lambda: np.array(
                [rebuilt(s) for s in shapes[:few].tolist()]
            ),
        },
        repeats=5,
    )
    require_gamma(timings, shapes)
    return ranked(
        "A fresh hull for each draw",
        f"Gamma shapes between 2 and 10: {n:,} for us, {few:,} for SciPy, which is told the mode.",
        {name: 1e9 * timing.seconds / len(timing.output) for name, timing in timings.items()},
    )


def one_hull(n: int = 10_000_000) -> Table:
    key = jax.random.key(0)
    samplers = {
        "`from_log_concave`": rj.from_log_concave(targets.normal),
        "`from_density`": rj.from_density(targets.normal),
        "`from_proposal`": rj.from_proposal(targets.normal, rj.proposals.Normal(0, 1.5), 1.325),
    }
    timings = race({name: (lambda s=s: s.sample(key, n).samples) for name, s in samplers.items()})
    require_fit(timings, stats.norm.cdf)
    return ranked(
        "Many draws from one hull",
        f"A normal target, n = {n:,}.",
        {name: 1e9 * timing.seconds / n for name, timing in timings.items()},
    )


def run() -> Iterator[Table]:
    yield different_gammas()
    yield uneven_rows()
    yield fresh_hulls()
    yield one_hull()
