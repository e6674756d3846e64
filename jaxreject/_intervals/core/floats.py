"""Outward rounding, and array operations that emit nothing when their operands are known.

XLA cannot round in a chosen direction. So a rule computes an end of an interval as usual, and then
moves it outwards, with `down` or `up`, by an allowance for the error. The allowances that depend on
the device or on XLA's order of summation are defined here.

A value is *static* if it is known while tracing, and is then a NumPy array or a Python number. The
operations here keep it so. That lets a rule drop the cases that cannot arise, which is most of what
keeps compilation short.
"""

import functools
from types import ModuleType
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreject._jax.aliases import Numeric
from jaxreject._jax.xla.device import float32_errors

Array: TypeAlias = Numeric  # A JAX array, a NumPy array or a Python scalar.
INF = float("inf")


def is_static(*values: Array) -> bool:
    return not any(isinstance(value, jax.Array) for value in values)


def module(*values: Array) -> ModuleType:
    """Return `np` if all the values are static, and `jnp` otherwise."""
    return np if is_static(*values) else jnp


def always(condition: Array) -> bool:
    """Whether the condition is known, while tracing, to hold everywhere."""
    return is_static(condition) and bool(np.all(condition))


def never(condition: Array) -> bool:
    """Whether the condition is known, while tracing, to hold nowhere."""
    return is_static(condition) and not np.any(condition)


def is_float(value: Array) -> bool:
    return jnp.issubdtype(value.dtype, jnp.floating)


def is_integer(value: Array) -> bool:
    return jnp.issubdtype(value.dtype, jnp.integer)


def broadcast(value: Array, shape: tuple[int, ...]) -> Array:
    return value if np.shape(value) == shape else module(value).broadcast_to(value, shape)


def where(condition: Array, yes: Array, no: Array) -> Array:
    """Like `jnp.where`, but quicker to trace. A static condition may leave it unbroadcast."""
    dtype = yes.dtype if hasattr(yes, "dtype") else getattr(no, "dtype", None)
    yes, no = (np.asarray(v, dtype) if is_static(v) else v for v in (yes, no))
    if always(condition):
        return yes
    if never(condition):
        return no
    if is_static(condition, yes, no):
        return np.where(condition, yes, no)
    shape = np.broadcast_shapes(np.shape(condition), yes.shape, no.shape)
    return lax.select(*(broadcast(v, shape) for v in (condition, yes, no)))


def both(a: Array, b: Array) -> Array:
    """Return `a & b`, which is static if a static operand decides it."""
    if never(a) or never(b):
        return np.False_
    return b if always(a) else a if always(b) else a & b


def either(a: Array, b: Array) -> Array:
    """Return `a | b`, which is static if a static operand decides it."""
    if always(a) or always(b):
        return np.True_
    return b if never(a) else a if never(b) else a | b


def minimum(*values: Array) -> Array:
    return functools.reduce(lambda a, b: module(a, b).minimum(a, b), values)


def maximum(*values: Array) -> Array:
    return functools.reduce(lambda a, b: module(a, b).maximum(a, b), values)


def finite(value: Array) -> Array:
    return np.isfinite(value) if is_static(value) else lax.is_finite(value)


def unless_nan(value: Array, replacement: Array) -> Array:
    """Return the value, with `replacement` in place of each NaN."""
    return where(value != value, replacement, value)


def epsilon(value: Array) -> float:
    return float(jnp.finfo(value.dtype).eps)


def tiny(value: Array) -> float:
    """Return the least normal float of the value's dtype. XLA flushes smaller ones to zero."""
    return float(jnp.finfo(value.dtype).tiny)


def library_epsilon(value: Array) -> float:
    """Return the unit in which the errors of XLA's special functions are counted.

    It is 64 epsilons in float64, where they lose more bits. In float32 it grows with the device's
    errors in logarithms, exponentials and quotients, of which the other functions are made.
    """
    if value.dtype == np.float64:
        return 64 * epsilon(value)
    return epsilon(value) * max(1, *(float32_errors().get(op, 0) for op in ("log", "exp", "div")))


def allowance(op: str, value: Array, on_cpu: Array) -> Array:
    """Return the relative error of two evaluations of `op` on this device.

    `on_cpu` is that error on a CPU, in library epsilons. A TPU's own error is added where it is
    known.
    """
    if value.dtype == np.float64 or op not in float32_errors():
        return on_cpu * library_epsilon(value)
    return (on_cpu + 2.25 * float32_errors()[op]) * epsilon(value)


def is_coarse(value: Array) -> bool:
    """Whether it is float32 on a TPU, where exp or pow may err across 1, and expm1 below -1."""
    return value.dtype != np.float64 and bool(float32_errors())


def quotient_error(value: Array) -> float:
    """Return a quotient's relative error. XLA may make it a product with the reciprocal."""
    return (3 + 2.25 * float32_errors().get("div", 0) * is_coarse(value)) * epsilon(value)


def quotient_roundings(like: Array) -> float:
    """Return `quotient_error` in epsilons: 3, or more on a TPU."""
    return quotient_error(like) / epsilon(like)


def down(value: Array, error: Array) -> Array:
    """Move down by a relative error. Signs, zeros and infinities stay as they are."""
    if never(error != 0):
        return value
    one = np.ones((), value.dtype)
    return value * where(value > 0, one - error, one + error)


def up(value: Array, error: Array) -> Array:
    """Move up by a relative error. Signs, zeros and infinities stay as they are."""
    return down(value, -error)


def sum_error(terms: int) -> float:
    """Return a sum's error in epsilons of its terms' total size. XLA adds long arrays in a tree."""
    return 0.0 if terms < 2 else min((terms - 1) / 2, 3 + float(np.log2(terms)) / 2)


def dot_error(terms: int) -> float:
    """As `sum_error`, for matrix products, which add long runs in order."""
    return min(terms / 2, 8 + terms / 16)


def product_sum_error(terms: int) -> float:
    """As `sum_error`, for a sum of products that broadcast or have axes of length one."""
    if jax.__version_info__ >= (0, 12):
        return 2 * sum_error(terms) if terms > 64 else sum_error(terms)
    return min(dot_error(terms), 400.0)  # It becomes a matrix product, in blocks.
