"""A normal law on a box, by minimax tilting (Botev, 2017, arXiv:1603.04166).

Write the point as mean + L z, with L triangular. Each z in turn is drawn from a unit normal that is
shifted by its *tilt* and truncated to what the box allows. The log of target over proposal is then
a concave function of z, so it lies under its tangent plane. The tilts are chosen to make that plane
level, and its height is the bound: valid wherever it touches, and least where Newton's method ends.
"""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr, ndtri

from jaxreject._density.target import Target
from jaxreject._engine.acceptance import LEAST_RATE
from jaxreject._envelopes.joint.base import JointEnvelope
from jaxreject._jax.arrays import default_float, tree_zeros
from jaxreject._jax.compiling import compiled_plainly
from jaxreject._jax.fences import fenced, materialize
from jaxreject._jax.loops import cond, in_every_lane, repeat, while_loop
from jaxreject._jax.words import Words
from jaxreject._status import Cause, Fault

_LOG_ROOT_TAU = 0.5 * math.log(2 * math.pi)
_DEEPEST = -8.0  # beyond which the shares would leave float32's range
_MOST_NEWTON_STEPS = 100
_STEP_LENGTHS = 2.0 ** -np.arange(12)


class TiltedNormal(JointEnvelope):
    """Arrays are in the order of drawing, and in units of each coordinate's conditional spread."""

    mean: Array
    spread: Array
    mixing: Array  # L, without its diagonal
    low: Array
    high: Array
    tilt: Array
    places: Array  # of each coordinate in that order

    is_positive: ClassVar[bool] = True

    def draw(self, target: Target, words: Words) -> tuple[Array, Array, Any]:
        uniforms = materialize(words.spread(target.dimension).uniform())

        def draw_one(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            zs, points, log_q = carry
            before = _times(self.mixing[i], zs)
            shift = materialize(before + self.tilt[i])
            offset, log_share = _truncated(self.low[i] - shift, self.high[i] - shift, uniforms[i])
            return (
                lax.dynamic_update_index_in_dim(zs, offset + self.tilt[i], i, 0),
                lax.dynamic_update_index_in_dim(points, shift + offset, i, 0),
                log_q - offset * offset / 2 - log_share,
            )

        zeros = jnp.zeros_like(uniforms)
        _, points, log_q = repeat(target.dimension, draw_one, (zeros, zeros, zeros[0]))
        points = self.mean[:, None] + self.spread[:, None] * points
        return points[self.places].T, log_q - jnp.sum(jnp.log(self.spread) + _LOG_ROOT_TAU), False


def _times(a: Array, b: Any) -> Array:
    return jnp.matmul(a, b, precision="highest")


def _mirrored(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """So that it leans below zero, where the distribution function keeps its digits."""
    flips = low > -high
    return jnp.where(flips, -high, low), jnp.where(flips, -low, high), jnp.where(flips, -1, 1)


def _log_share(low: Array, high: Array) -> Array:
    low, high, _ = _mirrored(low, high)
    top = log_ndtr(high)
    return top + jnp.log(-jnp.expm1(log_ndtr(low) - top))


def _moments(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """Of a truncated unit normal: its log share, its mean, and one less its variance."""
    log_share = _log_share(low, high)
    first, last = (jnp.exp(-end * end / 2 - _LOG_ROOT_TAU - log_share) for end in (low, high))
    edges = jnp.where(last > 0, high * last, 0) - jnp.where(first > 0, low * first, 0)
    return log_share, first - last, jnp.clip((first - last) ** 2 + edges, 0, 1)


def _below(z: Array) -> Array:
    return lax.erfc(-z * math.sqrt(0.5)) / 2


def _quantile(share: Array) -> Array:
    """`ndtri`, whose logarithms vectorise only in float32. One step of Halley's gives the rest."""
    tail = jnp.maximum(jnp.minimum(share, 1 - share), np.finfo(np.float32).tiny.item())
    z = materialize(ndtri(tail.astype(jnp.float32))).astype(share.dtype)
    step = (_below(z) - tail) * jnp.exp(z * z / 2 + _LOG_ROOT_TAU)
    return jnp.where(share < 0.5, 1, -1) * (z - step / (1 + z * step / 2))


@fenced
def _truncated(low: Array, high: Array, uniform: Array) -> tuple[Array, Array]:
    """A unit normal between these ends, by inversion, and the log of their share."""
    low, high, sign = _mirrored(low, high)

    def plainly() -> tuple[Array, Array]:
        below, top = materialize([_below(low), _below(high)])
        return _quantile(below + uniform * (top - below)), jnp.log(top - below)

    def in_logs() -> tuple[Array, Array]:
        log_share = _log_share(low, high)
        wanted = jnp.logaddexp(log_ndtr(low), jnp.log(uniform) + log_share)

        def improve(_: Array, z: Array) -> Array:
            found = log_ndtr(z)
            return z + (wanted - found) * jnp.exp(found + z * z / 2 + _LOG_ROOT_TAU)

        far = repeat(5, improve, -jnp.sqrt(-2 * wanted)), log_share
        return jax.tree.map(lambda a, b: jnp.where(high > _DEEPEST, a, b), plainly(), far)

    z, log_share = cond(in_every_lane(jnp.all(high > _DEEPEST)), plainly, in_logs)
    return sign * jnp.clip(z, low, high), log_share


@compiled_plainly
def tilt_normal(target: Target) -> TiltedNormal:
    """For a log-density that is known to be a quadratic."""
    target, size = lax.optimization_barrier(target), target.dimension
    assert target.domain is not None
    low, high = (end.ravel() for end in target.domain)
    mean, covariance, peak, condition = _read_quadratic(target, low, high)
    order, factor = _ordered_factor(covariance, low - mean, high - mean)
    spread = jnp.diagonal(factor)
    mixing = jnp.tril(factor / spread[:, None], -1)
    low, high = ((end - mean)[order] / spread for end in (low, high))
    tilt, bound = _minimax(mixing, low, high)
    # JAX's log_ndtr is good to about 1e-11, and inverting the matrix loses digits with its
    # condition.
    error = 8 * float(np.finfo(bound.dtype).eps) * condition + 1e-10
    log_mass = peak + jnp.sum(jnp.log(spread) + _LOG_ROOT_TAU) + bound + error * (size + abs(bound))
    none = Fault.none(target.drawn)
    fields = mean[order], spread, mixing, low, high, tilt, jnp.argsort(order).astype(jnp.int32)
    envelope = TiltedNormal(log_mass, jnp.float32(0), none, "a normal law on a box", *fields)
    envelope, point, found = envelope.tried(target)
    # Autodiff read the quadratic, and a custom rule could mislead it. Two polynomials that agree at
    # a point in general position are the same.
    z = np.random.default_rng(0).standard_normal(size).astype(peak.dtype)
    value = target.formula((mean + _times(factor, z)[envelope.places]).reshape(target.point.shape))
    slack = (size + abs(peak)) * (8 * error + float(np.finfo(peak.dtype).eps) ** 0.5)
    is_normal = jnp.isfinite(log_mass) & (abs(value - peak + z @ z / 2) <= slack)
    centre = tree_zeros(target.drawn)
    is_nan = jnp.isnan(target.formula(target.into_domain(tree_zeros(target.point))))
    return envelope.with_fault(
        Fault.first(
            target.domain_fault()._replace(point=centre),
            Fault.when(is_nan, Cause.NOT_A_NUMBER, target.into_domain(centre)),
            Fault.when(~is_normal, Cause.NOT_DEFINITE, centre),
            found,
            Fault.when(~(envelope.rate > LEAST_RATE), Cause.LOOSE_TILT, point, envelope.rate),
        )
    )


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


def _ordered_factor(covariance: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """A Cholesky factor that takes next the coordinate most constrained by the means so far."""

    def pivot(i: Array, carry: Any) -> Any:
        order, columns, variances, shifts, is_taken = carry
        spreads = jnp.sqrt(variances)
        log_share, means, _ = _moments((low - shifts) / spreads, (high - shifts) / spreads)
        rounded = jnp.nan_to_num(log_share.astype(jnp.float32))  # so that ties stay ties
        best = jnp.argmin(jnp.where(is_taken, jnp.inf, rounded)).astype(jnp.int32)
        column = (covariance[best] - _times(columns[:, best], columns)) / spreads[best]
        column = jnp.where(is_taken, 0, column)
        moved = variances - column**2, shifts + column * means[best], is_taken.at[best].set(True)
        return order.at[i].set(best), columns.at[i].set(column), *moved

    order, zeros = jnp.zeros(len(low), jnp.int32), jnp.zeros_like(covariance)
    start = (order, zeros, jnp.diagonal(covariance), zeros[0], order > 0)
    order, columns, *_ = repeat(len(low), pivot, start)
    return order, columns.T[order]


def _minimax(mixing: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The tilts, and the height of the level plane. `shifts` say where it touches."""
    identity = jnp.eye(len(low), dtype=default_float())
    coupling = _times(mixing + identity, (mixing + identity).T) - identity

    def height(shifts: Array) -> Array:
        log_share, means, _ = _moments(low - shifts, high - shifts)
        tilt = _times(means, mixing)
        return jnp.sum(tilt * tilt / 2 + log_share + means * (tilt - shifts))

    def improve(carry: Any) -> Any:
        steps, _, shifts, best = carry
        _, means, firmness = _moments(low - shifts, high - shifts)
        step = jnp.linalg.solve(
            coupling * firmness[None] + identity, _times(coupling, means) - shifts
        )
        tries = shifts[None] + _STEP_LENGTHS.astype(step.dtype)[:, None] * step[None]
        heights = jnp.fmin(jax.vmap(height)(tries), jnp.inf)
        gain = best - jnp.min(heights)
        shifts = jnp.where(gain > 0, tries[jnp.argmin(heights)], shifts)
        return steps + 1, gain > 1e-9, shifts, jnp.fmin(best, jnp.min(heights))

    start = (jnp.int32(0), jnp.array(True), jnp.zeros_like(low), height(jnp.zeros_like(low)))
    *_, shifts, best = while_loop(lambda c: c[1] & (c[0] < _MOST_NEWTON_STEPS), improve, start)
    return _times(_moments(low - shifts, high - shifts)[1], mixing), best
