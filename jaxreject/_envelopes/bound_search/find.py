"""Find the bound for a given proposal: proved where intervals allow, and estimated elsewhere.

Two searches run. `branch` gives an upper bound on log p - log q that always holds, but may be loose
or infinite. `estimate` climbs to a value that the ratio attains. If the two nearly meet, the upper
bound is returned as proved. Otherwise the attained value plus a margin is returned as an estimate.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreject._density.precision import in_user_dtypes
from jaxreject._density.target import Target
from jaxreject._envelopes.bound_search.branch import RatioProof, prove
from jaxreject._envelopes.bound_search.estimate import DRAWS, LogDensities, climb_lanes, estimate
from jaxreject._envelopes.bound_search.space import SearchSpace, first_fault, ravel, unravel
from jaxreject._envelopes.bound_search.support import uncovered_fault, unvisited_fault
from jaxreject._jax.eager.hosting import compiled_or_interpreted
from jaxreject._jax.random import HashKey, RandomWords
from jaxreject._jax.tracing.ahead import cached_by_value
from jaxreject._jax.xla.fences import fenced
from jaxreject._jax.xla.marks import xla_kernel
from jaxreject._proposals.base import Proposal
from jaxreject._status import Cause, Fault

_MOST_PROVED_GAP = 0.01  # how far a proved bound may lie above the highest ratio that was found


@cached_by_value
@compiled_or_interpreted
@jax.default_matmul_precision("highest")
def search_bound(key: Array, target: Target, proposal: Proposal) -> tuple[Array, Array, Fault]:
    """Return log M (infinite on a fault), whether it is proved, and any fault."""
    # Constants folded into the search would round differently from the same values passed in.
    target, proposal = lax.optimization_barrier((target, proposal))
    # The bound has to hold at the points that are drawn, so the search moves among those.
    seen = in_user_dtypes(target)
    proof = target.to_user_dtypes(prove(target, seen, proposal))
    with jax.enable_x64(target.users_x64):
        return _estimate_and_compare(HashKey.from_key(key), seen, proposal, proof)


def _estimate_and_compare(
    source: HashKey, target: Target, proposal: Proposal, proof: RatioProof | None
) -> tuple[Array, Array, Fault]:
    """Run the local search, and choose between its estimate and the proof's upper bound."""

    @xla_kernel
    @jax.jit
    def evaluate(x: Array) -> LogDensities:
        point = unravel(x, target.point)
        return LogDensities(target.log_density(point), proposal._log_prob(point))

    lanes = climb_lanes(target)
    draws = fenced(proposal._draw)(RandomWords(source.fork(0), jnp.arange(DRAWS), 0))
    draws = jax.vmap(ravel)(draws)
    space = SearchSpace.of_draws(target, draws)
    starts = draws[:0] if proof is None else proof.points
    found = estimate(source.fork(1), evaluate, space, draws, starts, lanes)

    peak, height = found.peak, found.at_peak.ratio
    undefined = ~(found.at_draws.log_p < jnp.inf) | jnp.isnan(found.at_draws.log_q)
    fault = first_fault(
        target,
        Fault.when(undefined.any(), Cause.NOT_A_NUMBER, found.points[jnp.argmax(undefined)]),
        *([unvisited_fault(evaluate, space, found, lanes)] if proposal._is_foreign() else []),
        Fault.when(found.rises_outwards, Cause.LIGHT_TAILS, peak, height),
        Fault.when(found.out_of_reach & jnp.isfinite(height), Cause.OUT_OF_REACH, peak, height),
        # Tails that are too light can overflow, which looks like a gap. So they are tested first.
        uncovered_fault(evaluate, space, found, lanes),
        Fault.when(found.rises_to_pole, Cause.POLE, peak, height),
        Fault.when(~jnp.isfinite(height), Cause.NOTHING_FOUND, found.points[0]),
    )
    # A ratio taken at a single point is exact only to its last digits, as are q's constants.
    rounding = 2 * jnp.finfo(draws.dtype).eps * (16 + sum(map(jnp.abs, found.at_peak)))
    upper = jnp.inf if proof is None else jnp.maximum(proof.upper, height) + rounding
    proved = (upper <= height + _MOST_PROVED_GAP) & ~fault.found
    return jnp.where(fault.found, jnp.inf, jnp.where(proved, upper, found.log_bound)), proved, fault
