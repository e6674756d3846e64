"""A normal law on a box, by minimax tilting (Botev, 2017, arXiv:1603.04166).

Write the point as mean + L z, with L the Cholesky factor of the covariance. Each z in turn is drawn
from a standard normal that is shifted by its *tilt* and truncated to what the box allows, given the
earlier ones. The log of target over proposal is then a concave function of z, so it lies under any
of its tangent planes. For a given point of contact, the tilts are chosen to make that plane level,
and its height is then an upper bound. So the bound is valid wherever the search for that point
stops, and Newton's method only serves to make it least.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._density.splits import scalar_reach
from jaxreject._density.target import Target
from jaxreject._envelopes.joint import JointEnvelope
from jaxreject._envelopes.truncated_normal.unit_normal import LOG_SQRT_2PI, BoxSide
from jaxreject._envelopes.verdict import LEAST_RATE, Measurement, Measurements, WarningFigures
from jaxreject._jax.arrays import PyTree, default_float, take, tree_zeros
from jaxreject._jax.random import RandomWords
from jaxreject._jax.xla.compiling import compiled_with_medium_effort
from jaxreject._jax.xla.fences import materialize
from jaxreject._jax.xla.loops import cond, repeat, while_loop
from jaxreject._status import Cause, Fault

_MOST_NEWTON_STEPS = 100
_STEP_LENGTHS = 2.0 ** -np.arange(12)  # The fractions of a Newton step that are tried.


class TiltedNormal(JointEnvelope):
    """The envelope of a normal law on a box. Its arrays are in the order of drawing."""

    origin: Array  # (d,): the mean, or a narrow side's lower end, whose digits the mean would lose.
    spread: Array  # (d,): the diagonal of L, which is each conditional standard deviation.
    mixing: Array  # (d, d): L with each row divided by its spread, and a zero diagonal.
    sides: BoxSide  # (d,) each: the box, less the mean and divided by the spread.
    tilt: Array  # (d,)
    positions: Array  # (d,): where each of the user's coordinates comes in the order of drawing.

    is_positive: ClassVar[bool] = True

    def draw(self, target: Target, words: RandomWords) -> tuple[Array, Array, bool]:
        uniforms = materialize(words.for_parts(target.dimension).uniform())

        def draw_one(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            zs, points, log_q = carry
            before = _matmul(self.mixing[i], zs)
            shift = materialize(before + self.tilt[i])
            side = BoxSide(*(each[i] for each in self.sides)).minus(shift)

            def by_inversion() -> tuple[Array, Array, Array]:
                offset, log_side = side.draw(uniforms[i])
                return offset, shift + offset, log_side

            def narrowly() -> tuple[Array, Array, Array]:
                step, log_side = side.draw_narrow(uniforms[i])
                return side.low + step, step, log_side

            offset, point, log_side = cond(side.is_narrow, narrowly, by_inversion)
            return (
                lax.dynamic_update_index_in_dim(zs, offset + self.tilt[i], i, 0),
                lax.dynamic_update_index_in_dim(points, point, i, 0),
                log_q - offset * offset / 2 - log_side,
            )

        zeros = jnp.zeros_like(uniforms)
        _, points, log_q = repeat(target.dimension, draw_one, (zeros, zeros, zeros[0]))
        points = self.origin[:, None] + self.spread[:, None] * points
        return points[self.positions].T, log_q - jnp.sum(jnp.log(self.spread) + LOG_SQRT_2PI), False


def _matmul(a: Array, b: Array | np.ndarray) -> Array:
    return jnp.matmul(a, b, precision="highest")


@compiled_with_medium_effort
def build_truncated_normal(target: Target) -> tuple[TiltedNormal, WarningFigures]:
    """Build and judge the envelope, for a log-density that is known to be a quadratic."""
    target, size = lax.optimization_barrier(target), target.dimension
    assert target.domain is not None
    low, high = (end.ravel() for end in target.domain)
    mean, covariance, peak, condition = _read_quadratic(target, low, high)
    sides = BoxSide(low - mean, high - mean, high - low)
    order, factor = _ordered_factor(covariance, sides)
    spread = jnp.diagonal(factor)
    mixing = jnp.tril(factor / spread[:, None], -1)
    sides = take(sides, order).divided_by(spread)
    tilt, bound = _minimax(mixing, sides)
    # JAX's log_ndtr is good to about 1e-11, and an ill-conditioned inverse loses digits.
    error = 8 * float(np.finfo(bound.dtype).eps) * condition + 1e-10
    log_mass = peak + jnp.sum(jnp.log(spread) + LOG_SQRT_2PI) + bound + error * (size + abs(bound))
    origin = jnp.where(sides.is_narrow, low[order], mean[order])
    fields = origin, spread, mixing, sides, tilt, jnp.argsort(order).astype(jnp.int32)
    envelope = TiltedNormal.before_trial(target, log_mass, "a normal law on a box", *fields)
    envelope, trial = envelope.after_trial(target)
    # Autodiff read the quadratic, and a custom rule could mislead it. Two polynomials that agree at
    # a point in general position are the same.
    z = np.random.default_rng(0).standard_normal(size).astype(peak.dtype)
    probe = mean + _matmul(factor, z)[envelope.positions]
    value = target.formula(probe.reshape(target.point.shape))
    slack = (size + abs(peak)) * (8 * error + float(np.finfo(peak.dtype).eps) ** 0.5)
    is_normal = jnp.isfinite(log_mass) & (abs(value - peak + z @ z / 2) <= slack)
    centre, rate = tree_zeros(target.drawn), envelope.rate
    is_nan = jnp.isnan(target.formula(target.into_domain(tree_zeros(target.point))))
    found = Measurements(
        failure=Fault.first(
            target.domain_fault()._replace(point=centre),
            Fault.when(is_nan, Cause.NOT_A_NUMBER, target.into_domain(centre)),
            Fault.when(~is_normal, Cause.NOT_DEFINITE, centre),
            trial.failure,
        ),
        looseness=trial.violation.otherwise(
            Fault.when(~(rate > LEAST_RATE), Cause.LOOSE_TILT, trial.best_point, rate)
        ),
        beyond_reach=_beyond_reach(target, envelope.trial_range),
        beyond_edges=None,
        at_poles=None,
        lost_at_poles=None,
        noise=trial.noise,
        on_one_float=trial.on_one_float,
    )
    return envelope.with_verdict(target, found)


def _beyond_reach(target: Target, trial_range: Array) -> Measurement:
    """Estimate the share of the mass beyond the reach, from the range of the trial.

    A log-concave tail falls at least as fast as an exponential: by e^-7 across that range.
    """
    assert target.domain is not None
    reach, (low, high) = scalar_reach(target.drawn.dtype), trial_range
    is_open = abs(jnp.stack(target.domain)) > reach
    rooms = jnp.where(is_open, reach - jnp.stack([-low, high]), jnp.inf)
    shares = jnp.exp(-7 * (1 + rooms / (high - low)[None]))
    share = jnp.max(shares, initial=0, where=rooms < jnp.inf)
    furthest = jnp.clip(jnp.where(high > -low, high, low), -reach, reach)
    return Measurement(jnp.nan_to_num(share, nan=1), furthest.astype(target.drawn.dtype))


def _read_quadratic(target: Target, low: Array, high: Array) -> tuple[Array, Array, Array, Array]:
    """Find the normal law's mean, covariance and peak log-density, by autodiff.

    The fourth result measures how ill-conditioned its matrix is, whatever the coordinates' units.
    """

    def formula(point: Array) -> Array:
        return target.formula(point.reshape(target.point.shape))

    point = jnp.clip(jnp.zeros_like(low), low, high)
    precision = -jax.hessian(formula)(point + np.linspace(1, 2, len(low), dtype=low.dtype))
    root = jnp.linalg.cholesky(precision)
    covariance = jax.scipy.linalg.cho_solve((root, True), jnp.eye(len(low), dtype=low.dtype))
    for _ in range(2):  # The second step starts nearer the mean, where less cancels.
        value, slope = jax.value_and_grad(formula)(point)
        step = _matmul(covariance, jnp.nan_to_num(slope))
        mean, peak = point + step, value + _matmul(jnp.nan_to_num(slope), step) / 2
        point = jnp.clip(mean, low, high)
    return mean, covariance, peak, jnp.sum(jnp.diagonal(precision) * jnp.diagonal(covariance))


def _ordered_factor(covariance: Array, sides: BoxSide) -> tuple[Array, Array]:
    """Return an order in which to draw the coordinates, and the Cholesky factor in that order.

    Next comes the coordinate whose side has the least probability, given that the earlier ones are
    at their truncated means.
    """

    def pivot(i: Array, carry: PyTree) -> PyTree:
        order, columns, variances, shifts, is_taken = carry
        spreads = jnp.sqrt(variances)
        log_side, means, _ = sides.minus(shifts).divided_by(spreads).moments()
        rounded = jnp.nan_to_num(log_side.astype(jnp.float32))  # So that ties stay ties.
        best = jnp.argmin(jnp.where(is_taken, jnp.inf, rounded)).astype(jnp.int32)
        column = (covariance[best] - _matmul(columns[:, best], columns)) / spreads[best]
        column = jnp.where(is_taken, 0, column)
        rest = variances - column**2, shifts + column * means[best], is_taken.at[best].set(True)
        return order.at[i].set(best), columns.at[i].set(column), *rest

    order, zeros = jnp.zeros(len(sides.low), jnp.int32), jnp.zeros_like(covariance)
    start = (order, zeros, jnp.diagonal(covariance), zeros[0], order > 0)
    order, columns, *_ = repeat(len(sides.low), pivot, start)
    return order, columns.T[order]


def _minimax(mixing: Array, sides: BoxSide) -> tuple[Array, Array]:
    """Return the tilts and the upper bound, which Newton's method minimises.

    Its unknowns, `shifts`, are the means of the coordinates' proposals at the point of contact.
    """
    identity = jnp.eye(len(sides.low), dtype=default_float())
    coupling = _matmul(mixing + identity, (mixing + identity).T) - identity

    def height(shifts: Array) -> Array:
        log_side, means, _ = sides.minus(shifts).moments()
        tilt = _matmul(means, mixing)
        return jnp.sum(tilt * tilt / 2 + log_side + means * (tilt - shifts))

    def improve(carry: PyTree) -> PyTree:
        steps, _, shifts, best = carry
        _, means, variance_lost = sides.minus(shifts).moments()
        jacobian = coupling * variance_lost[None] + identity
        step = jnp.linalg.solve(jacobian, _matmul(coupling, means) - shifts)
        tries = shifts[None] + _STEP_LENGTHS.astype(step.dtype)[:, None] * step[None]
        heights = jnp.fmin(jax.vmap(height)(tries), jnp.inf)
        gain = best - jnp.min(heights)
        shifts = jnp.where(gain > 0, tries[jnp.argmin(heights)], shifts)
        return steps + 1, gain > 1e-9, shifts, jnp.fmin(best, jnp.min(heights))

    zeros = jnp.zeros_like(sides.low)
    start = (jnp.int32(0), jnp.array(True), zeros, height(zeros))
    *_, shifts, best = while_loop(lambda c: c[1] & (c[0] < _MOST_NEWTON_STEPS), improve, start)
    return _matmul(sides.minus(shifts).moments()[1], mixing), best
