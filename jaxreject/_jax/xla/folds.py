"""Several reductions in one kernel.

XLA's CPU backend expands an ordinary reduction into a tree of three or four kernels, each compiled
apart. A reduction with several operands stays whole, and takes its inputs' arithmetic in with it.
It runs element by element, so it suits arrays of some thousands.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._jax.arrays import is_float
from jaxreject._jax.xla.marks import will_be_interpreted

# The ordinary reduction for each way to combine, which is what the interpreter runs.
_ORDINARY: dict[object, Callable] = {lax.add: jnp.sum, lax.min: jnp.min, lax.max: jnp.max}


class Fold(NamedTuple):
    """A reduction that has yet to be made, by `fold`."""

    values: Array  # (..., n)
    combine: Callable[[Array, Array], Array]
    identity: float


def total(values: Array) -> Fold:
    return Fold(values.astype(jnp.int32) if values.dtype == bool else values, lax.add, 0)


def least(values: Array) -> Fold:
    return Fold(values, lax.min, np.inf if is_float(values) else np.iinfo(values.dtype).max)


def greatest(values: Array) -> Fold:
    return Fold(values, lax.max, -np.inf if is_float(values) else np.iinfo(values.dtype).min)


def first(mask: Array) -> Fold:
    """The index of the first true entry, or of the last entry if there is none."""
    size = mask.shape[-1]
    return least(
        jnp.where(mask, lax.broadcasted_iota(jnp.int32, mask.shape, mask.ndim - 1), size - 1)
    )


def fold(*folds: Fold) -> tuple[Array, ...]:
    """Make all the reductions at once, over the last axis. Their arrays must have one shape."""
    values, combiners, identities = zip(*folds, strict=True)
    if will_be_interpreted():
        return tuple(_ORDINARY[f](v, axis=-1).astype(v.dtype) for v, f, _ in folds)
    starts = tuple(np.asarray(start, v.dtype) for start, v in zip(identities, values, strict=True))

    def combine(left: tuple[Array, ...], right: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(f(a, b) for f, a, b in zip(combiners, left, right, strict=True))

    return lax.reduce(values, starts, combine, (values[0].ndim - 1,))


def log_total(log_values: Array, peak: Array) -> tuple[Array, Array]:
    """Return `logsumexp` over the last axis, and the first index of the maximum, `peak`."""
    shift = jnp.where(jnp.isfinite(peak), peak, 0)
    summed, place = fold(
        total(jnp.exp(log_values - shift[..., None])), first(log_values == peak[..., None])
    )
    return shift + jnp.log(summed), place
