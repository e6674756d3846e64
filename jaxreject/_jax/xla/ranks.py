"""Find the rank of each true entry of a mask, and the position of the entry with a given rank.

The plain way is a prefix sum over the mask, which is slow in XLA. Here the mask is packed into
32-bit words, and only the words' population counts go through a prefix sum. A rank is then the
count before its word plus the set bits below it. A position is found by a binary search for the
word, and another within it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._jax.aliases import Numeric
from jaxreject._jax.arrays import take
from jaxreject._jax.xla.device import on_accelerator, pads_last_axis

_SHORT = 32  # up to this length, work on every entry beats a binary search or `cumsum`
_MOST_UNROLLED = 8  # up to this length, entries are compared one by one, with no reduction


def _ones(words: Array) -> Array:
    return lax.population_count(words).astype(jnp.int32)


def _ones_below(words: Array, bit: Array) -> Array:
    return _ones(words & ((jnp.uint32(1) << bit) - 1))


def count_at_most(ascending: Array, values: Array) -> Array:
    """Count, for each value, the entries of `ascending[:-1]` that are at most that value."""
    last = len(ascending) - 1
    if last < _MOST_UNROLLED:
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

    # The zeros are computed from the operands so that, inside `shard_map`, they vary over the mesh
    # as the result does.
    return run_binary_search(steps, halve, 0 * (ascending[0] <= values).astype(jnp.int32))


def run_binary_search(steps: int, halve: Callable[[Numeric, Array], Array], start: Array) -> Array:
    """Run the steps of a binary search.

    Unrolled, they make one kernel on a GPU, where each trip of a loop is four. On a CPU each
    unrolled step would repeat all the earlier ones.
    """
    if not on_accelerator():
        return lax.fori_loop(jnp.int32(0), steps, halve, start)
    for done in range(steps):
        start = halve(np.int32(done), start)
    return start


def running_total(values: Array) -> Array:
    """`cumsum`. For a short array, doubling shifts make one kernel where XLA would make five."""
    if len(values) > _SHORT:
        return jnp.cumsum(values, dtype=values.dtype)
    for step in range((len(values) - 1).bit_length()):
        values = values + jnp.pad(values[: -(1 << step)], (1 << step, 0))
    return values


def _packed(mask: Array) -> Array:
    """Pack each 32 entries into one word, with the first as the lowest bit."""
    if pads_last_axis():  # so four words are packed from each row of 128
        rows, places = jnp.pad(mask, (0, -len(mask) % 128)).reshape(-1, 128), np.arange(128)
        values = np.where(places // 32 == np.arange(4)[:, None], 1 << places % 32, 0)
        words = [
            jnp.sum(jnp.where(rows, x[None], 0), 1, jnp.uint32) for x in values.astype(np.uint32)
        ]
        return jnp.stack(words, axis=1).ravel()[: -(-len(mask) // 32)]
    bits = jnp.pad(mask, (0, -len(mask) % 32)).reshape(-1, 32).astype(jnp.uint32)
    return jnp.sum(bits << jnp.arange(32, dtype=jnp.uint32)[None], axis=1, dtype=jnp.uint32)


class Ranks(NamedTuple):
    """A mask, prepared for questions of rank and position."""

    words: Array  # (ceil(n / 32),): the mask as bits
    ends: Array  # (ceil(n / 32),): the number of true entries up to the end of each word

    @staticmethod
    def of(mask: Array) -> "Ranks":
        words = _packed(mask)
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
