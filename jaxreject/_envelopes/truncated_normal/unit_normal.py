"""A unit normal between two ends, kept accurate far into a tail and on a very narrow side."""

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

LOG_ROOT_TAU = 0.5 * math.log(2 * math.pi)
_DEEPEST = -8.0  # beyond which the shares would leave float32's range
_LEAST_DECAY = 1e-10


class Side(NamedTuple):
    low: Array
    high: Array
    width: Array  # which `high - low` may have lost

    @property
    def is_narrow(self) -> Array:
        """Then the law is exponential to within rounding, and a difference of shares is noise."""
        return self.width < float(np.finfo(self.width.dtype).eps) ** (1 / 3)

    def moved(self, mean: Array) -> "Side":
        return Side(self.low - mean, self.high - mean, self.width)

    def over(self, spread: Array) -> "Side":
        return Side(*(each / spread for each in self))

    def moments(self) -> tuple[Array, Array, Array]:
        """Its log share, its mean, and one less its variance."""
        low, high, width = self
        log_share = _log_share(low, high)
        first, last = (jnp.exp(-end * end / 2 - LOG_ROOT_TAU - log_share) for end in (low, high))
        edges = jnp.where(last > 0, high * last, 0) - jnp.where(first > 0, low * first, 0)
        wide = log_share, first - last, jnp.clip((first - last) ** 2 + edges, 0, 1)
        middle, decay, narrow_share = self._as_exponential()
        lean = jnp.where(decay < 0.01, decay / 12, 0.5 - 1 / decay + 1 / jnp.expm1(decay))
        narrow = narrow_share, middle - jnp.sign(middle) * width * lean, jnp.ones_like(width)
        return tree_where(self.is_narrow, narrow, wide)

    def draw(self, uniform: Array) -> tuple[Array, Array]:
        """A point, by inversion, and the log of the side's share."""
        return _invert(self.low, self.high, uniform)

    def draw_across(self, uniform: Array) -> tuple[Array, Array]:
        """The same for a narrow side, with the point as its distance from the lower end."""
        middle, decay, log_share = self._as_exponential()
        part = -jnp.log1p(uniform * jnp.expm1(-decay)) / decay
        return self.width * jnp.where(middle < 0, 1 - part, part), log_share

    def _as_exponential(self) -> tuple[Array, Array, Array]:
        """Its middle, how far the log-density falls across it, and its log share."""
        middle = self.low + self.width / 2
        decay = jnp.maximum(abs(middle) * self.width, _LEAST_DECAY)
        log_height = decay / 2 - middle * middle / 2 - LOG_ROOT_TAU
        return middle, decay, log_height + jnp.log(self.width * (-jnp.expm1(-decay) / decay))


def _mirrored(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """So that it leans below zero, where the distribution function keeps its digits."""
    flips = low > -high
    return jnp.where(flips, -high, low), jnp.where(flips, -low, high), jnp.where(flips, -1, 1)


def _log_share(low: Array, high: Array) -> Array:
    low, high, _ = _mirrored(low, high)
    top = log_ndtr(high)
    return top + jnp.log(-jnp.expm1(log_ndtr(low) - top))


def _below(z: Array) -> Array:
    return lax.erfc(-z * math.sqrt(0.5)) / 2


def _quantile(share: Array) -> Array:
    """`ndtri`, whose logarithms vectorise only in float32. One step of Halley's gives the rest."""
    tail = jnp.maximum(jnp.minimum(share, 1 - share), np.finfo(np.float32).tiny.item())
    z = materialize(ndtri(tail.astype(jnp.float32))).astype(share.dtype)
    step = (_below(z) - tail) * jnp.exp(z * z / 2 + LOG_ROOT_TAU)
    return jnp.where(share < 0.5, 1, -1) * (z - step / (1 + z * step / 2))


@fenced
def _invert(low: Array, high: Array, uniform: Array) -> tuple[Array, Array]:
    low, high, sign = _mirrored(low, high)

    def plainly() -> tuple[Array, Array]:
        below, top = materialize([_below(low), _below(high)])
        return _quantile(below + uniform * (top - below)), jnp.log(top - below)

    def in_logs() -> tuple[Array, Array]:
        log_share = _log_share(low, high)
        wanted = jnp.logaddexp(log_ndtr(low), jnp.log(uniform) + log_share)

        def improve(_: Array, z: Array) -> Array:
            found = log_ndtr(z)
            return z + (wanted - found) * jnp.exp(found + z * z / 2 + LOG_ROOT_TAU)

        far = repeat(5, improve, -jnp.sqrt(-2 * wanted)), log_share
        return jax.tree.map(lambda a, b: jnp.where(high > _DEEPEST, a, b), plainly(), far)

    z, log_share = cond(in_every_lane(jnp.all(high > _DEEPEST)), plainly, in_logs)
    return sign * jnp.clip(z, low, high), log_share
