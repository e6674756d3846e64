"""The extremes of a table over a range of indices, in a few look-ups whatever its length.

The extremes of blocks of 1, 2, 4, ... entries are worked out first, and a range is then covered by
a few blocks of one size. They may overlap, since taking an entry twice changes no minimum, maximum
or union of flags. These summaries depend on the table alone, so a search makes them only once.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreject._intervals.core.floats import Array
from jaxreject._jax.arrays import take

Combine = Callable[[Array, Array], Array]

_MOST_SUMMARY_ENTRIES = 1 << 25  # A summary with more entries keeps only every other size of block.
_BLOCKS_PER_AXIS = {2: 6, 3: 4}  # The blocks read along each axis, by the number of axes that vary.


def over_range(combine: Combine, row: Array, first: Array, last: Array) -> Array:
    """Combine row[first:last + 1], from two overlapping runs whose length is a power of two."""
    levels = [jnp.asarray(row)]
    while 2 ** len(levels) <= len(row):
        levels.append(combine(levels[-1], jnp.roll(levels[-1], -(2 ** (len(levels) - 1)))))
    first, last = first.astype(np.int32), last.astype(np.int32)
    level = 31 - lax.clz(last - first + 1)
    table, start = jnp.concatenate(levels), level * len(row)
    return combine(take(table, start + first), take(table, start + last + 1 - (1 << level)))


def over_box(
    combine: Combine, table: Array, first: Sequence[Array], last: Sequence[Array], fixed: int = 0
) -> Array:
    """Combine the entries from `first` to `last`, which agree on the `fixed` leading axes.

    Both hold an array of indices for each axis, and `last` is included. If several axes vary, a
    long side is rounded out to whole blocks, so some entries beyond the box may count too.
    """
    table = jnp.asarray(table)
    if table.ndim - fixed == 1:
        return over_range(combine, table.ravel(), *(_flat_index(table, at) for at in (first, last)))
    blocks = _BLOCKS_PER_AXIS.get(table.ndim - fixed, 3)
    bits = 1 if table.size << (table.ndim - fixed) <= _MOST_SUMMARY_ENTRIES else 2
    places = [at[..., None] for at in first[:fixed]]
    for axis in range(fixed, table.ndim):
        steps = np.arange(min(blocks, table.shape[axis]), dtype=np.int32)
        table, starts = _with_blocks(combine, table, axis, blocks, bits)
        a, b = (at[axis].astype(np.int32)[..., None] for at in (first, last))
        level = (32 - lax.clz((b - a) // (blocks - 1)) + (bits - 1)) // bits
        level = jnp.minimum(level, len(starts) - 1)
        shift = level * bits
        places.append(take(starts, level) + jnp.minimum((a >> shift) + steps, b >> shift))
    lead, count = first[0].shape, len(places)
    grid = [
        at.reshape(*lead, *(-1 if other == axis else 1 for other in range(count)))
        for axis, at in enumerate(places)
    ]
    values = take(table.ravel(), _flat_index(table, grid)).reshape(*lead, -1)
    return _REDUCTIONS[combine](values, -1)


_REDUCTIONS: dict[Combine, Callable[..., Array]] = {
    jnp.minimum: jnp.min,
    jnp.maximum: jnp.max,
    jnp.bitwise_or: jnp.bitwise_or.reduce,
}


def _with_blocks(
    combine: Combine, table: Array, axis: int, fewest: int, bits: int
) -> tuple[Array, np.ndarray]:
    """Append summaries of ever longer blocks along the axis, and return where each size starts.

    Each size is 2^bits times the one before, and the last has at most `fewest` blocks.
    """
    levels, size = [table], 1 << bits
    while (length := levels[-1].shape[axis]) > fewest:
        padding = [(0, -length % size * (i == axis)) for i in range(table.ndim)]
        padded = jnp.pad(levels[-1], padding, mode="edge") if length % size else levels[-1]
        parts = (lax.slice_in_dim(padded, i, None, size, axis) for i in range(size))
        levels.append(functools.reduce(combine, parts))
    starts = np.cumsum([0] + [level.shape[axis] for level in levels[:-1]], dtype=np.int32)
    return jnp.concatenate(levels, axis), starts


def _flat_index(table: Array, indices: Sequence[Array]) -> Array:
    return sum(at * math.prod(table.shape[axis + 1 :]) for axis, at in enumerate(indices))
