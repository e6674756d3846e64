"""Find the modes, fit and tune a mixture, and search for its bound."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._density.target import Target
from jaxreject._envelopes.bound_search.climb import finite_or_lowest
from jaxreject._envelopes.bound_search.estimate import (
    DRAWS,
    Estimate,
    LogDensities,
    affordable_lanes,
    estimate,
)
from jaxreject._envelopes.bound_search.space import Check, Space, first_fault, ravel, unravel
from jaxreject._envelopes.fit.chart import Chart
from jaxreject._envelopes.fit.mixture import FittedEnvelope, FittedMixture
from jaxreject._envelopes.fit.modes import charted, find_modes
from jaxreject._envelopes.fit.tuning import first_guess, tune
from jaxreject._jax.arrays import PyTree
from jaxreject._jax.eager.hosting import compiled_or_interpreted
from jaxreject._jax.random import HashKey, RandomWords
from jaxreject._jax.tracing.ahead import cached_by_value
from jaxreject._status import Cause, Fault, Guarantee

_LEAST_RATE = 1e-5
_MOST_POLE_SHARE = 0.01
_WIDEST = 2.0**56  # only a density that never falls off is measured to be wider


@cached_by_value
@compiled_or_interpreted
@jax.default_matmul_precision("highest")
def fit_envelope(
    key: Array, target: Target, initial: PyTree, *, slots: int
) -> tuple[FittedEnvelope, Fault]:
    # Constants folded into the fit would round differently from the same values passed in.
    target, initial = lax.optimization_barrier((target, initial))
    source, start, lanes = HashKey.from_key(key), ravel(initial), affordable_lanes(target, 64)
    chart, modes, summits = find_modes(source.fork(0), target, start, slots, max(lanes, 4 * slots))
    guess = first_guess(source.fork(1), modes)
    mixture, particles = tune(source.fork(2), charted(target, chart), guess, max(4 * lanes, 128))
    proposal = FittedMixture(mixture, chart, target.point_leaves, target.point_structure)

    @jax.jit
    def evaluate(u: Array) -> LogDensities:
        """The sampler's own ratio, with both densities per unit of the chart."""
        x = chart.to_domain(u)
        point, stretch = unravel(x, target.point), chart.log_stretch(x)
        return LogDensities(
            target.log_density(point) - stretch, proposal._log_prob(point) - stretch
        )

    draws = mixture.draw(RandomWords(source.fork(3), jnp.arange(DRAWS), 0))
    leads = jnp.concatenate([particles[:lanes], summits])
    space = Space.around(mixture.main.loc, mixture.main.factor)
    found = estimate(source.fork(4), evaluate, space, draws, leads, lanes)
    bad_start = ~jnp.isfinite(target.log_density(initial)) | ~jnp.isfinite(start).all()
    checks = [(bad_start, Cause.BAD_START, start, 0.0), *_checks(found, proposal)]
    fault = first_fault(target, checks)
    log_bound = jnp.where(fault.found, jnp.inf, found.log_bound)
    log_normalizer = jnp.where(fault.found, jnp.nan, found.log_rate + found.log_bound)
    return FittedEnvelope(proposal, log_bound, Guarantee.ESTIMATED, log_normalizer), fault


def _checks(found: Estimate, proposal: FittedMixture) -> list[Check]:
    chart = proposal.chart
    draws, peak = jax.vmap(chart.to_domain)(found.points[:DRAWS]), chart.to_domain(found.peak)
    remote = jax.vmap(lambda x: proposal.is_remote(unravel(x, proposal._point())))(draws)
    undefined = ~(found.at_draws.log_p < jnp.inf) & ~remote
    shares = jax.nn.softmax(finite_or_lowest(found.at_draws.ratio))
    cramped = jnp.where(jax.vmap(_touches_an_end, (None, 0))(chart, draws), shares, 0)
    main = proposal.components.main
    return [
        (~jnp.all(main.scale < _WIDEST), Cause.ENDLESS, chart.to_domain(main.loc), 0.0),
        (undefined.any(), Cause.NOT_A_NUMBER, draws[jnp.argmax(undefined)], 0.0),
        (cramped.sum() > _MOST_POLE_SHARE, Cause.FIT_POLE, draws[jnp.argmax(cramped)], 0.0),
        (found.rises_to_pole, Cause.FIT_POLE, peak, 0.0),
        (found.rises_outwards, Cause.HEAVY_TAILS, peak, 0.0),
        (~(found.log_rate > math.log(_LEAST_RATE)), Cause.HOPELESS, peak, found.log_rate),
    ]


def _touches_an_end(chart: Chart, x: Array) -> Array:
    """Mass on the last floats before an end means more beyond them, where no draw can go."""
    limits = np.finfo(x.dtype)
    gap = jnp.minimum(x - chart.low, chart.high - x)
    return jnp.any(gap < jnp.maximum(4 * limits.eps * jnp.abs(x), limits.tiny**0.8))
