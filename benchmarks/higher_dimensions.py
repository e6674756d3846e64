"""Acceptance against dimension, and a fitted envelope against NUTS."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.diagnostics import effective_sample_size
from numpyro.infer.hmc import hmc
from scipy import stats

import jaxreject as rj
from benchmarks.harness import FALSE_ALARM, Table, fits, race
from tests import targets

DIMENSIONS = (1, 2, 3, 4, 5, 6, 10, 20, 50)
MOST_CELL_DIMENSIONS = 6
CHECKED_DRAWS = 20_000
SHAPE = 10.0
NUTS_WARMUP, NUTS_DRAWS, FIT_DRAWS = 1000, 10_000, 100_000


def chain_or_skewed(x: Array, skewed: Array) -> Array:
    """Both targets in one function, so that each dimension is compiled once."""
    return jnp.where(skewed, jnp.sum(SHAPE * x - jnp.exp(x)), targets.chain(x))


def checked_rate(build: Callable[[], rj.Sampler], cdf: Any) -> float | str:
    """The acceptance rate, once the last coordinate has passed a test against `cdf`."""
    try:
        sampler = build()
    except rj.SamplingError:
        return "refused"
    result = sampler.sample(jax.random.key(1), CHECKED_DRAWS)
    if not fits(result.samples[:, -1], cdf):
        raise AssertionError(f"{sampler} drew from the wrong distribution.")
    return float(result.acceptance_rate)


def acceptance() -> Table:
    rows = []
    for dimension in DIMENSIONS:
        most = {1: 2048, 2: 16384}.get(dimension, 65536)
        whole = targets.whole_space(dimension)
        cells = functools.partial(rj.from_density, targets.chain, whole, max_cells=most)
        fit = functools.partial(rj.from_fit, jax.random.key(0), chain_or_skewed, np.ones(dimension))
        rows.append(
            [
                dimension,
                checked_rate(cells, stats.norm.cdf) if dimension <= MOST_CELL_DIMENSIONS else "",
                checked_rate(functools.partial(fit, args=(False,)), stats.norm.cdf),
                checked_rate(functools.partial(fit, args=(True,)), stats.loggamma(SHAPE).cdf),
            ]
        )
    return Table(
        "Acceptance against dimension",
        "Default sizes throughout. The chain is a Gaussian with correlations 2^-|i-j|. The skewed "
        f"target has independent coordinates, each the log of a Gamma({SHAPE:g}) variate. Cells "
        f"are not run above {MOST_CELL_DIMENSIONS} dimensions.",
        ["Dimension", "Chain, cells alone", "Chain, `from_fit`", "Skewed, `from_fit`"],
        rows,
    )


def regression(slopes: Array, rows: Array, labels: Array) -> Array:
    logits = rows @ slopes
    return jnp.sum(labels * logits - jax.nn.softplus(logits)) - jnp.sum(slopes**2) / 50


def regression_data() -> tuple[Array, Array]:
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(1000, 10))
    labels = rng.logistic(size=1000) < rows @ rng.normal(size=10)
    return jnp.asarray(rows, float), jnp.asarray(labels, float)


def nuts(
    log_density: Any, size: int, is_dense: bool
) -> tuple[Callable[[Array], Any], Callable[[Any], Array]]:
    """NumPyro's kernel, with warm-up and sampling each compiled whole."""
    start, step = hmc(lambda point: -log_density(point), algo="NUTS")

    def chain(state: Any, length: int) -> tuple[Any, Array]:
        return jax.lax.scan(lambda state, _: (step(state), state.z), state, length=length)

    def warm_up(key: Array) -> Any:
        state = start(jnp.zeros(size), NUTS_WARMUP, dense_mass=is_dense, rng_key=key)
        return chain(state, NUTS_WARMUP)[0]

    return jax.jit(warm_up), jax.jit(lambda state: chain(state, NUTS_DRAWS)[1])


def least_effective_draws(ours: np.ndarray, theirs: np.ndarray) -> float:
    """NUTS's worst effective sample size over means and variances, after comparing those."""
    centre = ours.mean(axis=0)
    a, b = (np.hstack([draws - centre, (draws - centre) ** 2]) for draws in (ours, theirs))
    effective = effective_sample_size(b[None])
    errors = np.sqrt(a.var(axis=0) * (1 / len(a) + 1 / effective))
    if np.any(np.abs(a.mean(axis=0) - b.mean(axis=0)) > stats.norm.isf(FALSE_ALARM / 2) * errors):
        raise AssertionError("The fit and NUTS disagree.")
    return float(effective.min())


def against_nuts() -> Table:
    key, other, data = jax.random.key(0), jax.random.key(1), regression_data()
    warm_up, run_chain = nuts(lambda slopes: regression(slopes, *data), 10, is_dense=True)
    set_up = race(
        {
            "fit": lambda: rj.from_fit(key, regression, np.zeros(10), args=data),
            "nuts": lambda: warm_up(key),
        },
        repeats=3,
    )
    drawing = race(
        {
            "fit": lambda: set_up["fit"].output.sample(other, FIT_DRAWS),
            "nuts": lambda: run_chain(set_up["nuts"].output),
        },
        repeats=3,
    )
    result = drawing["fit"].output
    draws = (np.asarray(value, float) for value in (result.samples, drawing["nuts"].output))
    effective = least_effective_draws(*draws)

    def row(label: str, name: str, count: float) -> list[Any]:
        before, during = set_up[name], drawing[name]
        totals = (before.seconds + during.seconds, before.first_call + during.first_call)
        rates = [count / seconds for seconds in (during.seconds, *totals)]
        return [label, f"{count:,.0f}", before.seconds, before.first_call, *rates]

    return Table(
        "Logistic regression: independent draws against NUTS's effective draws",
        f"10 parameters and 1,000 rows. The fit accepts {float(result.acceptance_rate):.2f} of its "
        "proposals. NUTS is NumPyro's: one chain with a dense mass matrix, "
        f"{NUTS_WARMUP:,} warm-up steps and {NUTS_DRAWS:,} draws, credited with its least "
        "effective sample size over the means and variances. Set-up is the fit or the warm-up.",
        [
            "Sampler",
            "Draws",
            "Set-up, s",
            "First set-up, s",
            "Per second",
            "With set-up",
            "With set-up and compilation",
        ],
        [row("`from_fit`", "fit", FIT_DRAWS), row("NUTS", "nuts", effective)],
    )


def run() -> Iterator[Table]:
    yield acceptance()
    yield against_nuts()
