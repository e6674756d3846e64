"""The bound for a given proposal: proved where intervals can, and estimated elsewhere."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreject._density.precision import as_user_sees_it
from jaxreject._density.target import Target
from jaxreject._envelopes.bound_search.branch import Proof, prove
from jaxreject._envelopes.bound_search.estimate import (
    DRAWS,
    Estimate,
    LogDensities,
    affordable_lanes,
    estimate,
)
from jaxreject._envelopes.bound_search.space import Check, Space, first_fault, ravel, unravel
from jaxreject._envelopes.bound_search.support import uncovered_point, unvisited_point
from jaxreject._jax.eager.hosting import compiled_or_interpreted, xla_kernel
from jaxreject._jax.random import HashKey, RandomWords
from jaxreject._jax.tracing.ahead import cached_by_value
from jaxreject._jax.xla.fences import fenced
from jaxreject._proposals.base import Proposal
from jaxreject._status import Cause, Fault

_TOLERANCE = 0.01


@cached_by_value
@compiled_or_interpreted
@jax.default_matmul_precision("highest")
def search_bound(key: Array, target: Target, proposal: Proposal) -> tuple[Array, Array, Fault]:
    # Constants folded into the search would round differently from the same values passed in.
    target, proposal = lax.optimization_barrier((target, proposal))
    # The bound has to hold at the points that are drawn, so the search moves among those.
    seen = as_user_sees_it(target)
    proof = target.for_user(prove(target, seen, proposal))
    with jax.enable_x64(target.users_x64):
        return _settle(HashKey.from_key(key), seen, proposal, proof)


def _settle(
    source: HashKey, target: Target, proposal: Proposal, proof: Proof | None
) -> tuple[Array, Array, Fault]:
    @xla_kernel
    @jax.jit
    def evaluate(x: Array) -> LogDensities:
        point = unravel(x, target.point)
        return LogDensities(target.log_density(point), proposal._log_prob(point))

    lanes = affordable_lanes(target, 64)
    draws = fenced(proposal._draw)(RandomWords(source.fork(0), jnp.arange(DRAWS), 0))
    draws = jax.vmap(ravel)(draws)
    space = Space.of_draws(target, draws)
    leads = draws[:0] if proof is None else proof.leads
    found = estimate(source.fork(1), evaluate, space, draws, leads, lanes)

    gaps = [uncovered_point(evaluate, space, found, lanes)]
    if proposal._is_foreign():
        gaps.append(unvisited_point(evaluate, space, found, lanes))
    fault = first_fault(target, _checks(found, gaps))
    # A ratio taken at a single point is exact only to its last digits, as are q's constants.
    digits = 2 * jnp.finfo(draws.dtype).eps * (16 + sum(map(jnp.abs, found.at_peak)))
    upper = jnp.inf if proof is None else jnp.maximum(proof.upper, found.at_peak.ratio) + digits
    proved = (upper <= found.at_peak.ratio + _TOLERANCE) & ~fault.found
    return jnp.where(fault.found, jnp.inf, jnp.where(proved, upper, found.log_bound)), proved, fault


def _checks(found: Estimate, gaps: list[tuple[Array, Array]]) -> list[Check]:
    undefined = ~(found.at_draws.log_p < jnp.inf) | jnp.isnan(found.at_draws.log_q)
    peak, height = found.peak, found.at_peak.ratio
    # An overflow in tails that are too light also looks like a gap, but only once they have risen.
    return [
        (undefined.any(), Cause.NOT_A_NUMBER, found.points[jnp.argmax(undefined)], 0.0),
        *((seen, Cause.MISSED_SUPPORT, point, 0.0) for seen, point in gaps[1:]),
        (found.rises_outwards, Cause.LIGHT_TAILS, peak, height),
        (found.out_of_reach & jnp.isfinite(height), Cause.OUT_OF_REACH, peak, height),
        (gaps[0][0], Cause.MISSED_SUPPORT, gaps[0][1], 0.0),
        (found.rises_to_pole, Cause.POLE, peak, height),
        (~jnp.isfinite(height), Cause.NOTHING_FOUND, found.points[0], 0.0),
    ]
