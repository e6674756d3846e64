"""Fences against fusion.

XLA fuses a cheap operation into each of its consumers by copying it, and the hash or the bound
behind it too. A fence has the value computed once and stored. Most are there for speed, and
stand as decorators outside the formulas. A few make sure that every user of a value sees the same
rounding of it, and a comment beside them says so.

For a GPU or a TPU a fence is `lax.optimization_barrier`. The CPU backend drops that before it
fuses, so there a fence is a branch or a loop that the compiler cannot see through.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._jax.aliases import Numeric, Shaped
from jaxreject._jax.arrays import PyTree, tree_zeros
from jaxreject._jax.xla.device import by_compiler, on_accelerator
from jaxreject._jax.xla.loops import cond, repeat, replace_if, while_loop
from jaxreject._jax.xla.marks import will_be_interpreted, xla_kernel
from jaxreject._jax.xla.packing import Packed

P = ParamSpec("P")
S = TypeVar("S")
T = TypeVar("T")

_MOST_ROWS_FOR_ONE_CORE = 4096  # a longer kernel is worth sharing among cores
_EVEN_SPLIT = 512  # such a kernel is padded to a multiple of this many rows
_barrier = lax.optimization_barrier


def unfused(function: Callable[[S], T], value: S) -> T:
    """`function(value)`, with XLA unable to fuse across either end."""
    if will_be_interpreted():
        return function(value)

    def fence(value: S) -> T:
        opaque = lax.optimization_barrier(jnp.array(True))
        return cond(
            opaque, lambda: function(value), lambda: tree_zeros(jax.eval_shape(function, value))
        )

    return by_compiler(value, cpu=fence, other=lambda value: _barrier(function(_barrier(value))))


def materialize(value: T) -> T:
    """Have `value` computed once, however many consumers it has."""
    return unfused(lambda value: value, value)


def materialize_in_place(value: Array) -> Array:
    """`materialize` for a long array. It cannot be differentiated in reverse mode.

    The fence is a loop that never runs, which does not copy the array as a branch would.
    """

    def fence(value: Array) -> Array:
        never = lax.optimization_barrier(jnp.array(False))
        return replace_if(never, lambda: jnp.zeros_like(value), value)

    return by_compiler(value, cpu=fence, other=_barrier)


def materialize_pair(first: Array, second: Array) -> tuple[Array, Array]:
    """`materialize_in_place` for two uint32 arrays that one computation makes.

    A kernel has one output, so they are stored as one complex array.
    """

    def fence(*pair: Array) -> tuple[Array, Array]:
        both = materialize_in_place(
            lax.complex(*(lax.bitcast_convert_type(x, np.float32) for x in pair))
        )
        first, second = (lax.bitcast_convert_type(x, np.uint32) for x in (both.real, both.imag))
        return first, second

    return by_compiler(first, second, cpu=fence, other=lambda *pair: _barrier(pair))


def fenced(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate `function` so that its result goes through `materialize`."""
    return functools.wraps(function)(
        lambda *args, **options: materialize(function(*args, **options))
    )


def fenced_vmap(function: Callable[..., T], in_axes: PyTree = 0) -> Callable[..., T]:
    return fenced(jax.vmap(function, in_axes))


def fenced_record(function: Callable[P, T]) -> Callable[P, T]:
    """`fenced`, in one kernel, for a function whose resulting arrays share their first axis."""

    @functools.wraps(function)
    def call(*args: P.args, **options: P.kwargs) -> T:
        record = function(*args, **options)
        return record if will_be_interpreted() else materialize(Packed.of(record)).unpack()

    return call


def record_kernel(function: Callable[..., T]) -> Callable[..., T]:
    """Have XLA compute the record in one kernel, whether or not the caller is interpreted."""
    if not will_be_interpreted():
        return fenced_record(function)
    packed = xla_kernel(lambda *args: Packed.of(function(*args)))
    return lambda *args: packed(*args).unpack()


def materialize_by_division(value: Numeric) -> Numeric:
    """Fence one array cheaply, by dividing it by a 1 that XLA cannot recognise.

    XLA never copies a division into its consumers.
    """
    if not isinstance(value, jax.Array):
        return value
    if value.dtype == bool:
        return materialize_by_division(value.astype(np.float32)) > 0
    one = lax.full_like(value, 1)
    return lax.div(value, lax.select((value > 2) & (value < 1), lax.full_like(value, 2), one))


def in_chunks(make: Callable[[Array], Array], point: Shaped, rows: int, size: int) -> Array:
    """Compute `make(row_indices)` for all rows, `size` at a time, so that scratch stays in cache.

    `point` has the shape and dtype of one row of the result.
    """
    if rows <= size:
        # XLA splits a long kernel among the cores, and vectorises it only if the split is even.
        padding = -rows % _EVEN_SPLIT if rows > _MOST_ROWS_FOR_ONE_CORE else 0
        return make(jnp.arange(rows + padding, dtype=jnp.int32))[:rows]
    lanes = jnp.arange(size, dtype=jnp.int32)
    needs_cores = size > _MOST_ROWS_FOR_ONE_CORE and not on_accelerator()

    def fill(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        starts = jnp.stack([carry[0], jnp.int32(rows - size)])  # the last chunk overlaps
        # Without a sort in it, JAX 0.12 takes this loop for a small one and runs it on one core.
        start = lax.sort(starts)[0] if needs_cores else jnp.minimum(*starts)
        made = make(start + lanes)
        made = materialize_in_place(made) if needs_cores else made
        return start + size, lax.dynamic_update_slice_in_dim(carry[1], made, start, 0)

    output = jnp.zeros((rows, *point.shape), point.dtype)
    if on_accelerator():  # a GPU runs a counted loop without waiting for the host
        return repeat(-(-rows // size), lambda step, out: fill((step * size, out))[1], output)
    return while_loop(lambda carry: carry[0] < rows, fill, (jnp.int32(0), output))[1]
