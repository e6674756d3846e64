"""`Cells.quantile` for scalars, in three table reads and a polynomial.

With no logarithm and no division, XLA fuses it with the hash into one vectorised kernel.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._density.cuts import on_grid
from jaxreject._envelopes.cells.geometry import Cells
from jaxreject._jax.arrays import take
from jaxreject._jax.fences import fenced

GENTLE_SLOPE = 0.5  # steeper cells are left to the queue


class Shortcut(NamedTuple):
    """One entry per side of the alias table. The anchor is NaN for a cap or a steep cell."""

    anchor: Array
    reach: Array
    drop: Array

    @staticmethod
    @fenced
    def of(cells: Cells, entries: Array, dtype: Any) -> "Shortcut":
        decay = cells.decay[:, 0]
        drop = -jnp.expm1(-decay)
        anchor, span = cells.anchor[:, 0], cells.span[:, 0]
        # Rounding the anchor moves the whole cell, which must be wide enough for that not to show.
        usable = (decay <= GENTLE_SLOPE) & (8 * abs(on_grid(anchor, dtype) - anchor) <= abs(span))
        fields = jnp.where(usable, anchor, jnp.nan), span * (drop / decay), drop
        per_cell = [field.astype(dtype) for field in fields]
        anchor, reach, drop = take(per_cell, entries & (len(decay) - 1))
        return Shortcut(jnp.where(entries < len(decay), anchor, jnp.nan), reach, drop)

    def quantile(self, side: Array, uniform: Array) -> Array:
        """NaN where the queue must do the work."""
        anchor, reach, drop = take(self, side)
        z, series = uniform * drop, jnp.zeros_like(uniform)
        for coefficient in _series(7 if z.dtype == np.float32 else 16):
            series = series * z + coefficient
        # The last sliver might round past the cell's far face.
        return jnp.where(uniform < 1 - 2.0**-19, anchor + reach * (uniform * series), jnp.nan)


@functools.cache
def _series(degree: int) -> list[float]:
    """-log(1 - z) / z over the range that gentle cells need. Highest power first."""
    reach = -np.expm1(-GENTLE_SLOPE)
    fit = np.polynomial.Chebyshev.interpolate(lambda z: -np.log1p(-z) / z, degree, (0, reach))
    return fit.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist()
