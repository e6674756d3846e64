"""Walker's alias method on integer weights, so that the table is exact in any float width."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._jax.arrays import take
from jaxreject._jax.ranks import count_at_most

TOTAL = 1 << 31


class Alias(NamedTuple):
    """A word picks a column, then a side of it: side 2c is entry c, side 2c + 1 its alias."""

    thresholds: Array
    entries: Array  # one per side

    def side(self, word: Array) -> Array:
        bits = len(self.thresholds).bit_length() - 1
        column = (word >> (32 - bits)).astype(jnp.int32)
        aliased = (word & ((TOTAL >> bits) - 1)) >= take(self.thresholds, column)
        return 2 * column + aliased.astype(jnp.int32)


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
    entries = jnp.stack([jnp.arange(len(weights), dtype=jnp.int32), alias], axis=1).ravel()
    return Alias(jnp.where(heavy, level - overdraft, weights), entries)
