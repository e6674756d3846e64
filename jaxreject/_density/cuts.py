"""The box that a search starts from, and where a cell is cut.

The scale of the mass is unknown, so a wide cell is cut in the exponent and a narrow one in the
middle. Any float is then reached in about as many cuts as it has bits.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._density.domain import Domain
from jaxreject._jax.arrays import default_float, is_float

_REACH_IN_SEVERAL_DIMENSIONS = 2.0**60  # squares of it do not overflow in float32
# Far below any float32 draw, yet a product of five coordinates does not underflow on a curved face.
_FINEST_IN_SEVERAL_DIMENSIONS = 2.0**-200


class RootBox(NamedTuple):
    """The domain, flattened, with each infinite end brought in to the reach."""

    low: Array
    high: Array
    open_below: Array
    open_above: Array

    def is_at_reach(self, low: Array, high: Array) -> Array:
        """Whether each cell touches a face that only the range of the draws has put there."""
        first, last, open_below, open_above = map(jnp.atleast_2d, self)  # or one for each cell
        return jnp.any((open_below & (low <= first)) | (open_above & (high >= last)), axis=1)


def scalar_reach(drawn: np.dtype) -> float:
    return 2.0 ** (np.finfo(drawn).maxexp - 2)


def integer_reach(drawn: np.dtype) -> float:
    """For the integers of a mixed point: floats can hold these, and the halves between them."""
    return 2.0 ** np.finfo(drawn).nmant


def make_root_box(domain: Domain, drawn: np.dtype, is_whole: tuple[bool, ...] = ()) -> RootBox:
    """The reach is that of the dtype in which points are `drawn`."""
    low, high = (jnp.ravel(end) for end in domain)
    if is_float(low):
        most = scalar_reach(drawn)
        finite = jnp.maximum(
            *(jnp.where(jnp.isfinite(end), jnp.abs(end), 0) for end in (low, high))
        )
        # Each further scale costs cells, which are scarce beyond the plane.
        least = (
            2.0**126 if len(low) == 2 and low.dtype == np.float64 else _REACH_IN_SEVERAL_DIMENSIONS
        )
        near = jnp.clip(round_to(finite * 2.0**20, drawn), least, most)
        reach = near if len(low) > 1 else jnp.full_like(low, most)
        if is_whole:
            # A domain that starts beyond the reach keeps a sliver, so that its mass is seen.
            whole = jnp.maximum(integer_reach(drawn), 1.001 * magnitudes(low, high)[0])
            reach = jnp.where(np.array(is_whole), whole, reach)
    else:
        reach = jnp.full_like(low, min(np.iinfo(drawn).max - 1, 2**53))
    return RootBox(jnp.maximum(low, -reach), jnp.minimum(high, reach), low < -reach, high > reach)


def round_to(x: Array, dtype: np.dtype) -> Array:
    """The nearest number of that dtype. XLA would skip a cast there and back."""
    if x.dtype == dtype or not is_float(x):
        return x
    return lax.reduce_precision(x, np.finfo(dtype).nexp, np.finfo(dtype).nmant)


def finest_width(dtype: np.dtype) -> float:
    """No cell is cut below this. Offsets within a narrower one would be flushed as denormals."""
    return float(np.finfo(dtype).tiny) * 2.0**12


def split_points(low: Array, high: Array, drawn: Any = None) -> tuple[Array, Array]:
    """Elementwise, the upper end of the lower half and the lower end of the upper half.

    Between adjacent floats the halves are the two ends themselves. A cut falls on a number of the
    `drawn` dtype where it can, so that rounding keeps a draw in its cell.
    """
    if not is_float(low):
        wide = _float_cut(low.astype(default_float()), high.astype(default_float()), 1.0)
        middle = low + ((high - low) >> 1)
        narrow = (low >= 0) == (high >= 0)
        narrow &= (
            jnp.minimum(jnp.abs(low), jnp.abs(high))
            >= jnp.maximum(jnp.abs(low), jnp.abs(high)) // 8
        )
        middle = jnp.where(narrow, middle, jnp.floor(wide).astype(low.dtype))
        middle = jnp.clip(middle, low, jnp.maximum(high - 1, low))
        return middle, middle + 1
    is_widened = drawn is not None and drawn != low.dtype
    finest = (
        _FINEST_IN_SEVERAL_DIMENSIONS
        if is_widened and low.shape[1] > 1
        else finest_width(low.dtype)
    )
    middle = _float_cut(low, high, finest)
    if is_widened:
        rounded = round_to(middle, drawn)
        middle = jnp.where((low < rounded) & (rounded < high), rounded, middle)
    straddles = (low < 0) & (high > 0)
    room = (low < middle) & (middle < high) & (straddles | (high - low >= 2 * finest))
    return jnp.where(room, middle, low), jnp.where(room, middle, high)


def magnitudes(low: Array, high: Array) -> tuple[Array, Array]:
    """The least and greatest |x| on each axis."""
    low, high = low.astype(default_float()), high.astype(default_float())
    return jnp.maximum(jnp.maximum(low, -high), 0), jnp.maximum(-low, high)


def spans_many_scales(near: Array, far: Array) -> Array:
    """Whether each axis spans many scales above 1."""
    return far > 16 * jnp.maximum(near, 1)


def _float_cut(low: Array, high: Array, finest: float) -> Array:
    """Halve a narrow cell; cut a wide one in the exponent, working outwards from a scale of 1."""
    near, far = (size.astype(low.dtype) for size in magnitudes(low, high))
    geometric = jnp.sqrt(near) * jnp.sqrt(far)
    outwards = jnp.minimum(geometric, jnp.maximum(4 * near, near * near))
    from_zero = jnp.where(far > 16, 1, far * jnp.minimum(0.5, 2 * jnp.sqrt(far)))
    size = jnp.where(near >= 1, outwards, jnp.where(far > 16, 1, geometric))
    size = jnp.where(near == 0, jnp.maximum(from_zero, finest), size)
    size = jnp.where(far / 8 <= near, near + (far - near) / 2, size)
    return jnp.where((low < 0) & (high > 0), 0, jnp.where(high > 0, size, -size))
