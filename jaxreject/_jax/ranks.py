"""Rank and select on a boolean mask, by population counts over packed words.

Only one count per 32 entries goes through a prefix sum, which is the slow step in XLA.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreject._jax.arrays import take

_SHORT = 32  # up to here, comparing with every entry beats a search


def _ones(words: Array) -> Array:
    return lax.population_count(words).astype(jnp.int32)


def _ones_below(words: Array, bit: Array) -> Array:
    return _ones(words & ((jnp.uint32(1) << bit) - 1))


def count_at_most(ascending: Array, values: Array) -> Array:
    """How many entries of a sorted array, its last aside, are <= each value."""
    last = len(ascending) - 1
    if last < 8:
        return sum(
            ((end <= values).astype(jnp.int32) for end in ascending[:-1]),
            jnp.zeros_like(values, jnp.int32),
        )
    if last < _SHORT:
        below = ascending[:-1].reshape(last, *(1,) * values.ndim) <= values[None]
        return jnp.sum(below, axis=0, dtype=jnp.int32)
    steps = last.bit_length()

    def halve(done: Array, found: Array) -> Array:
        ahead = jnp.minimum(found + jnp.int32(1 << (steps - 1 - done)), last)
        return jnp.where(take(ascending, ahead - 1) <= values, ahead, found)

    # Unrolled, each step would repeat all the earlier ones. The zeros are computed from the
    # operands so that, inside `shard_map`, they vary over the mesh as the result does.
    return lax.fori_loop(0, steps, halve, 0 * (ascending[0] <= values).astype(jnp.int32))


def running_total(values: Array) -> Array:
    """`cumsum`. For a short array, doubling shifts make one kernel where XLA would make five."""
    if len(values) > _SHORT:
        return jnp.cumsum(values, dtype=values.dtype)
    for step in range((len(values) - 1).bit_length()):
        values = values + jnp.pad(values[: -(1 << step)], (1 << step, 0))
    return values


class Ranks(NamedTuple):
    words: Array
    ends: Array  # set entries up to the end of each word

    @staticmethod
    def of(mask: Array) -> "Ranks":
        bits = jnp.pad(mask, (0, -len(mask) % 32)).reshape(-1, 32).astype(jnp.uint32)
        words = jnp.sum(bits << jnp.arange(32, dtype=jnp.uint32)[None], axis=1, dtype=jnp.uint32)
        return Ranks(words, running_total(_ones(words)))

    @property
    def total(self) -> Array:
        return self.ends[-1]

    def before_each(self, size: int) -> Array:
        """For each of the mask's `size` entries, how many earlier ones are set."""
        within = _ones_below(self.words[:, None], jnp.arange(32, dtype=jnp.uint32)[None])
        return ((self.ends - _ones(self.words))[:, None] + within).ravel()[:size]

    def positions(self, ranks: Array) -> Array:
        """Where the set entries of these ranks are. Meaningless for ranks from `total` up."""
        index = count_at_most(self.ends, ranks)
        word = take(self.words, index)
        within = ranks - take(self.ends, index) + _ones(word)
        bit = jnp.zeros_like(word)
        for step in (16, 8, 4, 2, 1):
            bit = jnp.where(_ones_below(word, bit + step) <= within, bit + step, bit)
        return index * 32 + bit.astype(jnp.int32)
