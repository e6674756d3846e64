"""Build an envelope for a target that is only evaluated, and not bounded by intervals.

This serves dimensions and formulas that cells cannot. `modes` finds the target's peaks and a
`chart` that maps its domain to the whole space. `tuning` puts a Student-t `mixture` q on the peaks,
and adjusts it to lower the supremum of p / q. The bound search then estimates that supremum. The
draws are exact if the estimate holds, however poor the fit, but a mode that no search finds is
missing from them.
"""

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
    climb_lanes,
    estimate,
)
from jaxreject._envelopes.bound_search.space import SearchSpace, first_fault, ravel, unravel
from jaxreject._envelopes.fit.chart import Chart
from jaxreject._envelopes.fit.mixture import FittedEnvelope, FittedMixture
from jaxreject._envelopes.fit.modes import chart_log_density, find_modes
from jaxreject._envelopes.fit.tuning import first_guess, tune
from jaxreject._jax.arrays import PyTree
from jaxreject._jax.eager.hosting import compiled_or_interpreted
from jaxreject._jax.random import HashKey, RandomWords
from jaxreject._jax.tracing.ahead import cached_by_value
from jaxreject._status import Cause, Fault, Guarantee

_LEAST_RATE = 1e-5  # a fit with a lower acceptance rate is refused
_MOST_POLE_SHARE = 0.01  # of the mass, on the last floats before an end of the domain
_WIDEST = 2.0**56  # a larger scale is measured only for a density that never falls off


@cached_by_value
@compiled_or_interpreted
@jax.default_matmul_precision("highest")
def fit_envelope(
    key: Array, target: Target, initial: PyTree, *, slots: int
) -> tuple[FittedEnvelope, Fault]:
    """Fit a mixture of `slots` components, starting from the point `initial`, and bound it.

    On a fault the envelope's bound is infinite.
    """
    # Constants folded into the fit would round differently from the same values passed in.
    target, initial = lax.optimization_barrier((target, initial))
    source, start, lanes = HashKey.from_key(key), ravel(initial), climb_lanes(target)
    chart, modes, maxima = find_modes(source.fork(0), target, start, slots, max(lanes, 4 * slots))
    guess, log_density = first_guess(source.fork(1), modes), chart_log_density(target, chart)
    mixture, particles = tune(source.fork(2), log_density, guess, max(4 * lanes, 128))
    proposal = FittedMixture(mixture, chart, target.point_leaves, target.point_structure)

    @jax.jit
    def evaluate(u: Array) -> LogDensities:
        """Return the sampler's own two densities, each per unit volume of the chart."""
        x = chart.to_domain(u)
        point, log_jacobian = unravel(x, target.point), chart.log_jacobian(x)
        log_p = target.log_density(point) - log_jacobian
        return LogDensities(log_p, proposal._log_prob(point) - log_jacobian)

    draws = mixture.draw(RandomWords(source.fork(3), jnp.arange(DRAWS), 0))
    starts = jnp.concatenate([particles[:lanes], maxima])
    space = SearchSpace.around(mixture.main.loc, mixture.main.factor)
    found = estimate(source.fork(4), evaluate, space, draws, starts, lanes)
    bad_start = ~jnp.isfinite(target.log_density(initial)) | ~jnp.isfinite(start).all()
    start_fault = Fault.when(bad_start, Cause.BAD_START, start)
    fault = first_fault(target, start_fault, _fit_fault(found, proposal))
    log_bound = jnp.where(fault.found, jnp.inf, found.log_bound)
    log_normalizer = jnp.where(fault.found, jnp.nan, found.log_rate + found.log_bound)
    return FittedEnvelope(proposal, log_bound, Guarantee.ESTIMATED, log_normalizer), fault


def _fit_fault(found: Estimate, proposal: FittedMixture) -> Fault:
    """Return the first reason to refuse the fit, with its point as a flat vector of the domain."""
    chart = proposal.chart
    draws, peak = jax.vmap(chart.to_domain)(found.points[:DRAWS]), chart.to_domain(found.peak)
    remote = jax.vmap(lambda x: proposal.is_remote(unravel(x, proposal._point())))(draws)
    undefined = ~(found.at_draws.log_p < jnp.inf) & ~remote
    shares = jax.nn.softmax(finite_or_lowest(found.at_draws.ratio))
    at_ends = jnp.where(jax.vmap(_touches_an_end, (None, 0))(chart, draws), shares, 0)
    main = proposal.components.main
    return Fault.first(
        Fault.when(~jnp.all(main.scale < _WIDEST), Cause.ENDLESS, chart.to_domain(main.loc)),
        Fault.when(undefined.any(), Cause.NOT_A_NUMBER, draws[jnp.argmax(undefined)]),
        Fault.when(at_ends.sum() > _MOST_POLE_SHARE, Cause.FIT_POLE, draws[jnp.argmax(at_ends)]),
        Fault.when(found.rises_to_pole, Cause.FIT_POLE, peak),
        Fault.when(found.rises_outwards, Cause.HEAVY_TAILS, peak),
        Fault.when(~(found.log_rate > math.log(_LEAST_RATE)), Cause.HOPELESS, peak, found.log_rate),
    )


def _touches_an_end(chart: Chart, x: Array) -> Array:
    """Return whether `x` is within a few floats of an end of the domain.

    Mass there implies more mass still nearer to the end, where no draw can land.
    """
    limits = np.finfo(x.dtype)
    gap = jnp.minimum(x - chart.low, chart.high - x)
    return jnp.any(gap < jnp.maximum(4 * limits.eps * jnp.abs(x), limits.tiny**0.8))
