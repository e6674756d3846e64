"""Small helpers on arrays and on pytrees of them."""

import math
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxreject._jax.aliases import DType, Numeric, Shaped

PyTree = Any  # nested containers of arrays, as `jax.tree` sees them
T = TypeVar("T")


def default_float() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.float64)


def default_int() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.int64)


def is_float(array: Shaped) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


def is_inexact(array: Shaped) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_float(value: Numeric, name: str) -> Numeric:
    """Convert to the default float. Host values stay in NumPy, to be checked even under `jit`."""
    if isinstance(value, jax.Array) or is_traced(value):
        return jnp.asarray(value, default_float())
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be a real number or an array of them, got {value!r}.")
    with np.errstate(over="ignore"):
        return array.astype(default_float())


def as_array(leaf: Numeric) -> Numeric:
    """Convert to an array with no weak type.

    Host values are copied, so that a later change by the caller cannot reach them.
    """
    if isinstance(leaf, jax.Array):
        return leaf.astype(leaf.dtype) if jax.typeof(leaf).weak_type else leaf
    if isinstance(leaf, jax.ShapeDtypeStruct):
        return leaf
    with np.errstate(over="ignore"):
        return np.array(leaf, jax.dtypes.canonicalize_dtype(np.result_type(leaf)))


def detach(tree: T) -> T:
    """`stop_gradient`, with no dispatch for concrete leaves."""
    return jax.tree.map(
        lambda leaf: lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf, tree
    )


def take(tree: T, index: Numeric) -> T:
    """Index every leaf's leading axis. Indices must be in range; skipping the check vectorises."""
    return jax.tree.map(
        lambda leaf: (
            jnp.asarray(leaf).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        ),
        tree,
    )


def put(tree: T, index: Array, values: T) -> T:
    """Set rows of every leaf. Indices out of range, negative ones included, are dropped."""
    return jax.tree.map(
        lambda leaf, new: leaf.at[index].set(
            new.astype(leaf.dtype), mode="drop", wrap_negative_indices=False
        ),
        tree,
        values,
    )


def tree_where(mask: Numeric, chosen: T, other: T) -> T:
    """`jnp.where` over pytrees, with the mask aligned to the leading axes."""

    def where(first: Array, second: Array) -> Array:
        missing = max(jnp.ndim(first), jnp.ndim(second)) - jnp.ndim(mask)
        return jnp.where(jnp.reshape(mask, jnp.shape(mask) + (1,) * missing), first, second)

    return jax.tree.map(where, chosen, other)


def invalid_points(point: PyTree, *leading: int) -> PyTree:
    """Return points of shape `(*leading, *point.shape)` that are filled with `invalid_value`."""
    return jax.tree.map(
        lambda leaf: jnp.full((*leading, *leaf.shape), invalid_value(leaf.dtype), leaf.dtype), point
    )


def invalid_value(dtype: DType) -> Numeric:
    """Return what marks a missing draw: NaN, the least integer of the dtype, or False."""
    if jnp.issubdtype(dtype, jnp.integer):
        return jnp.iinfo(dtype).min
    return np.nan if jnp.issubdtype(dtype, jnp.inexact) else False


def power_of_two_above(count: float) -> int:
    """The least power of two that is at least `count`."""
    return 1 << (max(math.ceil(count), 1) - 1).bit_length()


def tree_zeros(point: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), point)


def truncate_mantissa(x: Array, bits: int) -> Array:
    """Round towards zero, keeping at most `bits` bits after the leading one. `x` must not be NaN.

    Programs that compute `x` with different rounding then nearly always agree on the result.
    """
    word = np.dtype(f"uint{8 * x.dtype.itemsize}")
    mask = ~word.type((1 << max(np.finfo(x.dtype).nmant - bits, 0)) - 1)
    return lax.bitcast_convert_type(lax.bitcast_convert_type(x, word) & mask, x.dtype)


def step_towards(start: Array, goal: ArrayLike, least: float | None = None) -> Array:
    """Return the next float from `start` towards `goal`, but at least `least` away.

    The default for `least` is the smallest normal float, because XLA flushes denormals to zero.
    """
    start, goal = detach((jnp.asarray(start), jnp.asarray(goal)))
    least = float(np.finfo(start.dtype).tiny) if least is None else least
    neighbour = jnp.nextafter(start, goal)
    return jnp.where(
        jnp.abs(neighbour - start) < least, start + jnp.sign(goal - start) * least, neighbour
    )
