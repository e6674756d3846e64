"""Programs that return exactly n first attempts, for a short n that keeps coming back.

The shared dense pass needs a copy and a second call to cut its buffer to size, which is half the
cost of a few draws. These run the same loop, so no draw depends on which of the two made it.
"""

import collections
import functools
from collections.abc import Callable, Hashable

import jax.numpy as jnp
from jax import Array, lax

from jaxreject._envelopes.cells.dense_pass import SHORT_STEP, run_steps
from jaxreject._envelopes.cells.shortcut import Shortcut
from jaxreject._jax.compiling import FAST_CODE, ONE_CORE, jit_with

Tailored = Callable[[Shortcut, Array], tuple[Array, Array]]

# Calls that earn the first program. Each doubles the price, so a varying n compiles only a few.
_PRICE = 32
_MOST_COUNTED = 1 << 10

_calls: collections.Counter[Hashable] = collections.Counter()
_programs: dict[Hashable, Tailored] = {}


def tailored(shortcut: Shortcut, rows: int) -> Tailored | None:
    """Count this call. The program gives the rows, and the words of the key's `Source`."""
    size = (rows, shortcut.records.shape, shortcut.records.dtype, shortcut.limits.shape)
    if size not in _programs:
        if len(_calls) > _MOST_COUNTED:
            _calls.clear()
        _calls[size] += 1
        if _calls[size] < _PRICE << len(_programs):
            return None
        _programs[size] = jit_with(FAST_CODE + ONE_CORE, functools.partial(_first_rows, rows=rows))
    return _programs[size]


def _first_rows(shortcut: Shortcut, key: Array, *, rows: int) -> tuple[Array, Array]:
    # Hidden, or XLA would unroll the loop and fuse, and so round, in another way.
    order = lax.optimization_barrier(jnp.array([0, 0, rows], jnp.uint32))
    shape = (rows + -rows % SHORT_STEP, *shortcut.limits.shape[1:])
    buffer = jnp.zeros(shape, shortcut.limits.dtype)
    buffer, source = run_steps(shortcut, key, order, buffer, step=SHORT_STEP)
    return buffer[:rows], source
