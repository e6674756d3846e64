"""Cells: boxes with an exponential upper bound, and the formulas for their masses and draws.

Within a cell the log of the envelope is linear. It is greatest at one corner, the *anchor*. If t[i]
is the fraction of the way from the anchor to the opposite face along axis i, then

    log envelope = top - sum(|slope[i]| * t[i])
    log squeeze  = log envelope - gap

and the density lies between the two. A linear bound follows a smooth log-density with an error of
second order in the cell's width, where a flat one errs at first order. It is still easy to use: the
envelope is a product over the axes, so each coordinate is an independent truncated exponential,
whose mass and quantiles have closed forms. The squeeze is a constant multiple of the envelope, so
one formula draws from either.

Cells of integers are flat, and their volume is the number of points in them.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._jax.arrays import default_float, is_float, take, truncate_mantissa
from jaxreject._jax.random import RandomWords

# The least decay. No float can tell it from none, and it stands in for zero in divisions.
_LEAST_DECAY = 1e-18
# From this size on, `Cells.with_rounded_slopes` leaves a slope as it is.
_STEEP_SLOPE = 16.0


class CellKind(enum.IntEnum):
    """How the accept test treats a point from a cell."""

    PLAIN = 0  # both bounds hold, and a value outside them is a fault
    ATOM = 1  # a single point, whose `top` is the log-density itself, so it needs no test
    EDGE = 2  # the formula's arithmetic may fail here, and a value that did counts as zero density


class Cells(NamedTuple):
    """A batch of closed boxes with their bounds. Most methods allow any leading axes."""

    low: Array  # (cells, d): the low corner, in floats or integers
    high: Array  # (cells, d): the high corner, which is included
    slope: Array  # (cells, d): the log envelope's change from the low face to the high one
    top: Array  # (cells,): the log envelope's maximum, or -inf for a cell with no mass
    gap: Array  # (cells,): log envelope minus log squeeze, or inf if there is no squeeze
    log_volume: Array  # (cells,): the sum of `log_widths`
    kind: Array  # (cells,): a `CellKind`

    @property
    def decay(self) -> Array:
        """(cells, d): how far the log envelope falls along each axis. It is never quite zero."""
        return jnp.maximum(jnp.abs(self.slope), _LEAST_DECAY)

    @property
    def anchor(self) -> Array:
        """(cells, d): the corner at which the envelope is highest."""
        return jnp.where(self.slope > 0, self.high, self.low)

    @property
    def diagonal(self) -> Array:
        """(cells, d): the vector from the anchor to the opposite corner."""
        return jnp.where(self.slope > 0, self.low - self.high, self.high - self.low)

    def with_rounded_slopes(self) -> "Cells":
        """Round gentle slopes towards zero, so that they do not depend on the bounds' last bits.

        That only raises the envelope, and `gap` grows to keep the squeeze valid. A steep slope
        stays, since its dropped digits would cost the cell its squeeze.
        """
        slope = jnp.where(
            abs(self.slope) < _STEEP_SLOPE, truncate_mantissa(self.slope, 23), self.slope
        )
        return self._replace(slope=slope, gap=self.gap + jnp.sum(abs(self.slope - slope), axis=-1))

    def log_relative_mass(self) -> Array:
        """(cells,): the log of the envelope's mass in each cell, if its `top` were 0."""
        return self.log_volume + jnp.sum(jnp.log(-jnp.expm1(-self.decay) / self.decay), axis=-1)

    def log_mass(self) -> Array:
        """(cells,): the log of the envelope's mass in each cell."""
        return self.top + self.log_relative_mass()

    def descent(self, points: Array) -> Array:
        """(cells,): how far below `top` the log envelope is at one point in each cell."""
        if not is_float(points):
            return jnp.zeros_like(self.top)
        fraction = jnp.where(self.high > self.low, (points - self.anchor) / self.diagonal, 0)
        return jnp.sum(jnp.abs(self.slope) * fraction, axis=-1)

    def quantile(self, uniform: Array) -> Array:
        """(cells, d): map uniforms to a point in each cell by the envelope's inverse CDF.

        Quantiles are counted from the anchor. For integers this only spreads points over the cell,
        with half weight at its ends, whereas `draw` is uniform.
        """
        if not is_float(self.low):
            offset = uniform * (self.high.astype(uniform.dtype) - self.low.astype(uniform.dtype))
            middle = self.low.astype(uniform.dtype) + jnp.round(offset)
            return jnp.clip(middle.astype(self.low.dtype), self.low, self.high)
        fraction = -jnp.log1p(uniform * jnp.expm1(-self.decay)) / self.decay
        return jnp.clip(self.anchor + self.diagonal * fraction, self.low, self.high)

    def propose(self, key: Array, n: int) -> Array:
        """For plots: draw `n` scalar points from the envelope that all the cells form."""
        cell_key, place_key = jax.random.split(key)
        chosen = take(self, jax.random.categorical(cell_key, self.log_mass(), shape=(n,)))
        return chosen.quantile(jax.random.uniform(place_key, (n, 1)))[:, 0]

    def log_heights(self, x: Array) -> tuple[Array, Array]:
        """For plots: the log envelope and log squeeze at scalar points, or -inf in no cell."""
        lows = jnp.where(self.log_mass() > -jnp.inf, self.low[:, 0], jnp.inf)
        order = jnp.argsort(lows)
        cells = take(
            self, order[jnp.maximum(jnp.searchsorted(lows[order], x, side="right") - 1, 0)]
        )
        inside = (cells.low[:, 0] <= x) & (x <= cells.high[:, 0])
        envelope = jnp.where(inside, cells.top - cells.descent(x[:, None]), -jnp.inf)
        return envelope, envelope - cells.gap

    def draw(self, words: RandomWords) -> Array:
        """(cells, d): draw one point from the envelope in each cell.

        The leading word of every axis is read before any further word. The first attempt, which may
        read only the leading words, relies on that order to find the same point.
        """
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
    """The log of each axis's width, or of its count of integers. A real width of 0 gives 0."""
    if is_float(low):
        return jnp.where(high > low, jnp.log(high - low), 0)
    unsigned = np.dtype(f"uint{8 * low.dtype.itemsize}")
    return jnp.log1p((high - low).astype(unsigned).astype(default_float()))
