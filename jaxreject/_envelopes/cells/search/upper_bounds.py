"""Turn interval bounds on a box into a cell: an upper bound on the density, and a squeeze.

Interval arithmetic gives two bounds on the log-density: a constant, and a plane. The plane's error
shrinks with the square of the cell's width, so it wins on small cells. The constant wins on large
ones and across jumps.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._envelopes.cells.geometry import CellKind, Cells, log_widths
from jaxreject._intervals import Enclosure
from jaxreject._jax.arrays import is_float, tree_where

_WORTH_INHERITING = 0.1  # in the log of the mass; short of that, a cell's own squeeze is worth more


def tightest_cells(low: Array, high: Array, bounds: Enclosure) -> Cells:
    """For each box, the flat or the tilted upper bound, whichever has less mass."""
    volume = jnp.sum(log_widths(low, high), axis=1)
    plain = jnp.full(len(low), CellKind.PLAIN.value, jnp.int32)

    def gap(upper: Array, lower: Array) -> Array:
        known = ~bounds.may_be_nan & jnp.isfinite(upper) & jnp.isfinite(lower)
        return jnp.where(known, jnp.maximum(upper - lower, 0), jnp.inf)

    flat_gap = gap(bounds.upper, bounds.lower)
    flat = Cells(low, high, jnp.zeros_like(bounds.slope), bounds.upper, flat_gap, volume, plain)
    if not is_float(low):
        return flat
    slope = jnp.where(high > low, bounds.slope, 0)
    rise = jnp.sum(jnp.abs(slope), axis=1) / 2
    # Covers the rounding of the plane's own height, which cancels badly in a steep cell.
    pad = float(np.finfo(slope.dtype).eps) * (
        jnp.abs(bounds.tilted_upper) + 4 * low.shape[1] * rise
    )
    top, tilted_gap = (
        bounds.tilted_upper + rise + pad,
        gap(bounds.tilted_upper, bounds.tilted_lower),
    )
    tilted = Cells(low, high, slope, top, tilted_gap + 2 * pad, volume, plain)
    # The squeeze counts too: of two bounds with nearly the same mass, take the closer fit.
    saving = flat.top - top - (tilted.log_relative_mass() - volume)
    return tree_where((saving > 0) | ((saving > -0.01) & (tilted.gap < flat_gap)), tilted, flat)


def no_higher_than(parents: Cells, cells: Cells) -> Cells:
    """Give each cell its parent's upper bound, where that is clearly the lower one.

    Bounds on a smaller box can be wider. With this, no split makes the envelope much worse.
    """
    slope, top, pad = parents.slope, parents.top, jnp.zeros_like(parents.top)
    if is_float(cells.low):
        shares = (cells.high - cells.low) / (parents.high - parents.low)
        slope = jnp.where(cells.high > cells.low, slope * shares, 0)
        size = jnp.abs(top) + 4 * slope.shape[1] * jnp.sum(jnp.abs(parents.slope), axis=1)
        pad = float(np.finfo(top.dtype).eps) * size
        top += pad - parents.descent(jnp.where(parents.slope > 0, cells.high, cells.low))
    inherited = cells._replace(slope=slope, top=top, gap=parents.gap + 2 * pad)
    return tree_where(inherited.log_mass() < cells.log_mass() - _WORTH_INHERITING, inherited, cells)
