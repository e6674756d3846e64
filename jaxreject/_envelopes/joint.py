"""What the envelopes for many dimensions share: the accept test, and a trial run.

The envelopes for a sum of terms and for a truncated normal law each give a way to draw a proposal
together with its density. Neither has a squeeze, so every proposal is tested against the target's
density itself. That is done in the working precision, and an accepted point is then rounded to the
dtype of the draws. While the envelope is built, a trial of about a thousand proposals from a fixed
key gives the acceptance rate, and most of what the verdict needs to know about rounding.
"""

import abc
import dataclasses
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxreject._density.target import Target
from jaxreject._engine.acceptance import accept, log_ratio
from jaxreject._engine.blocks import Block
from jaxreject._engine.outcome import worst_fault
from jaxreject._envelopes.blocks import BlockEnvelope
from jaxreject._envelopes.cells.drawing.attempts import has_rounded_draws
from jaxreject._envelopes.underflow import may_hide_underflow, underflow_share
from jaxreject._envelopes.verdict import (
    LEAST_RATE,
    Measurement,
    Measurements,
    WarningFigures,
    data_noise,
    judge,
    least_noise,
)
from jaxreject._jax.arrays import (
    PyTree,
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

_TRIAL_PROPOSALS = 1024
_BLOCK_OPERATIONS = 1 << 21  # About how much work a block of proposals should take.
_OPERATIONS_PER_COORDINATE = 512  # The estimated cost of proposing one coordinate.
_NOISE_POINTS = 64  # The trial's heaviest points, at which rounding in the data is measured.
_TIE_COMPARISONS = 16  # With how many others each of the trial's draws is compared, to count ties.
_STRETCH = 64  # a point is moved outwards by one part in this many, to look for an underflow
_MOST_ROUNDED_OFF = 0.01  # The share of the draws that may be lost by rounding off the support.


class TrialRun(NamedTuple):
    """What the trial run found. Its points have the dtype of the draws."""

    best_point: Array  # The point's shape: the proposal that was likeliest to be accepted.
    failure: Fault  # The density was NaN, or too many draws rounded off the support.
    violation: Fault  # The worst fault of any proposal, such as a density above the envelope.
    noise: Measurement
    on_one_float: Measurement
    underflow: Measurement | None


class JointEnvelope(BlockEnvelope):
    """A proved envelope that is a proposal law times exp(log_mass). A subclass gives `draw`."""

    log_mass: Array  # ()
    rate: Array  # (): the acceptance rate in the trial, or NaN if there is a fault.
    fault: Fault  # Its point has the dtype of the draws.
    trial_range: Array  # (2, *point): the least and greatest of the trial's points in the support.
    description: str = static()

    guarantee = Guarantee.PROVED  # type: ignore[assignment]

    is_positive: ClassVar[bool] = False  # Whether the density is positive throughout the domain.

    @abc.abstractmethod
    def draw(self, target: Target, words: RandomWords) -> tuple[Array, Array, Array | bool]:
        """Return n flat proposals, their log-densities, and where the arithmetic may fail.

        At such a proposal, a density that is NaN or above the envelope is a rejection and not a
        fault.
        """

    @property
    def acceptance_rate(self) -> Array:
        return self.rate

    def describe(self) -> str:
        return self.description

    def default_block_size(self, target: Target, n: int) -> int:
        """Return a size that ignores n, so that the first draws do not depend on it."""
        width = max(target.cost, 8 * target.dimension)
        return min(max(power_of_two_above(_BLOCK_OPERATIONS / width), 64), 2048)

    def known_fault(self, target: Target) -> Fault:
        return self.fault

    def operations(self, target: Target) -> int:
        return target.cost + _OPERATIONS_PER_COORDINATE * target.dimension

    def block(self, target: Target, words: RandomWords) -> Block:
        @fenced
        def propose(words: RandomWords) -> tuple[Array, Array]:
            return self._rounded(target, *self._evaluated(target, words)[:2])

        draws, ratios = propose(words)
        fault = worst_fault(draws, ratios, Cause.OUTSIDE_CELL_BOUNDS)
        return Block(draws, accept(words, ratios), None, None, fault)

    def _evaluated(self, target: Target, words: RandomWords) -> tuple[Array, Array, Array]:
        """Draw proposals, and return them with log(target / envelope) and log(target)."""
        points, log_q, may_fail = fenced(self.draw)(target, words)
        points = target.into_domain(points.reshape(-1, *target.point.shape))
        values = target.values(points)
        ratios = log_ratio(values, log_q, self.log_mass)
        return points, jnp.where(may_fail & ~(ratios <= 0), -jnp.inf, ratios), values

    def _rounded(self, target: Target, points: Array, ratios: Array) -> tuple[Array, Array]:
        """Round the points to the dtype of the draws, keeping them on the support.

        Return the draws, and the ratios with -inf for any that cannot be kept on it.
        """
        nearest = fenced(target.as_drawn)(points).astype(target.drawn.dtype)
        if not has_rounded_draws(target) or self.is_positive:
            return nearest, ratios

        def is_off(draws: Array) -> Array:
            return (ratios <= 0) & (ratios > -jnp.inf) & ~jnp.isfinite(target.values(draws))

        def round_inwards() -> tuple[Array, Array]:
            """Round the other way in each coordinate that rounded out of the trial's range."""
            exact, (low, high) = widened(nearest), self.trial_range[:, None]
            down, up = exact > jnp.maximum(high, points), exact < jnp.minimum(low, points)
            other = step_towards(nearest, narrowed(jnp.where(up, jnp.inf, -jnp.inf)))
            draws = tree_where(was_off, jnp.where(down | up, other, nearest), nearest)
            draws = target.with_whole_numbers(draws)
            return draws, jnp.where(is_off(draws), -jnp.inf, ratios)

        was_off = is_off(nearest)
        return cond(in_every_lane(~jnp.any(was_off)), lambda: (nearest, ratios), round_inwards)

    def after_trial(self, target: Target) -> tuple[Self, TrialRun]:
        """Run the trial. Return the envelope with its rate and range set, and the findings."""
        zero = jnp.uint32(0)
        words = RandomWords(HashKey(zero, zero), jnp.arange(_TRIAL_PROPOSALS), zero)
        points, exact_ratios, values = fenced(self._evaluated)(target, words)
        best = jnp.argmax(jnp.where(exact_ratios <= 0, exact_ratios, -jnp.inf))
        inside = tree_where(jnp.isfinite(values), points, points[best][None])
        envelope = dataclasses.replace(self, trial_range=jnp.stack([inside.min(0), inside.max(0)]))
        draws, ratios = envelope._rounded(target, points, exact_ratios)
        weights, unrounded = (jnp.exp(jnp.fmin(x, 0)) * (x <= 0) for x in (ratios, exact_ratios))
        rate, best_point, lost = jnp.mean(weights), draws[best], 1 - weights.sum() / unrounded.sum()
        is_useful = jnp.mean(unrounded) > LEAST_RATE

        heaviest = lax.top_k(weights, _NOISE_POINTS)[1]
        noise = jnp.fmax(
            least_noise(values[best]), data_noise(target, points[heaviest], weights[heaviest])
        )
        rounding = Measurement(noise, best_point, is_useful)
        is_off = (lost > _MOST_ROUNDED_OFF) & (jnp.sum(ratios < exact_ratios) > 2)
        worst = worst_fault(draws, ratios, Cause.OUTSIDE_CELL_BOUNDS)
        failure = Fault.first(
            Fault.when(worst.cause == Cause.NOT_A_NUMBER.value, *worst),
            Fault.when(is_useful & is_off, Cause.ROUNDED_OFF_SUPPORT, best_point, lost),
        )
        on_one_float = Measurement(_share_on_one_float(target, draws), best_point, False)
        underflow = None
        if may_hide_underflow(target):
            # No trial point lies where a term is flushed within its mode, so also look further out.
            further = points + ((points - points[best][None]) / _STRETCH).astype(points.dtype)
            both = target.into_domain(jnp.concatenate([points, further]))
            share, point, _ = underflow_share(target, both, jnp.tile(weights, 2))
            underflow = Measurement(share, point.astype(best_point.dtype), is_useful)
        envelope = dataclasses.replace(envelope, rate=rate.astype(jnp.float32))
        return envelope, TrialRun(best_point, failure, worst, rounding, on_one_float, underflow)

    @classmethod
    def before_trial(
        cls, target: Target, log_mass: Array, description: str, *fields: PyTree
    ) -> Self:
        """Make an envelope whose trial is yet to run. `fields` are those of the subclass."""
        trial_range, none = invalid_points(target.point, 2), Fault.none(target.drawn)
        return cls(log_mass, jnp.float32(0), none, trial_range, description, *fields)

    def with_verdict(self, target: Target, found: Measurements) -> tuple[Self, WarningFigures]:
        """Judge the measurements. Return the envelope with any fault, and what to warn of."""
        fault, figures = judge(target, found)
        rate = jnp.where(fault.found, jnp.nan, self.rate)
        return dataclasses.replace(self, fault=fault, rate=rate), figures


def _share_on_one_float(target: Target, draws: Array) -> Array | float:
    """Estimate the largest share of the draws that one value of one coordinate takes.

    For a bell-shaped law, that share is sqrt(2) times the chance that two draws are equal.
    """
    if not is_float(draws):
        return 0.0
    draws = target.on_real_axes(draws.reshape(len(draws), -1), jnp.nan)
    ties = sum(
        (draws == jnp.roll(draws, i + 1, 0)).astype(jnp.float32) for i in range(_TIE_COMPARISONS)
    )
    return 2**0.5 * jnp.max(jnp.mean(ties, axis=0)) / _TIE_COMPARISONS
