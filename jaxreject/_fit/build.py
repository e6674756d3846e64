"""Find the modes, fit and tune a mixture, and search for its bound."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._arguments import check_count, check_key
from jaxreject._arrays import PyTree, as_float, detach
from jaxreject._bounds.climb import finite_or_lowest
from jaxreject._bounds.estimate import DRAWS, Estimate, Terms, affordable_lanes, estimate
from jaxreject._bounds.refusals import Check, Refusal, first_fault, raise_if_refused, unless
from jaxreject._bounds.space import Space, ravel, unravel
from jaxreject._compiling import compiled
from jaxreject._engine.words import Source, Words
from jaxreject._fit.chart import Chart
from jaxreject._fit.mixture import FittedEnvelope, FittedMixture
from jaxreject._fit.modes import charted, find_modes
from jaxreject._fit.tuning import first_guess, tune
from jaxreject._sampler import Sampler
from jaxreject._status import Cause, Fault, Guarantee
from jaxreject._target import LogDensity, Target, make_target

_LEAST_RATE = 1e-5
_MOST_POLE_SHARE = 0.01
_WIDEST = 2.0**56  # only a density that never falls off is measured to be wider
_MOST_COMPONENTS = 256


def from_fit(
    key: Array,
    log_density: LogDensity,
    initial: PyTree,
    *,
    args: tuple[Any, ...] = (),
    domain: Any = None,
    components: int | None = None,
    throw: bool = True,
) -> Sampler:
    """A sampler under a Student-t mixture that is fitted to the target, with an estimated bound.

    For continuous targets in up to some tens of dimensions. The density is only evaluated, so it
    may use any JAX operation. A mode that the search never finds is missing from the draws.

    Args:
        key: A typed or legacy JAX key, for the search. Sample with another.
        log_density: `log_density(x, *args)` is the unnormalised log-density of one point.
        initial: A point with positive density: a scalar, an array or a pytree. It gives the draws
            their shape. A list or tuple of numbers is one array.
        args: Pytrees passed on to `log_density`. New values do not recompile.
        domain: The open box `(low, high)`.
        components: The size of the mixture: by default 8, or 4 above eight dimensions. Give at
            least one for each mode.
        throw: If false, a failure raises nothing here and becomes the status of `sample`.

    Raises:
        SamplingError: The start has no density, the target is NaN or looks improper, or the
            acceptance rate would be hopeless.
    """
    key, initial = check_key(key), _as_point(initial)
    target = make_target(log_density, initial, args, domain)
    if target.dimension == 0:
        raise ValueError(f"initial must hold at least one number, got {initial!r}.")
    if components is None:
        components = 8 if target.dimension <= 8 else 4
    slots = check_count(components, "components", least=1, most=_MOST_COMPONENTS)
    envelope, fault = _fit(key, *detach((target, initial)), slots)
    if throw:
        raise_if_refused(fault, detach(target))
    return Sampler(target, envelope)


def _as_point(initial: PyTree) -> PyTree:
    def is_numbers(node: Any) -> bool:
        return (
            isinstance(node, list | tuple)
            and type(node) in (list, tuple)
            and all(isinstance(item, int | float | np.number) or is_numbers(item) for item in node)
        )

    return jax.tree.map(lambda leaf: as_float(leaf, "initial"), initial, is_leaf=is_numbers)


@compiled("slots")
@jax.default_matmul_precision("highest")
def _fit(key: Array, target: Target, initial: PyTree, slots: int) -> tuple[FittedEnvelope, Fault]:
    # Constants folded into the fit would round differently from the same values passed in.
    target, initial = lax.optimization_barrier((target, initial))
    source, start, lanes = Source.from_key(key), ravel(initial), affordable_lanes(target, 64)
    chart, modes, summits = find_modes(source.fork(0), target, start, slots, max(lanes, 4 * slots))
    guess = first_guess(source.fork(1), modes)
    mixture, particles = tune(source.fork(2), charted(target, chart), guess, max(4 * lanes, 128))
    proposal = FittedMixture(mixture, chart, target.point)

    @jax.jit
    def evaluate(u: Array) -> Terms:
        """The sampler's own ratio, with both densities per unit of the chart."""
        x = chart.to_domain(u)
        point, stretch = unravel(x, target.point), chart.log_stretch(x)
        return Terms(target.log_density(point) - stretch, proposal._log_prob(point) - stretch)

    draws = mixture.draw(Words(source.fork(3), jnp.arange(DRAWS), 0))
    leads = jnp.concatenate([particles[:lanes], summits])
    space = Space.around(mixture.main.loc, mixture.main.factor)
    found = estimate(source.fork(4), evaluate, space, draws, leads, lanes)
    bad_start = ~jnp.isfinite(target.log_density(initial)) | ~jnp.isfinite(start).all()
    checks = [(bad_start, Refusal.BAD_START, start, 0.0), *_checks(found, proposal)]
    fault = first_fault(target, checks)
    return FittedEnvelope(proposal, unless(fault, found.log_bound), Guarantee.ESTIMATED), fault


def _checks(found: Estimate, proposal: FittedMixture) -> list[Check]:
    chart = proposal.chart
    draws, peak = jax.vmap(chart.to_domain)(found.points[:DRAWS]), chart.to_domain(found.peak)
    remote = jax.vmap(lambda x: proposal.is_remote(unravel(x, proposal._point())))(draws)
    undefined = ~(found.at_draws.log_p < jnp.inf) & ~remote
    shares = jax.nn.softmax(finite_or_lowest(found.at_draws.ratio))
    cramped = jnp.where(jax.vmap(_touches_an_end, (None, 0))(chart, draws), shares, 0)
    main = proposal.components.main
    return [
        (~jnp.all(main.scale < _WIDEST), Refusal.ENDLESS, chart.to_domain(main.loc), 0.0),
        (undefined.any(), Cause.NOT_A_NUMBER, draws[jnp.argmax(undefined)], 0.0),
        (cramped.sum() > _MOST_POLE_SHARE, Refusal.FIT_POLE, draws[jnp.argmax(cramped)], 0.0),
        (found.rises_to_pole, Refusal.FIT_POLE, peak, 0.0),
        (found.rises_outwards, Refusal.HEAVY_TAILS, peak, 0.0),
        (~(found.log_rate > math.log(_LEAST_RATE)), Refusal.HOPELESS, peak, found.log_rate),
    ]


def _touches_an_end(chart: Chart, x: Array) -> Array:
    """Mass on the last floats before an end means more beyond them, where no draw can go."""
    limits = np.finfo(x.dtype)
    gap = jnp.minimum(x - chart.low, chart.high - x)
    return jnp.any(gap < jnp.maximum(4 * limits.eps * jnp.abs(x), limits.tiny**0.8))
