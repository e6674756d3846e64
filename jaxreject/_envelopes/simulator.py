"""A simulator's own law as the envelope, times a bound on the weight.

A bound that is not given is estimated from a pilot run. That goes on until its weights add up to
many times the largest, which shows that the largest is no fluke.
"""

import math
from typing import Any, ClassVar, NamedTuple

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

_BLOCK_OPERATIONS = 1 << 24
_PILOT_OPERATIONS = 1 << 34
_FEWEST_PILOT_BLOCKS = 4
_PILOT_DRAWS = 64  # that the pilot would itself have kept
_RUNNERS_UP = 4  # the margin is the lead of the largest weight over the next few
_MOST_MARGIN = 0.5


class Simulated(ScaledProposal):
    proposal: Simulator
    rate: Array

    has_density: ClassVar[bool] = False

    @property
    def acceptance_rate(self) -> Array:
        return self.rate

    def default_block_size(self, target: Target, n: int) -> int:
        """A condition is often rare, so even a few draws get a block of some length."""
        return min(max(power_of_two_above(2 * n), 1024), _largest_block(self.proposal, target))

    def operations(self, target: Target) -> int:
        return _operations(self.proposal, target)

    def block(self, target: Target, words: RandomWords) -> Block:
        block = super().block(target, words)
        return block._replace(fault=_as_simulated(block.fault))

    def log_ratio(self, target: Target, point: Any) -> Array:
        return _unless_blank(point, super().log_ratio(target, point))


def _unless_blank(point: PyTree, log_weight: Array) -> Array:
    """NaN marks a failed row, so a point that could be kept must hold none."""
    has_nan = [jnp.isnan(x).any() for x in jax.tree.leaves(point) if is_inexact(x)]
    return jnp.where(
        jnp.any(jnp.array(has_nan, bool)) & (log_weight > -jnp.inf), jnp.nan, log_weight
    )


def _as_simulated(fault: Fault) -> Fault:
    cause = jnp.where(fault.cause == Cause.ABOVE_BOUND.value, Cause.ABOVE_WEIGHT.value, fault.cause)
    is_nan = cause == Cause.NOT_A_NUMBER.value
    return fault._replace(cause=jnp.where(is_nan, Cause.SIMULATED_NAN.value, cause))


def _operations(simulator: Simulator, target: Target) -> int:
    return simulator.function.formula.program.cost + target.cost + 128 * (target.dimension + 2)


def _largest_block(simulator: Simulator, target: Target) -> int:
    return min(
        max(power_of_two_above(_BLOCK_OPERATIONS / _operations(simulator, target)), 32), 1 << 14
    )


def under_bound(simulator: Simulator, log_bound: Any, guarantee: Guarantee) -> Simulated:
    return Simulated(simulator, log_bound, guarantee, jnp.full((), jnp.nan, default_float()))


class _Pilot(NamedTuple):
    blocks: Array
    largest: Array  # log weights, descending
    log_total: Array
    fault: Fault


@compiled
def estimate_bound(simulator: Simulator, target: Target) -> tuple[Array, Array, Fault]:
    """The log of the bound, infinite on a fault, and the rate to expect under it."""
    size = _largest_block(simulator, target)
    most = max(min(MOST_REJECTIONS, _PILOT_OPERATIONS // _operations(simulator, target)) // size, 8)
    source = HashKey(jnp.uint32(0), jnp.uint32(1))  # which no user's key is likely to hash to

    def run_block(pilot: _Pilot) -> _Pilot:
        points = simulator._draw(RandomWords(source, jnp.arange(size), pilot.blocks))
        logs = jax.vmap(lambda x: _unless_blank(x, target.formula(x)))(points)
        fault = worst_fault(points, jnp.where(logs < jnp.inf, 0.0, jnp.nan), Cause.ABOVE_WEIGHT)
        largest = jax.lax.top_k(jnp.append(pilot.largest, logs), _RUNNERS_UP + 1)[0]
        total = jnp.logaddexp(pilot.log_total, jax.nn.logsumexp(logs))
        return _Pilot(pilot.blocks + 1, largest, total, _as_simulated(fault))

    def is_unsure(pilot: _Pilot) -> Array:
        is_enough = pilot.log_total - pilot.largest[0] > math.log(_PILOT_DRAWS)
        is_enough &= pilot.blocks >= _FEWEST_PILOT_BLOCKS
        return ~is_enough & (pilot.blocks < most) & ~pilot.fault.found

    none = jnp.full(_RUNNERS_UP + 1, -jnp.inf, default_float())
    end = while_loop(
        is_unsure, run_block, _Pilot(jnp.int32(0), none, none[0], Fault.none(target.point))
    )
    top, count = end.largest[0], (end.blocks * size).astype(default_float())
    log_bound = top + jnp.minimum(top - end.largest[-1], _MOST_MARGIN) + rounding_allowance(top)
    fault = end.fault.otherwise(
        Fault.when(top == -jnp.inf, Cause.NO_WEIGHT, end.fault.point, count)
    )
    log_bound = jnp.where(fault.found, jnp.inf, log_bound)
    return (
        log_bound,
        jnp.where(fault.found, jnp.nan, jnp.exp(end.log_total - log_bound) / count),
        fault,
    )
