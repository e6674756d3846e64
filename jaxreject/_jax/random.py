"""Counter-based random words.

Every word is a hash of the user's key and the place where it is used, so any row or block can be
made alone, on any device. The hash is Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw,
2011), the one behind JAX's default key. It is written out because JAX's CPU lowering is a loop
that cannot fuse with its consumers and runs over ten times slower.
"""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxreject._jax.aliases import DType, Numeric
from jaxreject._jax.arrays import default_float
from jaxreject._jax.pytrees import Struct, static
from jaxreject._jax.xla.fences import materialize_in_place, materialize_pair
from jaxreject._jax.xla.marks import xla_kernel_compiled_once

# Threefry's own constants.
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_KEY_PARITY = np.uint32(0x1BD11BDA)
# Counters that neither jax.random.split nor a block of ours can reach.
_ROOT_COUNTER = (np.uint32(0xEA617872), np.uint32(0xE56A6374))
_FORK_COUNTER = np.uint32(0xFFFFFFFF)


@xla_kernel_compiled_once
@jax.jit(inline=True)
def threefry(key0: Numeric, key1: Numeric, first: Numeric, second: Numeric) -> tuple[Array, Array]:
    """Hash a two-word counter under a two-word key. All four are uint32 of one shape."""
    schedule = (key0, key1, key0 ^ key1 ^ _KEY_PARITY)
    first, second = first + key0, second + key1
    for step in range(20):
        turn = _ROTATIONS[step % 8]
        first = lax.add(first, second)
        second = ((second << np.uint32(turn)) | (second >> np.uint32(32 - turn))) ^ first
        if step % 4 == 3:
            injection = step // 4 + 1
            first = first + schedule[injection % 3]
            second = second + (schedule[(injection + 1) % 3] + np.uint32(injection))
    return first, second


def _word(value: ArrayLike) -> Array:
    return jnp.asarray(value).astype(jnp.uint32)


class HashKey(Struct):
    """A 64-bit key of our own, which remembers the type of the user's key."""

    key0: Array  # (): the first uint32 word
    key1: Array  # (): the second
    key_impl: Any = static(default=None)  # the user's generator, from `jax.random.key_impl`
    key_shape: tuple[int, ...] = static(default=())  # of the data of one of its keys

    @staticmethod
    def from_key(key: Array) -> "HashKey":
        """Hash a JAX key of any type, two words at a time."""
        data = jax.random.key_data(key)
        padded = jnp.pad(_word(data).ravel(), (0, data.size % 2))
        state: tuple[Numeric, Numeric] = _ROOT_COUNTER
        for pair in range(0, padded.size, 2):
            state = threefry(padded[pair], padded[pair + 1], *state)
        return HashKey(state[0], state[1], jax.random.key_impl(key), data.shape)

    def fork(self, index: Numeric) -> "HashKey":
        """Derive an independent key for each index, like `jax.random.fold_in`."""
        key = threefry(self.key0, self.key1, _word(index), _FORK_COUNTER)
        return HashKey(key[0], key[1], self.key_impl, self.key_shape)


class RandomWords:
    """Random numbers for a batch of proposals, each of which is identified by three counters.

    Every method returns new values of shape `self.shape + shape`. What a proposal gets depends on
    its counters and on the calls made before, never on the rest of the batch. `first` and `second`
    are the counter that is hashed. `third` and the number of hashes so far are added to the two
    words of the key.
    """

    def __init__(
        self, source: HashKey, first: Numeric, second: Numeric, third: Numeric = 0
    ) -> None:
        self._source = source
        self._counters = (_word(first), _word(second), _word(third))
        self._used: Numeric = 0  # hashes made so far for each proposal
        # A hash gives two words. Those not yet handed out wait here, by their shape.
        self._spare: dict[tuple[int, ...], list[Array]] = {}
        self.shape = jnp.broadcast_shapes(*(counter.shape for counter in self._counters))

    def bits(self, shape: tuple[int, ...] = ()) -> Array:
        """Uniform uint32 words."""
        if self._spare.get(shape):
            return self._spare[shape].pop(0)
        first, second, third = (c.reshape(c.shape + (1,) * len(shape)) for c in self._counters)
        # Threefry's streams are independent for distinct keys, consecutive ones included.
        offsets = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape) + _word(self._used)
        self._used = self._used + math.prod(shape)
        inputs = (self._source.key0 + third, self._source.key1 + offsets, first, second)
        words, spare = threefry(*(jnp.broadcast_to(value, self.shape + shape) for value in inputs))
        self._spare[shape] = [spare]
        return words

    def uniform(self, shape: tuple[int, ...] = (), dtype: DType = None) -> Array:
        """Floats in the open interval (0, 1), in steps of 2^-32 near zero (2^-64 in float64)."""
        dtype = default_float() if dtype is None else dtype
        return self._to_uniform(self.bits(shape), shape, dtype)

    def coordinates(self, count: int, dtype: DType) -> list[Array]:
        """Several uniforms for each proposal, whose leading 32 bits are the same in any dtype."""
        return [self._to_uniform(word, (), dtype) for word in [self.bits() for _ in range(count)]]

    def _to_uniform(self, word: Array, shape: tuple[int, ...], dtype: DType) -> Array:
        """Scale a word into (0, 1). In float64, a second word supplies the lower bits."""
        value = word.astype(dtype)
        fraction = 0.5 if dtype == np.float32 else (self.bits(shape).astype(dtype) + 0.5) * 2.0**-32
        return jnp.minimum((value + fraction) * 2.0**-32, 1 - np.finfo(dtype).epsneg)

    def store_next(self, count: int) -> None:
        """Have the next `count` words written to memory before use. Call it before any `bits`.

        Without gathers in hardware, LLVM does not vectorise whatever computes an address. So a hash
        that is fused with a table read runs four times as slowly.
        """
        stored = [materialize_pair(self.bits(), self.bits()) for _ in range(count // 2)]
        odd = [materialize_in_place(self.bits())] if count % 2 else []
        self._spare[()] = [*itertools.chain(*stored), *odd, *self._spare[()]]

    def for_parts(self, count: int) -> "RandomWords":
        """Return independent words for `count` parts of each proposal, on a new first axis."""
        first, second, third = (jnp.broadcast_to(c, self.shape)[None] for c in self._counters)
        parts = jnp.arange(1, count + 1, dtype=jnp.uint32).reshape(-1, *(1,) * len(self.shape))
        return RandomWords(self._source, first, second, third + parts)

    def reserve(self, count: int) -> int:
        """Set aside `count` hashes for a loop, and return the position to give to `resumed`."""
        start, self._used = self._used, self._used + count
        return start

    def resumed(self, position: Numeric) -> "RandomWords":
        """Return the same batch, continuing from a reserved position, which may be traced."""
        words = RandomWords(self._source, *self._counters)
        words._used = position
        return words

    def keys(self) -> Array:
        """Return a key of the user's own type for each proposal, for use with `jax.random`."""
        source = self._source
        return jax.random.wrap_key_data(self.bits(source.key_shape), impl=source.key_impl)

    def shared_key(self) -> Array:
        """Return one such key for the whole batch, made from its first proposal's counters."""
        leader = RandomWords(self._source, *(counter.ravel()[0] for counter in self._counters))
        return leader.resumed(self.reserve(math.prod(self._source.key_shape))).keys()


def check_key(key: Numeric) -> Array:
    """Return a typed key for either a typed or a legacy one."""
    dtype = getattr(key, "dtype", None)
    if dtype == np.uint32 and key.ndim > 0:
        key = jax.random.wrap_key_data(key)
    elif dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key):
        shown = repr(key) if isinstance(key, int) else type(key).__name__
        raise TypeError(
            f"key must be a JAX random key, got {shown}. Make one with jax.random.key(seed), "
            "and pass it first."
        )
    if key.shape != ():
        raise ValueError(
            f"key must be a single key, got shape {key.shape}. Use jax.vmap for many keys."
        )
    return key
