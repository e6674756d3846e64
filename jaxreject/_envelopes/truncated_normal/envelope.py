"""A normal law on a box, by minimax tilting (Botev, 2017, arXiv:1603.04166).

Write the point as mean + L z, with L triangular. Each z in turn is drawn from a unit normal that is
shifted by its *tilt* and truncated to what the box allows. The log of target over proposal is then
a concave function of z, so it lies under its tangent plane. The tilts are chosen to make that plane
level, and its height is the bound: valid wherever it touches, and least where Newton's method ends.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._density.cuts import scalar_reach
from jaxreject._density.target import Target
from jaxreject._envelopes.joint import JointEnvelope
from jaxreject._envelopes.truncated_normal.unit_normal import LOG_ROOT_TAU, Side
from jaxreject._envelopes.verdict import (
    LEAST_RATE,
    Measurement,
    Measurements,
    WarningFigures,
    judge,
)
from jaxreject._jax.arrays import default_float, take, tree_zeros
from jaxreject._jax.random import RandomWords
from jaxreject._jax.xla.compiling import compiled_with_medium_effort
from jaxreject._jax.xla.fences import materialize
from jaxreject._jax.xla.loops import cond, repeat, while_loop
from jaxreject._status import Cause, Fault

_MOST_NEWTON_STEPS = 100
_STEP_LENGTHS = 2.0 ** -np.arange(12)


class TiltedNormal(JointEnvelope):
    """Arrays are in the order of drawing, and in units of each coordinate's conditional spread."""

    origin: Array  # the mean, or a narrow side's lower end, whose digits the mean would swallow
    spread: Array
    mixing: Array  # L, without its diagonal
    low: Array
    high: Array
    width: Array  # which `high - low` may have lost
    tilt: Array
    places: Array  # of each coordinate in that order

    is_positive: ClassVar[bool] = True

    def draw(self, target: Target, words: RandomWords) -> tuple[Array, Array, Any]:
        uniforms = materialize(words.spread(target.dimension).uniform())

        def draw_one(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            zs, points, log_q = carry
            before = _times(self.mixing[i], zs)
            shift = materialize(before + self.tilt[i])
            side = Side(self.low[i], self.high[i], self.width[i]).moved(shift)

            def by_inversion() -> tuple[Array, Array, Array]:
                offset, log_share = side.draw(uniforms[i])
                return offset, shift + offset, log_share

            def across() -> tuple[Array, Array, Array]:
                step, log_share = side.draw_across(uniforms[i])
                return side.low + step, step, log_share

            offset, point, log_share = cond(side.is_narrow, across, by_inversion)
            return (
                lax.dynamic_update_index_in_dim(zs, offset + self.tilt[i], i, 0),
                lax.dynamic_update_index_in_dim(points, point, i, 0),
                log_q - offset * offset / 2 - log_share,
            )

        zeros = jnp.zeros_like(uniforms)
        _, points, log_q = repeat(target.dimension, draw_one, (zeros, zeros, zeros[0]))
        points = self.origin[:, None] + self.spread[:, None] * points
        return points[self.places].T, log_q - jnp.sum(jnp.log(self.spread) + LOG_ROOT_TAU), False


def _times(a: Array, b: Any) -> Array:
    return jnp.matmul(a, b, precision="highest")


@compiled_with_medium_effort
def tilt_normal(target: Target) -> tuple[TiltedNormal, WarningFigures]:
    """For a log-density that is known to be a quadratic."""
    target, size = lax.optimization_barrier(target), target.dimension
    assert target.domain is not None
    low, high = (end.ravel() for end in target.domain)
    mean, covariance, peak, condition = _read_quadratic(target, low, high)
    sides = Side(low - mean, high - mean, high - low)
    order, factor = _ordered_factor(covariance, sides)
    spread = jnp.diagonal(factor)
    mixing = jnp.tril(factor / spread[:, None], -1)
    sides = take(sides, order).over(spread)
    tilt, bound = _minimax(mixing, sides)
    # JAX's log_ndtr is good to about 1e-11, and inverting the matrix loses digits with its
    # condition.
    error = 8 * float(np.finfo(bound.dtype).eps) * condition + 1e-10
    log_mass = peak + jnp.sum(jnp.log(spread) + LOG_ROOT_TAU) + bound + error * (size + abs(bound))
    origin = jnp.where(sides.is_narrow, low[order], mean[order])
    fields = origin, spread, mixing, *sides, tilt, jnp.argsort(order).astype(jnp.int32)
    envelope = TiltedNormal.untried(target, log_mass, "a normal law on a box", *fields)
    envelope, trial = envelope.tried(target)
    # Autodiff read the quadratic, and a custom rule could mislead it. Two polynomials that agree at
    # a point in general position are the same.
    z = np.random.default_rng(0).standard_normal(size).astype(peak.dtype)
    value = target.formula((mean + _times(factor, z)[envelope.places]).reshape(target.point.shape))
    slack = (size + abs(peak)) * (8 * error + float(np.finfo(peak.dtype).eps) ** 0.5)
    is_normal = jnp.isfinite(log_mass) & (abs(value - peak + z @ z / 2) <= slack)
    centre = tree_zeros(target.drawn)
    is_nan = jnp.isnan(target.formula(target.into_domain(tree_zeros(target.point))))
    found = Measurements(
        failure=Fault.first(
            target.domain_fault()._replace(point=centre),
            Fault.when(is_nan, Cause.NOT_A_NUMBER, target.into_domain(centre)),
            Fault.when(~is_normal, Cause.NOT_DEFINITE, centre),
            trial.failure,
        ),
        looseness=trial.violation.otherwise(
            Fault.when(~(envelope.rate > LEAST_RATE), Cause.LOOSE_TILT, trial.bulk, envelope.rate)
        ),
        beyond_reach=_beyond_reach(target, envelope.seen),
        beyond_edges=None,
        at_poles=None,
        lost_at_poles=None,
        noise=trial.noise,
        on_one_float=trial.on_one_float,
    )
    fault, doubts = judge(target, found)
    return envelope.with_fault(fault), doubts


def _beyond_reach(target: Target, seen: Array) -> Measurement:
    """A log-concave tail falls at least as an exponential does: by e^-7 across the values seen."""
    assert target.domain is not None
    reach, (low, high) = scalar_reach(target.drawn.dtype), seen
    rooms = jnp.where(
        abs(jnp.stack(target.domain)) > reach, reach - jnp.stack([-low, high]), jnp.inf
    )
    share = jnp.max(
        jnp.exp(-7 * (1 + rooms / (high - low)[None])), initial=0, where=rooms < jnp.inf
    )
    furthest = jnp.clip(jnp.where(high > -low, high, low), -reach, reach)
    return Measurement(jnp.nan_to_num(share, nan=1), furthest.astype(target.drawn.dtype))


def _read_quadratic(target: Target, low: Array, high: Array) -> tuple[Array, Array, Array, Array]:
    """Its mean, covariance and peak, and the condition of its matrix whatever the units."""

    def formula(point: Array) -> Array:
        return target.formula(point.reshape(target.point.shape))

    point = jnp.clip(jnp.zeros_like(low), low, high)
    precision = -jax.hessian(formula)(point + np.linspace(1, 2, len(low), dtype=low.dtype))
    root = jnp.linalg.cholesky(precision)
    covariance = jax.scipy.linalg.cho_solve((root, True), jnp.eye(len(low), dtype=low.dtype))
    for _ in range(2):  # again from nearer, where less cancels
        value, slope = jax.value_and_grad(formula)(point)
        step = _times(covariance, jnp.nan_to_num(slope))
        mean, peak = point + step, value + _times(jnp.nan_to_num(slope), step) / 2
        point = jnp.clip(mean, low, high)
    return mean, covariance, peak, jnp.sum(jnp.diagonal(precision) * jnp.diagonal(covariance))


def _ordered_factor(covariance: Array, sides: Side) -> tuple[Array, Array]:
    """A Cholesky factor that takes next the coordinate most constrained by the means so far."""

    def pivot(i: Array, carry: Any) -> Any:
        order, columns, variances, shifts, is_taken = carry
        spreads = jnp.sqrt(variances)
        log_share, means, _ = sides.moved(shifts).over(spreads).moments()
        rounded = jnp.nan_to_num(log_share.astype(jnp.float32))  # so that ties stay ties
        best = jnp.argmin(jnp.where(is_taken, jnp.inf, rounded)).astype(jnp.int32)
        column = (covariance[best] - _times(columns[:, best], columns)) / spreads[best]
        column = jnp.where(is_taken, 0, column)
        moved = variances - column**2, shifts + column * means[best], is_taken.at[best].set(True)
        return order.at[i].set(best), columns.at[i].set(column), *moved

    order, zeros = jnp.zeros(len(sides.low), jnp.int32), jnp.zeros_like(covariance)
    start = (order, zeros, jnp.diagonal(covariance), zeros[0], order > 0)
    order, columns, *_ = repeat(len(sides.low), pivot, start)
    return order, columns.T[order]


def _minimax(mixing: Array, sides: Side) -> tuple[Array, Array]:
    """The tilts, and the height of the level plane. `shifts` say where it touches."""
    identity = jnp.eye(len(sides.low), dtype=default_float())
    coupling = _times(mixing + identity, (mixing + identity).T) - identity

    def height(shifts: Array) -> Array:
        log_share, means, _ = sides.moved(shifts).moments()
        tilt = _times(means, mixing)
        return jnp.sum(tilt * tilt / 2 + log_share + means * (tilt - shifts))

    def improve(carry: Any) -> Any:
        steps, _, shifts, best = carry
        _, means, firmness = sides.moved(shifts).moments()
        step = jnp.linalg.solve(
            coupling * firmness[None] + identity, _times(coupling, means) - shifts
        )
        tries = shifts[None] + _STEP_LENGTHS.astype(step.dtype)[:, None] * step[None]
        heights = jnp.fmin(jax.vmap(height)(tries), jnp.inf)
        gain = best - jnp.min(heights)
        shifts = jnp.where(gain > 0, tries[jnp.argmin(heights)], shifts)
        return steps + 1, gain > 1e-9, shifts, jnp.fmin(best, jnp.min(heights))

    zeros = jnp.zeros_like(sides.low)
    start = (jnp.int32(0), jnp.array(True), zeros, height(zeros))
    *_, shifts, best = while_loop(lambda c: c[1] & (c[0] < _MOST_NEWTON_STEPS), improve, start)
    return _times(sides.moved(shifts).moments()[1], mixing), best
