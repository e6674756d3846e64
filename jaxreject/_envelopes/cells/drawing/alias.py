"""Walker's alias method, which picks one of n weighted entries with a single read.

The total weight is dealt into n columns of equal capacity, so that column i holds some of entry i
and the rest from one other entry, its alias. A uniform column and a uniform height in it then pick
each entry in proportion to its weight. The weights are integers here, so the table is exact in any
float width.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._jax.aliases import Numeric
from jaxreject._jax.arrays import take
from jaxreject._jax.xla.ranks import count_at_most

TOTAL_WEIGHT = 1 << 31  # what the weights of a table sum to


class Alias(NamedTuple):
    """An alias table. Each column is packed in one word, to keep the table in the cache."""

    columns: Array  # (entries,) or (tables, entries), uint32: own weight * 2 * entries + alias

    def pick(self, word: Array, table: Numeric = 0) -> Array:
        """Pick an entry for each random uint32: its top bits give the column, the rest the height.

        If `columns` holds several tables, `table` says which one to read.
        """
        size = self.columns.shape[-1]
        bits = size.bit_length() - 1
        own = word >> (32 - bits)
        place = own.astype(jnp.int32)
        column = take(
            self.columns.ravel(), place if self.columns.ndim == 1 else table * size + place
        )
        is_own = ((word << bits) | (2 * size - 1)) < column
        return jnp.where(is_own, own, column & (size - 1)).astype(jnp.int32)


def build_alias(weights: Array) -> Alias:
    """Build the table for uint32 `weights` that sum to `TOTAL_WEIGHT` and number a power of two.

    The usual sweep fills the light columns from the heavy entries in order. Prefix sums of the
    deficits and the excesses find the same pairs in parallel.
    """
    capacity = np.uint32(TOTAL_WEIGHT // len(weights))
    heavy = weights > capacity
    deficit = jnp.where(heavy, 0, capacity - weights)
    deficits, excesses = jnp.cumsum(
        jnp.stack([deficit, jnp.where(heavy, weights - capacity, 0)]), axis=1, dtype=jnp.uint32
    )
    alias = count_at_most(excesses, jnp.where(heavy, excesses, deficits - deficit))
    # A heavy entry fills its last light column in full, even if that takes more than its excess.
    # Its own column is then short by the overshoot, which the next heavy entry fills.
    overshoot = take(deficits, count_at_most(deficits, excesses - 1)) - excesses
    kept = jnp.where(heavy, capacity - overshoot, weights)
    # A full column's weight would not fit in the word, so that column becomes its own alias.
    is_full = kept == capacity
    packed = kept * np.uint32(2 * len(weights)) | alias.astype(jnp.uint32)
    return Alias(jnp.where(is_full, jnp.arange(len(weights), dtype=jnp.uint32), packed))
