"""The finite box that a search starts from, and where a cell is split.

An infinite domain is searched only out to the *reach*, a magnitude that the draws' dtype can hold.
The mass may lie at any scale within that, and plain halving would take a split for each power of
two. So a wide cell is split in the exponent, and only a narrow one in the middle. Any float is then
isolated in about as many splits as it has bits.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._density.domain import Domain
from jaxreject._jax.aliases import DType
from jaxreject._jax.arrays import default_float, is_float

# The least reach in several dimensions. Its square does not overflow in float32.
_REACH_IN_SEVERAL_DIMENSIONS = 2.0**60
# The least reach in two dimensions in float64. More scales cost cells, which are scarce beyond two.
_REACH_IN_TWO_DIMENSIONS = 2.0**126
# The narrowest cell of a widened target in several dimensions. It is far below any float32 draw,
# yet a product of five such coordinates, as on a curved face of the support, does not underflow.
_FINEST_IN_SEVERAL_DIMENSIONS = 2.0**-200


class RootBox(NamedTuple):
    """The domain, flattened to d coordinates, with each end brought in to the reach."""

    low: Array  # (d,)
    high: Array  # (d,)
    open_below: Array  # (d,): whether the domain goes on below `low`
    open_above: Array  # (d,): whether the domain goes on above `high`

    def is_at_reach(self, low: Array, high: Array) -> Array:
        """Whether each cell, (cells, d), touches a face beyond which the domain goes on.

        The fields may also have shape (cells, d), to give each cell a root box of its own.
        """
        first, last, open_below, open_above = map(jnp.atleast_2d, self)
        return jnp.any((open_below & (low <= first)) | (open_above & (high >= last)), axis=1)


def scalar_reach(drawn: np.dtype) -> float:
    """The reach for a scalar: about a quarter of the largest float of the draws' dtype."""
    return 2.0 ** (np.finfo(drawn).maxexp - 2)


def integer_reach(drawn: np.dtype) -> float:
    """The reach for a mixed point's integers: floats hold these and the halves between them."""
    return 2.0 ** np.finfo(drawn).nmant


def make_root_box(domain: Domain, drawn: np.dtype, is_whole: tuple[bool, ...] = ()) -> RootBox:
    """Limit a domain to the reach of the dtype in which points are `drawn`.

    In several real dimensions an axis reaches 2^20 times as far as its finite end, but no less than
    a fixed minimum and no further than a scalar does.
    """
    low, high = (jnp.ravel(end) for end in domain)
    if is_float(low):
        most = scalar_reach(drawn)
        finite = jnp.maximum(
            *(jnp.where(jnp.isfinite(end), jnp.abs(end), 0) for end in (low, high))
        )
        is_plane = len(low) == 2 and low.dtype == np.float64
        least = _REACH_IN_TWO_DIMENSIONS if is_plane else _REACH_IN_SEVERAL_DIMENSIONS
        scaled = jnp.clip(round_to(finite * 2.0**20, drawn), least, most)
        reach = scaled if len(low) > 1 else jnp.full_like(low, most)
        if is_whole:
            # A domain that starts beyond the reach keeps a thin strip, so that its mass is seen.
            whole = jnp.maximum(integer_reach(drawn), 1.001 * magnitudes(low, high)[0])
            reach = jnp.where(np.array(is_whole), whole, reach)
    else:
        reach = jnp.full_like(low, min(np.iinfo(drawn).max - 1, 2**53))
    return RootBox(jnp.maximum(low, -reach), jnp.minimum(high, reach), low < -reach, high > reach)


def round_to(x: Array, dtype: np.dtype) -> Array:
    """Round to the nearest number of `dtype`, but keep the dtype of `x`.

    A cast there and back would not do, since XLA would remove it.
    """
    if x.dtype == dtype or not is_float(x):
        return x
    return lax.reduce_precision(x, np.finfo(dtype).nexp, np.finfo(dtype).nmant)


def finest_width(dtype: np.dtype) -> float:
    """The least width of a cell. Offsets within a narrower one would be flushed as denormals."""
    return float(np.finfo(dtype).tiny) * 2.0**12


def split_points(low: Array, high: Array, drawn: DType = None) -> tuple[Array, Array]:
    """Split each interval. Return the upper end of its lower half and the lower end of its upper.

    For integers the two are consecutive. For floats they are equal, unless there is no room to
    split, and then the halves are the two ends themselves. If `drawn` is given, the ends have shape
    (cells, d) and a split falls on a number of that dtype where it can, so that rounding keeps a
    draw in its cell.
    """
    if not is_float(low):
        by_scale = _float_split_point(
            low.astype(default_float()), high.astype(default_float()), 1.0
        )
        middle = low + ((high - low) >> 1)
        is_narrow = (low >= 0) == (high >= 0)
        is_narrow &= (
            jnp.minimum(jnp.abs(low), jnp.abs(high))
            >= jnp.maximum(jnp.abs(low), jnp.abs(high)) // 8
        )
        middle = jnp.where(is_narrow, middle, jnp.floor(by_scale).astype(low.dtype))
        middle = jnp.clip(middle, low, jnp.maximum(high - 1, low))
        return middle, middle + 1
    is_widened = drawn is not None and drawn != low.dtype
    finest = finest_width(low.dtype)
    if is_widened and low.shape[1] > 1:
        finest = _FINEST_IN_SEVERAL_DIMENSIONS
    middle = _float_split_point(low, high, finest)
    if is_widened:
        rounded = round_to(middle, drawn)
        middle = jnp.where((low < rounded) & (rounded < high), rounded, middle)
    straddles = (low < 0) & (high > 0)
    has_room = (low < middle) & (middle < high) & (straddles | (high - low >= 2 * finest))
    return jnp.where(has_room, middle, low), jnp.where(has_room, middle, high)


def magnitudes(low: Array, high: Array) -> tuple[Array, Array]:
    """The least and the greatest |x| on each axis."""
    low, high = low.astype(default_float()), high.astype(default_float())
    return jnp.maximum(jnp.maximum(low, -high), 0), jnp.maximum(-low, high)


def spans_many_scales(near: Array, far: Array) -> Array:
    """Whether an axis's `magnitudes` differ by over 16 times, counting those below 1 as 1."""
    return far > 16 * jnp.maximum(near, 1)


def _float_split_point(low: Array, high: Array, finest: float) -> Array:
    """Choose where to split each interval of floats.

    An interval around 0 is split at 0, and one whose ends are within a factor of 8 is halved. Any
    other is split in the exponent, starting at a scale of 1 and working away from it in both
    directions.
    """
    near, far = (size.astype(low.dtype) for size in magnitudes(low, high))
    geometric = jnp.sqrt(near) * jnp.sqrt(far)
    outwards = jnp.minimum(geometric, jnp.maximum(4 * near, near * near))
    from_zero = jnp.where(far > 16, 1, far * jnp.minimum(0.5, 2 * jnp.sqrt(far)))
    size = jnp.where(near >= 1, outwards, jnp.where(far > 16, 1, geometric))
    size = jnp.where(near == 0, jnp.maximum(from_zero, finest), size)
    size = jnp.where(far / 8 <= near, near + (far - near) / 2, size)
    return jnp.where((low < 0) & (high > 0), 0, jnp.where(high > 0, size, -size))
