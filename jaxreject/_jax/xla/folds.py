"""Several reductions in one kernel.

XLA's CPU backend expands an ordinary reduction into a tree of three or four kernels, each compiled
apart. A reduction with several operands stays whole, and takes its inputs' arithmetic in with it.
It runs element by element, so it suits arrays of some thousands.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._jax.arrays import is_float
from jaxreject._jax.eager.hosting import will_be_interpreted

Fold = tuple[Array, Callable[[Array, Array], Array], Any]  # values, how to combine, the identity
_WHOLE: dict[Any, Any] = {lax.add: jnp.sum, lax.min: jnp.min, lax.max: jnp.max}


def total(values: Array) -> Fold:
    return (values.astype(jnp.int32) if values.dtype == bool else values), lax.add, 0


def least(values: Array) -> Fold:
    return values, lax.min, np.inf if is_float(values) else np.iinfo(values.dtype).max


def greatest(values: Array) -> Fold:
    return values, lax.max, -np.inf if is_float(values) else np.iinfo(values.dtype).min


def first(mask: Array) -> Fold:
    """The index of the first true entry, or of the last entry if there is none."""
    size = mask.shape[-1]
    return least(
        jnp.where(mask, lax.broadcasted_iota(jnp.int32, mask.shape, mask.ndim - 1), size - 1)
    )


def fold(*folds: Fold) -> tuple[Array, ...]:
    """Reduce arrays of one shape over their last axis."""
    values, combiners, identities = zip(*folds, strict=True)
    if will_be_interpreted():
        return tuple(_WHOLE[f](v, axis=-1).astype(v.dtype) for v, f, _ in folds)
    starts = tuple(np.asarray(start, v.dtype) for start, v in zip(identities, values, strict=True))

    def combine(left: tuple[Array, ...], right: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(f(a, b) for f, a, b in zip(combiners, left, right, strict=True))

    return lax.reduce(values, starts, combine, (values[0].ndim - 1,))


def log_total(log_values: Array, peak: Array) -> tuple[Array, Array]:
    """`logsumexp` over the last axis, given the maximum; and where that maximum first is."""
    shift = jnp.where(jnp.isfinite(peak), peak, 0)
    summed, place = fold(
        total(jnp.exp(log_values - shift[..., None])), first(log_values == peak[..., None])
    )
    return shift + jnp.log(summed), place
