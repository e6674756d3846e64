"""Fences against fusion.

XLA's CPU backend fuses a cheap operation into each of its consumers by copying it, and the hash
or the bound behind it too. A fence has the value computed once and stored. No result depends on
one, so they stand as decorators, outside the formulas, wherever that is as fast.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._jax.arrays import tree_zeros
from jaxreject._jax.loops import cond, while_loop
from jaxreject._jax.packing import Packed

P = ParamSpec("P")
S = TypeVar("S")
T = TypeVar("T")


def unfused(function: Callable[[S], T], value: S) -> T:
    """`function(value)`, with XLA's CPU backend unable to fuse across either end.

    `optimization_barrier` is dropped before fusion there, but a branch on its result survives.
    """

    def fence(value: S) -> T:
        opaque = lax.optimization_barrier(jnp.array(True))
        return cond(
            opaque, lambda: function(value), lambda: tree_zeros(jax.eval_shape(function, value))
        )

    return lax.platform_dependent(value, cpu=fence, default=function)


def materialize(value: T) -> T:
    """Have `value` computed once, however many consumers it has."""
    return unfused(lambda value: value, value)


def fenced(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, with its result materialized."""
    return functools.wraps(function)(
        lambda *args, **options: materialize(function(*args, **options))
    )


def fenced_vmap(function: Callable[..., T], in_axes: Any = 0) -> Callable[..., T]:
    return fenced(jax.vmap(function, in_axes))


def fenced_record(function: Callable[P, T]) -> Callable[P, T]:
    """`fenced`, in one kernel, for a result whose arrays share their first axis."""
    packed = fenced(lambda *args, **options: Packed.of(function(*args, **options)))
    return functools.wraps(function)(lambda *args, **options: packed(*args, **options).unpack())


def stored(value: Any) -> Any:
    """A light fence for one array: XLA never copies a division, so divide by a disguised one."""
    if not isinstance(value, jax.Array):
        return value
    if value.dtype == bool:
        return stored(value.astype(np.float32)) > 0
    one = lax.full_like(value, 1)
    return lax.div(value, lax.select((value > 2) & (value < 1), lax.full_like(value, 2), one))


def in_chunks(make: Callable[[Array], Array], output: Array, size: int) -> Array:
    """Fill `output` with `make(row_indices)`, so that scratch memory stays in the cache."""
    rows = len(output)
    lanes = jnp.arange(min(size, rows), dtype=jnp.int32)
    if rows <= size:
        return make(lanes)

    def fill(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        start = jnp.minimum(carry[0], rows - size)  # the last chunk overlaps the one before
        made = materialize(make(start + lanes))
        return start + size, lax.dynamic_update_slice_in_dim(carry[1], made, start, 0)

    return while_loop(lambda carry: carry[0] < rows, fill, (jnp.int32(0), output))[1]
