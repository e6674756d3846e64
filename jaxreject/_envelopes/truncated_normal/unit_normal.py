"""A standard normal truncated to an interval, accurate far into a tail and when it is very narrow.

Draws are made by inverting the distribution function. The interval is first mirrored to lie mostly
below zero, where that function keeps its relative precision. Far into the tail the inversion is
done in logs, by Newton's method. On a very narrow interval the difference of two probabilities is
only rounding error, but the log-density is nearly linear, so the law is taken to be a truncated
exponential. The *mass* of an interval is its probability under the standard normal.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr, ndtri

from jaxreject._jax.arrays import tree_where
from jaxreject._jax.xla.fences import fenced, materialize
from jaxreject._jax.xla.loops import cond, in_every_lane, repeat

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
# An interval below this is inverted in logs, before its probabilities leave float32's range.
_FAR_TAIL = -8.0
_LEAST_DECAY = 1e-10  # Stands in for zero in divisions.


class BoxSide(NamedTuple):
    """Intervals to which a standard normal is truncated. The fields have any one shape."""

    low: Array
    high: Array
    width: Array  # Kept apart, since `high - low` may lose its digits after a shift.

    @property
    def is_narrow(self) -> Array:
        """Whether the law on the interval is exponential to within rounding."""
        return self.width < float(np.finfo(self.width.dtype).eps) ** (1 / 3)

    def minus(self, mean: Array) -> "BoxSide":
        return BoxSide(self.low - mean, self.high - mean, self.width)

    def divided_by(self, spread: Array) -> "BoxSide":
        return BoxSide(*(each / spread for each in self))

    def moments(self) -> tuple[Array, Array, Array]:
        """Return the log mass, the truncated law's mean, and one minus its variance."""
        low, high, width = self
        log_mass = _log_mass(low, high)
        first, last = (jnp.exp(-end * end / 2 - LOG_SQRT_2PI - log_mass) for end in (low, high))
        edges = jnp.where(last > 0, high * last, 0) - jnp.where(first > 0, low * first, 0)
        wide = log_mass, first - last, jnp.clip((first - last) ** 2 + edges, 0, 1)
        middle, decay, narrow_mass = self._as_exponential()
        mean_offset = jnp.where(decay < 0.01, decay / 12, 0.5 - 1 / decay + 1 / jnp.expm1(decay))
        narrow = narrow_mass, middle - jnp.sign(middle) * width * mean_offset, jnp.ones_like(width)
        return tree_where(self.is_narrow, narrow, wide)

    def draw(self, uniform: Array) -> tuple[Array, Array]:
        """Return a point, by inversion, and the log mass."""
        return _invert(self.low, self.high, uniform)

    def draw_narrow(self, uniform: Array) -> tuple[Array, Array]:
        """Return a point of a narrow interval as its distance from `low`, and the log mass."""
        middle, decay, log_mass = self._as_exponential()
        part = -jnp.log1p(uniform * jnp.expm1(-decay)) / decay
        return self.width * jnp.where(middle < 0, 1 - part, part), log_mass

    def _as_exponential(self) -> tuple[Array, Array, Array]:
        """Return the midpoint, the fall in log-density across the interval, and the log mass."""
        middle = self.low + self.width / 2
        decay = jnp.maximum(abs(middle) * self.width, _LEAST_DECAY)
        log_height = decay / 2 - middle * middle / 2 - LOG_SQRT_2PI
        return middle, decay, log_height + jnp.log(self.width * (-jnp.expm1(-decay) / decay))


def _mirrored(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """Mirror the interval to lie mostly below zero. Return its ends, and -1 if it was mirrored."""
    flips = low > -high
    return jnp.where(flips, -high, low), jnp.where(flips, -low, high), jnp.where(flips, -1, 1)


def _log_mass(low: Array, high: Array) -> Array:
    low, high, _ = _mirrored(low, high)
    top = log_ndtr(high)
    return top + jnp.log(-jnp.expm1(log_ndtr(low) - top))


def _cdf(z: Array) -> Array:
    """Return the standard normal distribution function."""
    return lax.erfc(-z * math.sqrt(0.5)) / 2


def _quantile(share: Array) -> Array:
    """Return `ndtri(share)`, computed in float32 and refined by one step of Halley's method.

    Its logarithms vectorise only in float32.
    """
    tail = jnp.maximum(jnp.minimum(share, 1 - share), np.finfo(np.float32).tiny.item())
    z = materialize(ndtri(tail.astype(jnp.float32))).astype(share.dtype)
    step = (_cdf(z) - tail) * jnp.exp(z * z / 2 + LOG_SQRT_2PI)
    return jnp.where(share < 0.5, 1, -1) * (z - step / (1 + z * step / 2))


@fenced
def _invert(low: Array, high: Array, uniform: Array) -> tuple[Array, Array]:
    low, high, sign = _mirrored(low, high)

    def directly() -> tuple[Array, Array]:
        below, top = materialize([_cdf(low), _cdf(high)])
        return _quantile(below + uniform * (top - below)), jnp.log(top - below)

    def in_logs() -> tuple[Array, Array]:
        log_mass = _log_mass(low, high)
        wanted = jnp.logaddexp(log_ndtr(low), jnp.log(uniform) + log_mass)

        def improve(_: Array, z: Array) -> Array:
            found = log_ndtr(z)
            return z + (wanted - found) * jnp.exp(found + z * z / 2 + LOG_SQRT_2PI)

        far = repeat(5, improve, -jnp.sqrt(-2 * wanted)), log_mass
        return jax.tree.map(lambda a, b: jnp.where(high > _FAR_TAIL, a, b), directly(), far)

    z, log_mass = cond(in_every_lane(jnp.all(high > _FAR_TAIL)), directly, in_logs)
    return sign * jnp.clip(z, low, high), log_mass
