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

from jaxreject._jax.arrays import default_float
from jaxreject._jax.eager.hosting import xla_kernel_compiled_once
from jaxreject._jax.pytrees import Struct, static
from jaxreject._jax.xla.fences import materialize_in_place, materialize_pair

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_KEY_PARITY = np.uint32(0x1BD11BDA)
# Counters that neither jax.random.split nor a block of ours can reach.
_ROOT_COUNTER = (np.uint32(0xEA617872), np.uint32(0xE56A6374))
_FORK_COUNTER = np.uint32(0xFFFFFFFF)


@xla_kernel_compiled_once
@jax.jit(inline=True)
def threefry(key0: Any, key1: Any, first: Any, second: Any) -> tuple[Array, Array]:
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


def _word(value: Any) -> Array:
    return jnp.asarray(value).astype(jnp.uint32)


class HashKey(Struct):
    """A 64-bit key of our own, which remembers the type of the user's key."""

    key0: Array
    key1: Array
    key_impl: Any = static(default=None)
    key_shape: tuple[int, ...] = static(default=())

    @staticmethod
    def from_key(key: Array) -> "HashKey":
        data = jax.random.key_data(key)
        padded = jnp.pad(_word(data).ravel(), (0, data.size % 2))
        state: tuple[Any, Any] = _ROOT_COUNTER
        for pair in range(0, padded.size, 2):
            state = threefry(padded[pair], padded[pair + 1], *state)
        return HashKey(state[0], state[1], jax.random.key_impl(key), data.shape)

    def fork(self, index: Any) -> "HashKey":
        """An independent source for each index, like `jax.random.fold_in`."""
        key = threefry(self.key0, self.key1, _word(index), _FORK_COUNTER)
        return HashKey(key[0], key[1], self.key_impl, self.key_shape)


class RandomWords:
    """Fresh randomness for a batch of proposals, each named by its counters.

    Every method returns new values of shape `self.shape + shape`. What a proposal gets depends on
    its counters and on the calls made before, never on the rest of the batch.
    """

    def __init__(self, source: HashKey, first: Any, second: Any, third: Any = 0) -> None:
        self._source = source
        self._counters = (_word(first), _word(second), _word(third))
        self._used: Any = 0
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

    def uniform(self, shape: tuple[int, ...] = (), dtype: Any = None) -> Array:
        """Floats in the open interval (0, 1), in steps of 2^-32 near zero (2^-64 in float64)."""
        dtype = default_float() if dtype is None else dtype
        return self._refined(self.bits(shape), shape, dtype)

    def coordinates(self, count: int, dtype: Any) -> list[Array]:
        """Several uniforms for each proposal, whose leading 32 bits are the same in any dtype."""
        return [self._refined(word, (), dtype) for word in [self.bits() for _ in range(count)]]

    def _refined(self, word: Array, shape: tuple[int, ...], dtype: Any) -> Array:
        value = word.astype(dtype)
        fraction = 0.5 if dtype == np.float32 else (self.bits(shape).astype(dtype) + 0.5) * 2.0**-32
        return jnp.minimum((value + fraction) * 2.0**-32, 1 - np.finfo(dtype).epsneg)

    def store_next(self, count: int) -> None:
        """Have the next words written out before they are used. Call it before any `bits`.

        Without gathers in hardware, LLVM does not vectorise whatever computes an address. So a hash
        that is fused with a table read runs four times as slowly.
        """
        stored = [materialize_pair(self.bits(), self.bits()) for _ in range(count // 2)]
        odd = [materialize_in_place(self.bits())] if count % 2 else []
        self._spare[()] = [*itertools.chain(*stored), *odd, *self._spare[()]]

    def spread(self, count: int) -> "RandomWords":
        """Other words, for `count` parts of each proposal, on a new first axis."""
        first, second, third = (jnp.broadcast_to(c, self.shape)[None] for c in self._counters)
        parts = jnp.arange(1, count + 1, dtype=jnp.uint32).reshape(-1, *(1,) * len(self.shape))
        return RandomWords(self._source, first, second, third + parts)

    def reserve(self, count: int) -> int:
        """Set aside `count` hashes, for a loop to reach through `resumed`."""
        start, self._used = self._used, self._used + count
        return start

    def resumed(self, position: Any) -> "RandomWords":
        """The same batch, continuing from a reserved (and possibly traced) position."""
        words = RandomWords(self._source, *self._counters)
        words._used = position
        return words

    def keys(self) -> Array:
        """Keys of the user's own type, for code that draws with `jax.random`."""
        source = self._source
        return jax.random.wrap_key_data(self.bits(source.key_shape), impl=source.key_impl)

    def shared_key(self) -> Array:
        """One such key for the whole batch, which is named by its first proposal."""
        leader = RandomWords(self._source, *(counter.ravel()[0] for counter in self._counters))
        return leader.resumed(self.reserve(math.prod(self._source.key_shape))).keys()


def check_key(key: Any) -> Array:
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
