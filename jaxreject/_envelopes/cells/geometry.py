"""Boxes under an exponential roof: the geometry that proved envelopes and tangent hulls share."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._jax.arrays import default_float, is_float, take, truncate_mantissa
from jaxreject._jax.random import RandomWords

_FLAT = 1e-18  # a decay that no float can tell from none; it stands in for zero in divisions
_STEEP = 16.0


class CellKind(enum.IntEnum):
    PLAIN = 0
    ATOM = 1  # a single point, whose `top` is the density itself
    EDGE = 2  # the formula's arithmetic may fail here; a value that did counts as zero


class Cells(NamedTuple):
    """Closed boxes. Leading axes index cells; the last axis of the first three is the coordinate.

    The log of the envelope is `top` at the cell's highest corner and changes by `slope` from the
    low face to the high one. The log of the squeeze is `gap` below it.
    """

    low: Array
    high: Array
    slope: Array
    top: Array
    gap: Array
    log_volume: Array
    kind: Array

    @property
    def decay(self) -> Array:
        return jnp.maximum(jnp.abs(self.slope), _FLAT)

    @property
    def anchor(self) -> Array:
        """The highest corner."""
        return jnp.where(self.slope > 0, self.high, self.low)

    @property
    def span(self) -> Array:
        """From the anchor to the opposite corner."""
        return jnp.where(self.slope > 0, self.low - self.high, self.high - self.low)

    def settled(self) -> "Cells":
        """With gentle slopes that do not depend on the last bits of the bounds. Roofs only rise.

        A steep slope stays, since its dropped digits would cost the cell its squeeze.
        """
        slope = jnp.where(abs(self.slope) < _STEEP, truncate_mantissa(self.slope, 23), self.slope)
        return self._replace(slope=slope, gap=self.gap + jnp.sum(abs(self.slope - slope), axis=-1))

    def log_bulk(self) -> Array:
        """The envelope's mass over each cell, were its top at 0."""
        return self.log_volume + jnp.sum(jnp.log(-jnp.expm1(-self.decay) / self.decay), axis=-1)

    def log_mass(self) -> Array:
        return self.top + self.log_bulk()

    def descent(self, points: Array) -> Array:
        """How far below `top` the envelope is at these points."""
        if not is_float(points):
            return jnp.zeros_like(self.top)
        travelled = jnp.where(self.high > self.low, (points - self.anchor) / self.span, 0)
        return jnp.sum(jnp.abs(self.slope) * travelled, axis=-1)

    def quantile(self, uniform: Array) -> Array:
        """The points at these quantiles of each coordinate, counted from the anchor."""
        if not is_float(self.low):
            offset = uniform * (self.high.astype(uniform.dtype) - self.low.astype(uniform.dtype))
            middle = self.low.astype(uniform.dtype) + jnp.round(offset)
            return jnp.clip(middle.astype(self.low.dtype), self.low, self.high)
        travelled = -jnp.log1p(uniform * jnp.expm1(-self.decay)) / self.decay
        return jnp.clip(self.anchor + self.span * travelled, self.low, self.high)

    def propose(self, key: Array, n: int) -> Array:
        """Scalar points from under all the roofs."""
        cell_key, place_key = jax.random.split(key)
        chosen = take(self, jax.random.categorical(cell_key, self.log_mass(), shape=(n,)))
        return chosen.quantile(jax.random.uniform(place_key, (n, 1)))[:, 0]

    def log_heights(self, x: Array) -> tuple[Array, Array]:
        """The roof and the squeeze at scalar points."""
        lows = jnp.where(self.log_mass() > -jnp.inf, self.low[:, 0], jnp.inf)
        order = jnp.argsort(lows)
        cells = take(
            self, order[jnp.maximum(jnp.searchsorted(lows[order], x, side="right") - 1, 0)]
        )
        inside = (cells.low[:, 0] <= x) & (x <= cells.high[:, 0])
        roof = jnp.where(inside, cells.top - cells.descent(x[:, None]), -jnp.inf)
        return roof, roof - cells.gap

    def draw(self, words: RandomWords) -> Array:
        """One point from the envelope in each cell. Every axis's leading word comes first."""
        axes = self.low.shape[-1]
        if is_float(self.low):
            return self.quantile(jnp.stack(words.coordinates(axes, self.low.dtype), axis=-1))
        unsigned = np.dtype(f"uint{8 * self.low.dtype.itemsize}")

        def word() -> Array:
            return jnp.stack([words.bits() for _ in range(axes)], axis=-1).astype(unsigned)

        def wide_word() -> Array:
            return (word() << 32) | word() if unsigned == np.uint64 else word()

        # floor(count * u) for a two-word u, so that even the widest cell is uniform to 2^-32.
        count, upper = (self.high - self.low).astype(unsigned) + 1, wide_word()
        carry = (upper * count + lax.mulhi(wide_word(), count)) < upper * count
        return self.low + (lax.mulhi(upper, count) + carry.astype(unsigned)).astype(self.low.dtype)


def log_widths(low: Array, high: Array) -> Array:
    """Per coordinate. For integers it counts points; a float axis of no width contributes 0."""
    if is_float(low):
        return jnp.where(high > low, jnp.log(high - low), 0)
    unsigned = np.dtype(f"uint{8 * low.dtype.itemsize}")
    return jnp.log1p((high - low).astype(unsigned).astype(default_float()))
