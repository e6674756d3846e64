"""The box that a search starts from, and where a cell is cut.

The scale of the mass is unknown, so a wide cell is cut in the exponent and a narrow one in the
middle. Any float is then reached in about as many cuts as it has bits.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._density.domain import Domain
from jaxreject._jax.arrays import default_float, is_float

_REACH_IN_SEVERAL_DIMENSIONS = 2.0**60  # squares of it do not overflow in float32


class Root(NamedTuple):
    """The domain, flattened, with each infinite end brought in to the reach."""

    low: Array
    high: Array
    open_below: Array
    open_above: Array

    def is_outermost(self, low: Array, high: Array) -> Array:
        """Whether each cell comes within two octaves of the reach."""
        low, high, *root = (v.astype(default_float()) for v in (low, high, self.low, self.high))
        below = self.open_below[None] & (low < root[0][None] / 4)
        return jnp.any(below | (self.open_above[None] & (high > root[1][None] / 4)), axis=1)


def make_root(domain: Domain) -> Root:
    low, high = (jnp.ravel(end) for end in domain)
    if is_float(low):
        most = 2.0 ** (np.finfo(low.dtype).maxexp - 2)
        finite = jnp.maximum(
            *(jnp.where(jnp.isfinite(end), jnp.abs(end), 0) for end in (low, high))
        )
        near = jnp.clip(finite * 2.0**20, _REACH_IN_SEVERAL_DIMENSIONS, most)
        reach = near if len(low) > 1 else jnp.full_like(low, most)
    else:
        reach = jnp.full_like(low, min(np.iinfo(low.dtype).max - 1, 2**53))
    return Root(jnp.maximum(low, -reach), jnp.minimum(high, reach), low < -reach, high > reach)


def finest_width(dtype: np.dtype) -> float:
    """No cell is cut below this. Offsets within a narrower one would be flushed as denormals."""
    return float(np.finfo(dtype).tiny) * 2.0**12


def cut(low: Array, high: Array) -> tuple[Array, Array]:
    """Elementwise, the upper end of the lower half and the lower end of the upper half.

    Between adjacent floats the halves are the two ends themselves.
    """
    if not is_float(low):
        wide = _float_cut(low.astype(default_float()), high.astype(default_float()))
        middle = low + ((high - low) >> 1)
        narrow = (low >= 0) == (high >= 0)
        narrow &= (
            jnp.minimum(jnp.abs(low), jnp.abs(high))
            >= jnp.maximum(jnp.abs(low), jnp.abs(high)) // 8
        )
        middle = jnp.where(narrow, middle, jnp.floor(wide).astype(low.dtype))
        middle = jnp.clip(middle, low, jnp.maximum(high - 1, low))
        return middle, middle + 1
    middle = _float_cut(low, high)
    straddles = (low < 0) & (high > 0)
    room = (
        (low < middle) & (middle < high) & (straddles | (high - low >= 2 * finest_width(low.dtype)))
    )
    return jnp.where(room, middle, low), jnp.where(room, middle, high)


def magnitudes(low: Array, high: Array) -> tuple[Array, Array]:
    """The least and greatest |x| on each axis."""
    low, high = low.astype(default_float()), high.astype(default_float())
    return jnp.maximum(jnp.maximum(low, -high), 0), jnp.maximum(-low, high)


def is_vast(near: Array, far: Array) -> Array:
    """Whether each axis spans many scales above 1."""
    return far > 16 * jnp.maximum(near, 1)


def _float_cut(low: Array, high: Array) -> Array:
    """Halve a narrow cell; cut a wide one in the exponent, working outwards from a scale of 1."""
    near, far = magnitudes(low, high)
    geometric = jnp.sqrt(near) * jnp.sqrt(far)
    outwards = jnp.minimum(geometric, jnp.maximum(4 * near, near * near))
    from_zero = jnp.where(far > 16, 1, far * jnp.minimum(0.5, 2 * jnp.sqrt(far)))
    size = jnp.where(near >= 1, outwards, jnp.where(far > 16, 1, geometric))
    size = jnp.where(near == 0, jnp.maximum(from_zero, finest_width(low.dtype)), size)
    size = jnp.where(far / 8 <= near, near + (far - near) / 2, size)
    return jnp.where((low < 0) & (high > 0), 0, jnp.where(high > 0, size, -size))
