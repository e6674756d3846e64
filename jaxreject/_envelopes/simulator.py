"""The envelope of `from_simulator`: the simulator's own law, times a bound on the weight.

The target is that law times a weight w. The law cancels in the accept test, so it needs no density:
a simulated point is kept with probability w / M.

If M is not given, a pilot run estimates it. The pilot goes on until its weights add up to many
times the largest, which shows that the largest is no outlier. M is the largest weight plus a
margin, which is the lead of that weight over the next few.
"""

import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreject._density.target import Target
from jaxreject._engine.acceptance import rounding_allowance
from jaxreject._engine.blocks import MOST_REJECTIONS, Block
from jaxreject._engine.outcome import worst_fault
from jaxreject._envelopes.proposal import ScaledProposal
from jaxreject._jax.arrays import PyTree, default_float, is_inexact, power_of_two_above
from jaxreject._jax.random import HashKey, RandomWords
from jaxreject._jax.xla.compiling import compiled
from jaxreject._jax.xla.loops import while_loop
from jaxreject._proposals.simulator import Simulator
from jaxreject._status import Cause, Fault, Guarantee

_BLOCK_OPERATIONS = 1 << 24  # roughly the most work in one block
_PILOT_OPERATIONS = 1 << 34  # roughly the most work in the pilot run
_FEWEST_PILOT_BLOCKS = 4
_PILOT_ACCEPTED = 64  # the pilot ends once it would itself have accepted this many points
_RUNNERS_UP = 4  # the margin is the lead of the largest log weight over this many others
_MOST_MARGIN = 0.5  # in log weight


class Simulated(ScaledProposal):
    """The envelope for a simulator. The target's formula is the log weight alone."""

    proposal: Simulator
    rate: Array  # (): the acceptance rate that the pilot run predicts, or NaN if there was none

    has_density: ClassVar[bool] = False

    @property
    def acceptance_rate(self) -> Array:
        return self.rate

    def default_block_size(self, target: Target, n: int) -> int:
        """Use a long block even for a few draws, since a condition is often rarely met."""
        return min(max(power_of_two_above(2 * n), 1024), _largest_block(self.proposal, target))

    def operations(self, target: Target) -> int:
        return _operations(self.proposal, target)

    def block(self, target: Target, words: RandomWords) -> Block:
        block = super().block(target, words)
        return block._replace(fault=_as_simulated(block.fault))

    def log_ratio(self, target: Target, point: PyTree) -> Array:
        return _nan_if_point_is_nan(point, super().log_ratio(target, point))


def _nan_if_point_is_nan(point: PyTree, log_weight: Array) -> Array:
    """Return the log weight, or NaN if the point holds a NaN and could be accepted.

    NaN marks a failed row, so no draw may hold one.
    """
    has_nan = [jnp.isnan(x).any() for x in jax.tree.leaves(point) if is_inexact(x)]
    is_invalid = jnp.any(jnp.array(has_nan, bool)) & (log_weight > -jnp.inf)
    return jnp.where(is_invalid, jnp.nan, log_weight)


def _as_simulated(fault: Fault) -> Fault:
    """Replace a fault's cause by the one whose message speaks of a simulator and its weight."""
    cause = jnp.where(fault.cause == Cause.ABOVE_BOUND.value, Cause.ABOVE_WEIGHT.value, fault.cause)
    is_nan = cause == Cause.NOT_A_NUMBER.value
    return fault._replace(cause=jnp.where(is_nan, Cause.SIMULATED_NAN.value, cause))


def _operations(simulator: Simulator, target: Target) -> int:
    """Return roughly the scalar operations that it takes to simulate and weigh one point."""
    return simulator.function.formula.program.cost + target.cost + 128 * (target.dimension + 2)


def _largest_block(simulator: Simulator, target: Target) -> int:
    affordable = power_of_two_above(_BLOCK_OPERATIONS / _operations(simulator, target))
    return min(max(affordable, 32), 1 << 14)


def under_bound(simulator: Simulator, log_bound: Array, guarantee: Guarantee) -> Simulated:
    """Return the envelope for a bound that is already known, and so has no estimated rate."""
    return Simulated(simulator, log_bound, guarantee, jnp.full((), jnp.nan, default_float()))


class _Pilot(NamedTuple):
    """What the pilot run has seen so far."""

    blocks: Array  # (): how many it has run
    largest: Array  # (_RUNNERS_UP + 1,): the largest log weights, descending
    log_total: Array  # (): the log of the sum of all weights
    fault: Fault


@compiled
def estimate_bound(simulator: Simulator, target: Target) -> tuple[Array, Array, Fault]:
    """Run the pilot. Return log M (infinite on a fault), the acceptance rate, and any fault."""
    size = _largest_block(simulator, target)
    most = max(min(MOST_REJECTIONS, _PILOT_OPERATIONS // _operations(simulator, target)) // size, 8)
    source = HashKey(jnp.uint32(0), jnp.uint32(1))  # which no user's key is likely to hash to

    def run_block(pilot: _Pilot) -> _Pilot:
        points = simulator._draw(RandomWords(source, jnp.arange(size), pilot.blocks))
        logs = jax.vmap(lambda x: _nan_if_point_is_nan(x, target.formula(x)))(points)
        fault = worst_fault(points, jnp.where(logs < jnp.inf, 0.0, jnp.nan), Cause.ABOVE_WEIGHT)
        largest = jax.lax.top_k(jnp.append(pilot.largest, logs), _RUNNERS_UP + 1)[0]
        total = jnp.logaddexp(pilot.log_total, jax.nn.logsumexp(logs))
        return _Pilot(pilot.blocks + 1, largest, total, _as_simulated(fault))

    def is_unsure(pilot: _Pilot) -> Array:
        is_enough = pilot.log_total - pilot.largest[0] > math.log(_PILOT_ACCEPTED)
        is_enough &= pilot.blocks >= _FEWEST_PILOT_BLOCKS
        return ~is_enough & (pilot.blocks < most) & ~pilot.fault.found

    none = jnp.full(_RUNNERS_UP + 1, -jnp.inf, default_float())
    start = _Pilot(jnp.int32(0), none, none[0], Fault.none(target.point))
    end = while_loop(is_unsure, run_block, start)
    top, count = end.largest[0], (end.blocks * size).astype(default_float())
    log_bound = top + jnp.minimum(top - end.largest[-1], _MOST_MARGIN) + rounding_allowance(top)
    no_weight = Fault.when(top == -jnp.inf, Cause.NO_WEIGHT, end.fault.point, count)
    fault = end.fault.otherwise(no_weight)
    log_bound = jnp.where(fault.found, jnp.inf, log_bound)
    rate = jnp.where(fault.found, jnp.nan, jnp.exp(end.log_total - log_bound) / count)
    return log_bound, rate, fault
