"""The bound for a given proposal: proved where intervals can, and estimated elsewhere."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreject._arguments import check_key
from jaxreject._arrays import detach, is_traced
from jaxreject._bound import Bound
from jaxreject._bounds.branch import prove
from jaxreject._bounds.estimate import DRAWS, Estimate, Terms, affordable_lanes, estimate
from jaxreject._bounds.refusals import Check, Refusal, first_fault, raise_if_refused, unless
from jaxreject._bounds.space import Space, ravel, unravel
from jaxreject._bounds.support import uncovered_point, unvisited_point
from jaxreject._compiling import compiled
from jaxreject._engine.control import materialize
from jaxreject._engine.words import Source, Words
from jaxreject._proposals.base import Proposal
from jaxreject._proposals.foreign import Wrapper, as_proposal
from jaxreject._proposals.joint import Mixture
from jaxreject._status import Cause, Fault, Guarantee
from jaxreject._target import LogDensity, Target, make_target

_TOLERANCE = 0.01


def find_bound(
    key: Array,
    log_density: LogDensity,
    proposal: Any,
    *,
    args: tuple[Any, ...] = (),
    domain: Any = None,
    throw: bool = True,
) -> Bound:
    """The supremum of `log_density(x) - proposal.log_prob(x)`, to pass to `from_proposal`.

    It is `PROVED`, and at most 0.01 too high, when interval branch-and-bound closes. Otherwise it
    is `ESTIMATED`: the best of many local searches plus a margin, which can miss a narrow peak.
    Under a trace the search is the same but the label is always `ESTIMATED`.

    Args:
        key: A typed or legacy JAX key, for the starting points.
        log_density: `log_density(x, *args)` is the unnormalised log-density of one point.
        proposal: Has `sample(key, sample_shape)` and a normalised `log_prob(x)`.
        args: Pytrees passed on to `log_density`. New values do not recompile.
        domain: `(low, high)`. The bound holds inside it, so give `from_proposal` the same.
        throw: If false, or under a trace, a failure gives an infinite `log_bound`.

    Raises:
        SamplingError: The proposal's tails are too light or it misses part of the support, or the
            density is NaN or without mass.
    """
    key, proposal = check_key(key), as_proposal(proposal)
    target = make_target(log_density, proposal._point(), args, domain)
    log_bound, proved, fault = _search(key, *detach((target, proposal)))
    if throw:
        raise_if_refused(fault, detach(target))
    known = not is_traced(proved) and bool(proved)
    return Bound(log_bound, Guarantee.PROVED if known else Guarantee.ESTIMATED)


@compiled()
@jax.default_matmul_precision("highest")
def _search(key: Array, target: Target, proposal: Proposal) -> tuple[Array, Array, Fault]:
    # Constants folded into the search would round differently from the same values passed in.
    target, proposal = lax.optimization_barrier((target, proposal))

    @jax.jit
    def evaluate(x: Array) -> Terms:
        point = unravel(x, target.point)
        return Terms(target.log_density(point), proposal._log_prob(point))

    source, lanes = Source.from_key(key), affordable_lanes(target, 64)
    draws = materialize(proposal._draw(Words(source.fork(0), jnp.arange(DRAWS), 0)))
    draws = jax.vmap(ravel)(draws)
    space, proof = Space.of_draws(target, draws), prove(target, proposal)
    # Each lead twice, since a lone point outside the support is not taken as evidence.
    leads = draws[:0] if proof is None else jnp.tile(proof.leads, (2, 1))
    found = estimate(source.fork(1), evaluate, space, draws, leads, lanes)

    gaps = [uncovered_point(found)]
    if _is_foreign(proposal):
        gaps.append(unvisited_point(evaluate, space, found, lanes))
    fault = first_fault(target, _checks(found, gaps))
    # A ratio taken at a single point is exact only to its last digits.
    digits = 2 * jnp.finfo(draws.dtype).eps * (1 + sum(map(jnp.abs, found.at_peak)))
    upper = jnp.inf if proof is None else jnp.maximum(proof.upper, found.at_peak.ratio + digits)
    proved = (upper <= found.at_peak.ratio + _TOLERANCE) & ~fault.found
    return unless(fault, jnp.where(proved, upper, found.log_bound)), proved, fault


def _checks(found: Estimate, gaps: list[tuple[Array, Array]]) -> list[Check]:
    undefined = ~(found.at_draws.log_p < jnp.inf) | jnp.isnan(found.at_draws.log_q)
    peak, height = found.peak, found.at_peak.ratio
    # An overflow in tails that are too light also looks like a gap, but only once they have risen.
    return [
        (undefined.any(), Cause.NOT_A_NUMBER, found.points[jnp.argmax(undefined)], 0.0),
        *((seen, Refusal.MISSED_SUPPORT, point, 0.0) for seen, point in gaps[1:]),
        (found.rises_outwards, Refusal.LIGHT_TAILS, peak, height),
        (found.out_of_reach & jnp.isfinite(height), Refusal.OUT_OF_REACH, peak, height),
        (gaps[0][0], Refusal.MISSED_SUPPORT, gaps[0][1], 0.0),
        (found.rises_to_pole, Refusal.POLE, peak, height),
        (~jnp.isfinite(height), Refusal.NOTHING_FOUND, found.points[0], 0.0),
    ]


def _is_foreign(proposal: Proposal) -> bool:
    if isinstance(proposal, Mixture):
        return any(map(_is_foreign, proposal.components))
    return isinstance(proposal, Wrapper)
