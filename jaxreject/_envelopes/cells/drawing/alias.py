"""Walker's alias method on integer weights, so that the table is exact in any float width."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._jax.arrays import take
from jaxreject._jax.xla.ranks import count_at_most

TOTAL = 1 << 31


class Alias(NamedTuple):
    """A word picks a column, and then the column's own entry or its alias.

    Each column is one word, to keep the table in the cache: the alias in the low bits, and above
    them the weight that the column's own entry has in it.
    """

    columns: Array

    def pick(self, word: Array, table: Any = 0) -> Array:
        """If `columns` holds several tables, in rows, `table` says which to read."""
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
    """`weights` are uint32, sum to `TOTAL`, and number a power of two.

    The usual sweep pairs light columns with heavy ones in order. Prefix sums find the same pairs
    in parallel.
    """
    level = np.uint32(TOTAL // len(weights))
    heavy = weights > level
    lack = jnp.where(heavy, 0, level - weights)
    lacks, excesses = jnp.cumsum(
        jnp.stack([lack, jnp.where(heavy, weights - level, 0)]), axis=1, dtype=jnp.uint32
    )
    alias = count_at_most(excesses, jnp.where(heavy, excesses, lacks - lack))
    # A heavy column tops up its last light one in full, and the next heavy one repays it.
    overdraft = take(lacks, count_at_most(lacks, excesses - 1)) - excesses
    kept = jnp.where(heavy, level - overdraft, weights)
    is_full = kept == level  # which would not fit, so such a column is its own alias
    packed = kept * np.uint32(2 * len(weights)) | alias.astype(jnp.uint32)
    return Alias(jnp.where(is_full, jnp.arange(len(weights), dtype=jnp.uint32), packed))
