"""What the envelopes for many dimensions share: the accept test, and a trial run.

Every proposal is tested against the density itself. A trial of about a thousand proposals gives the
acceptance rate, and most of what the verdict needs to know about rounding.
"""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxreject._density.target import Target
from jaxreject._engine.acceptance import accept, log_ratio
from jaxreject._engine.blocks import Block
from jaxreject._engine.outcome import worst_fault
from jaxreject._envelopes.blocks import BlockEnvelope
from jaxreject._envelopes.cells.drawing.attempts import is_rounded
from jaxreject._envelopes.underflow import may_hide_underflow, underflow_share
from jaxreject._envelopes.verdict import LEAST_RATE, Measurement, data_noise, least_noise
from jaxreject._jax.arrays import (
    invalid_points,
    is_float,
    power_of_two_above,
    step_towards,
    tree_where,
)
from jaxreject._jax.pytrees import static
from jaxreject._jax.random import HashKey, RandomWords
from jaxreject._jax.x64.bridge import narrowed, widened
from jaxreject._jax.xla.fences import fenced
from jaxreject._jax.xla.loops import cond, in_every_lane
from jaxreject._status import Cause, Fault, Guarantee

_TRIAL = 1024
_BLOCK_OPERATIONS = 1 << 21
_OPERATIONS_PER_COORDINATE = 512
_NUDGED_POINTS = 64
_COMPARED = 16  # other draws, with which each may be tied
_MOST_ROUNDED_OFF = 0.01  # of the draws


class TrialRun(NamedTuple):
    """Its points have the dtype of the draws."""

    bulk: Array  # the likeliest to be kept
    failure: Fault  # NaN, or draws that round off the support
    violation: Fault  # of the envelope
    noise: Measurement
    on_one_float: Measurement
    underflow: Measurement | None


class JointEnvelope(BlockEnvelope):
    log_mass: Array
    rate: Array
    fault: Fault  # its point has the dtype of the draws
    seen: Array  # each coordinate's least and greatest value in the trial, within the support
    description: str = static()

    guarantee = Guarantee.PROVED  # type: ignore[assignment]

    is_positive: ClassVar[bool] = False  # its target is, throughout the domain

    @abc.abstractmethod
    def draw(self, target: Target, words: RandomWords) -> tuple[Array, Array, Any]:
        """Flat points, the log of their density, and whether the arithmetic may fail at each."""

    @property
    def acceptance_rate(self) -> Array:
        return self.rate

    def describe(self) -> str:
        return self.description

    def default_block_size(self, target: Target, n: int) -> int:
        """Whatever n, so that the first draws do not depend on it."""
        width = max(target.cost, 8 * target.dimension)
        return min(max(power_of_two_above(_BLOCK_OPERATIONS / width), 64), 2048)

    def known_fault(self, target: Target) -> Fault:
        return self.fault

    def operations(self, target: Target) -> int:
        return target.cost + _OPERATIONS_PER_COORDINATE * target.dimension

    def block(self, target: Target, words: RandomWords) -> Block:
        @fenced
        def propose(words: RandomWords) -> tuple[Array, Array]:
            return self._rounded(target, *self._judged(target, words)[:2])

        draws, ratios = propose(words)
        fault = worst_fault(draws, ratios, Cause.OUTSIDE_CELL_BOUNDS)
        return Block(draws, accept(words, ratios), None, None, fault)

    def _judged(self, target: Target, words: RandomWords) -> tuple[Array, Array, Array]:
        """Points, log(target / envelope) and the log-density."""
        points, log_q, may_fail = fenced(self.draw)(target, words)
        points = target.into_domain(points.reshape(-1, *target.point.shape))
        values = target.values(points)
        ratios = log_ratio(values, log_q, self.log_mass)
        return points, jnp.where(may_fail & ~(ratios <= 0), -jnp.inf, ratios), values

    def _rounded(self, target: Target, points: Array, ratios: Array) -> tuple[Array, Array]:
        """The draws, and the ratios with -inf for any that cannot be rounded onto the support."""
        nearest = fenced(target.as_drawn)(points).astype(target.drawn.dtype)
        if not is_rounded(target) or self.is_positive:
            return nearest, ratios

        def is_off(draws: Array) -> Array:
            return (ratios <= 0) & (ratios > -jnp.inf) & ~jnp.isfinite(target.values(draws))

        def inwards() -> tuple[Array, Array]:
            """A coordinate that was rounded away from the values seen takes its other float."""
            exact, (low, high) = widened(nearest), self.seen[:, None]
            down, up = exact > jnp.maximum(high, points), exact < jnp.minimum(low, points)
            other = step_towards(nearest, narrowed(jnp.where(up, jnp.inf, -jnp.inf)))
            draws = tree_where(was_off, jnp.where(down | up, other, nearest), nearest)
            draws = target.with_whole_numbers(draws)
            return draws, jnp.where(is_off(draws), -jnp.inf, ratios)

        was_off = is_off(nearest)
        return cond(in_every_lane(~jnp.any(was_off)), lambda: (nearest, ratios), inwards)

    def tried(self, target: Target) -> tuple[Self, TrialRun]:
        """With its rate estimated."""
        zero = jnp.uint32(0)
        words = RandomWords(HashKey(zero, zero), jnp.arange(_TRIAL), zero)
        points, exact_ratios, values = fenced(self._judged)(target, words)
        best = jnp.argmax(jnp.where(exact_ratios <= 0, exact_ratios, -jnp.inf))
        inside = tree_where(jnp.isfinite(values), points, points[best][None])
        envelope = dataclasses.replace(self, seen=jnp.stack([inside.min(0), inside.max(0)]))
        draws, ratios = envelope._rounded(target, points, exact_ratios)
        weights, unrounded = (jnp.exp(jnp.fmin(x, 0)) * (x <= 0) for x in (ratios, exact_ratios))
        rate, bulk, lost = jnp.mean(weights), draws[best], 1 - weights.sum() / unrounded.sum()
        is_useful = jnp.mean(unrounded) > LEAST_RATE

        heaviest = lax.top_k(weights, _NUDGED_POINTS)[1]
        noise = jnp.fmax(
            least_noise(values[best]), data_noise(target, points[heaviest], weights[heaviest])
        )
        is_off = (lost > _MOST_ROUNDED_OFF) & (jnp.sum(ratios < exact_ratios) > 2)
        worst = worst_fault(draws, ratios, Cause.OUTSIDE_CELL_BOUNDS)
        failure = Fault.first(
            Fault.when(worst.cause == Cause.NOT_A_NUMBER.value, *worst),
            Fault.when(is_useful & is_off, Cause.ROUNDED_OFF_SUPPORT, bulk, lost),
        )
        readings = (
            Measurement(noise, bulk, is_useful),
            Measurement(_heaviest_float(target, draws), bulk, False),
        )
        underflow = None
        if may_hide_underflow(target):
            share, point, _ = underflow_share(target, points, weights)
            underflow = Measurement(share, point.astype(bulk.dtype), is_useful)
        envelope = dataclasses.replace(envelope, rate=rate.astype(jnp.float32))
        return envelope, TrialRun(bulk, failure, worst, *readings, underflow)

    @classmethod
    def untried(cls, target: Target, log_mass: Array, description: str, *fields: Any) -> Self:
        seen, none = invalid_points(target.point, 2), Fault.none(target.drawn)
        return cls(log_mass, jnp.float32(0), none, seen, description, *fields)

    def with_fault(self, fault: Fault) -> Self:
        return dataclasses.replace(
            self, fault=fault, rate=jnp.where(fault.found, jnp.nan, self.rate)
        )


def _heaviest_float(target: Target, draws: Array) -> Any:
    """For a bell, that share is the square root of 2 times how often two draws are equal."""
    if not is_float(draws):
        return 0.0
    draws = target.on_real_axes(draws.reshape(len(draws), -1), jnp.nan)
    ties = sum((draws == jnp.roll(draws, i + 1, 0)).astype(jnp.float32) for i in range(_COMPARED))
    return 2**0.5 * jnp.max(jnp.mean(ties, axis=0)) / _COMPARED
