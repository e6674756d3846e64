"""The shortcut, run eagerly: a short and a long program serve all densities and every n.

A program keeps to one core and to the cache, and the host runs one for each core. XLA's own way,
to split every kernel, wakes its threads so often that a second core gains little.
"""

import collections
import functools
import math
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._envelopes.cells.drawing.first_attempt import FirstAttemptTable
from jaxreject._jax.arrays import power_of_two_above
from jaxreject._jax.random import HashKey, RandomWords
from jaxreject._jax.xla.cache import cached_program
from jaxreject._jax.xla.compiling import ONE_CORE, WIDE_VECTORS, jit_with

# Rows in a step of the program's loop, and numbers in a call. A short step ends before the calling
# thread has gone to sleep, which saves waking it.
_SHORT, _LONG = (1 << 10, 1 << 18), (1 << 12, 1 << 19)
_KEPT_BUFFERS = 4


class DensePass:
    """For draws of one shape and dtype. It holds no density, and threads may share it."""

    def __init__(self, shape: tuple[int, ...], dtype: Any, step: int, numbers: int) -> None:
        self.most_rows = max(numbers // power_of_two_above(math.prod(shape)), step)
        self._new_buffer = functools.partial(np.zeros, (self.most_rows, *shape), dtype)
        # To clear a fresh output would take longer than a few draws do.
        self._buffers: collections.deque[Array] = collections.deque(maxlen=_KEPT_BUFFERS)
        dense = functools.partial(_run_steps, step=step)
        self._program = jit_with(WIDE_VECTORS + ONE_CORE, dense, donate_argnums=3)
        self.clear_cache = self._program.clear_cache

    def calls(self, first_row: int, stop: int) -> Iterator[range]:
        """Each ends where the row's upper word changes, so that the program needs only one."""
        while first_row < stop:
            end = min(first_row + self.most_rows, stop, (first_row | 0xFFFFFFFF) + 1)
            yield range(first_row, end)
            first_row = end

    def write(
        self, out: np.ndarray, shortcut: FirstAttemptTable, key: Array, first_row: int
    ) -> Array:
        """Fill `out` with one call's first attempts. Returns the words of the key's `HashKey`."""
        order = np.array([*divmod(first_row, 1 << 32), len(out)], np.uint32)
        buffer, source = self._program(shortcut, key, order, self._free_buffer())
        out[:] = np.asarray(buffer)[: len(out)]
        if not buffer.committed:  # or it would tie later calls to its devices
            self._buffers.append(buffer)
        return source

    def _free_buffer(self) -> Any:
        try:
            buffer = self._buffers.pop()
        except IndexError:
            return self._new_buffer()
        return self._new_buffer() if buffer.is_deleted() else buffer


def dense_pass(shortcut: FirstAttemptTable, rows: int) -> DensePass:
    """The one that suits a run of so many rows."""
    shape, dtype = shortcut.limits.shape[1:], shortcut.limits.dtype
    sizes = _SHORT if rows * power_of_two_above(math.prod(shape)) <= _SHORT[1] else _LONG
    key = (DensePass, shortcut.records.shape, shape, dtype, sizes)
    return cached_program(key, lambda: DensePass(shape, dtype, *sizes))


def _run_steps(
    shortcut: FirstAttemptTable, key: Array, order: Array, buffer: Array, *, step: int
) -> tuple[Array, Array]:
    """`order` holds the first row, in two words, and how many rows are wanted."""
    source = HashKey.from_key(key)
    own_key = jnp.stack([source.key0, source.key1])
    given = jnp.concatenate([own_key, order])

    def advance(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        done, buffer = carry
        # Adding a zero that varies keeps the scalar work in the loop. Hoisted, it makes so many
        # small kernels that XLA wakes its threads for them, which takes longer than a few draws.
        key0, key1, high, first, _ = given + (done >> 31)
        low = first + done + jnp.arange(step, dtype=jnp.uint32)
        draws = shortcut.draws(RandomWords(HashKey(key0, key1), low, 0, high))
        return done + step, lax.dynamic_update_slice_in_dim(buffer, draws, done, 0)

    _, buffer = lax.while_loop(lambda carry: carry[0] < order[2], advance, (jnp.uint32(0), buffer))
    return buffer, own_key
