"""The dense pass of an eager call: every row's first attempt, made by programs of fixed sizes.

A program loops over as many steps as the call needs, and takes the table as an argument. So one
short and one long program serve every n, and all densities whose tables have one shape.

A program keeps to one core and to the cache, and the host runs one for each core. XLA's own way, to
split every kernel, wakes its threads so often that a second core gains little.
"""

import collections
import functools
import math
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._envelopes.cells.drawing.first_attempt import FirstAttemptTable
from jaxreject._jax.aliases import DType
from jaxreject._jax.arrays import power_of_two_above
from jaxreject._jax.random import HashKey, RandomWords
from jaxreject._jax.xla.cache import cached_program
from jaxreject._jax.xla.compiling import ONE_CORE, WIDE_VECTORS, jit_with

# Rows in one step of the program's loop. A short step ends before the calling thread has gone to
# sleep, which saves waking it.
_SHORT_STEP_ROWS = 1 << 10
_LONG_STEP_ROWS = 1 << 12
# The most numbers that one call makes. A run that fits in one short call uses the short program.
_SHORT_CALL_NUMBERS = 1 << 18
_LONG_CALL_NUMBERS = 1 << 19
_KEPT_BUFFERS = 4  # the most output buffers that are kept for later calls


class DensePass:
    """A compiled dense pass for draws of one shape and dtype, which threads may share.

    It makes `step` rows at a time, and about `numbers` numbers in a call at most.
    """

    def __init__(self, shape: tuple[int, ...], dtype: DType, step: int, numbers: int) -> None:
        self.most_rows = max(numbers // power_of_two_above(math.prod(shape)), step)
        self._new_buffer = functools.partial(np.zeros, (self.most_rows, *shape), dtype)
        # Buffers are donated and reused, since clearing a fresh one takes longer than a few draws.
        self._buffers: collections.deque[Array] = collections.deque(maxlen=_KEPT_BUFFERS)
        dense = functools.partial(_run_steps, step=step)
        self._program = jit_with(WIDE_VECTORS + ONE_CORE, dense, donate_argnums=3)
        self.clear_cache = self._program.clear_cache

    def calls(self, first_row: int, stop: int) -> Iterator[range]:
        """Divide the rows from `first_row` to `stop` among calls of the program.

        A call also ends where the row's high word changes, so that the program needs only one.
        """
        while first_row < stop:
            end = min(first_row + self.most_rows, stop, (first_row | 0xFFFFFFFF) + 1)
            yield range(first_row, end)
            first_row = end

    def write(self, out: np.ndarray, table: FirstAttemptTable, key: Array, first_row: int) -> Array:
        """Fill `out` with one call's first attempts, and return the two words of the `HashKey`."""
        extent = np.array([*divmod(first_row, 1 << 32), len(out)], np.uint32)
        buffer, source = self._program(table, key, extent, self._free_buffer())
        out[:] = np.asarray(buffer)[: len(out)]
        if not buffer.committed:  # a committed one would tie later calls to its devices
            self._buffers.append(buffer)
        return source

    def _free_buffer(self) -> Array | np.ndarray:
        """Take a buffer that an earlier call has finished with, or else make one."""
        try:
            buffer = self._buffers.pop()
        except IndexError:
            return self._new_buffer()
        return self._new_buffer() if buffer.is_deleted() else buffer


def dense_pass(table: FirstAttemptTable, rows: int) -> DensePass:
    """Return the cached pass, short or long, that suits a run of this many rows."""
    shape, dtype = table.limits.shape[1:], table.limits.dtype
    is_short = rows * power_of_two_above(math.prod(shape)) <= _SHORT_CALL_NUMBERS
    step = _SHORT_STEP_ROWS if is_short else _LONG_STEP_ROWS
    numbers = _SHORT_CALL_NUMBERS if is_short else _LONG_CALL_NUMBERS
    key = (DensePass, table.records.shape, shape, dtype, is_short)
    return cached_program(key, lambda: DensePass(shape, dtype, step, numbers))


def _run_steps(
    table: FirstAttemptTable, key: Array, extent: Array, buffer: Array, *, step: int
) -> tuple[Array, Array]:
    """Write first attempts into `buffer`, and return it with the two words of the `HashKey`.

    `extent`, (3,), holds the first row's high and low words, and the number of rows wanted.
    """
    source = HashKey.from_key(key)
    key_words = jnp.stack([source.key0, source.key1])
    scalars = jnp.concatenate([key_words, extent])

    def advance(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        done, buffer = carry
        # Adding a zero that varies keeps the scalar work in the loop. Hoisted, it makes so many
        # small kernels that XLA wakes its threads for them, which takes longer than a few draws.
        key0, key1, high, first, _ = scalars + (done >> 31)
        low = first + done + jnp.arange(step, dtype=jnp.uint32)
        draws = table.draws(RandomWords(HashKey(key0, key1), low, 0, high))
        return done + step, lax.dynamic_update_slice_in_dim(buffer, draws, done, 0)

    _, buffer = lax.while_loop(lambda carry: carry[0] < extent[2], advance, (jnp.uint32(0), buffer))
    return buffer, key_words
