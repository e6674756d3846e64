"""Primitives whose series never end on the huge arguments that a search of the whole line tries."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreject._jax.tracing.programs import COPY_PREFIX

# By the float's size. From here on XLA's own result has fewer than five digits.
_HUGE_SHAPE = {2: 2.0**10, 4: 2.0**20, 8: 2.0**32}


def _incomplete_gamma(name: str) -> Callable[..., Any]:
    """Near x = a the law is all but normal, so a smaller shape at the same score stands in."""

    def call(a: Array, x: Array) -> Array:
        huge = _HUGE_SHAPE[a.dtype.itemsize]
        is_endless = (a > huge) & (abs(x - a) < a / 128)
        shape = huge / 64
        moved = jnp.maximum(shape + (x - a) * jnp.sqrt(shape / jnp.maximum(a, huge)), 0)
        return getattr(lax, name)(jnp.where(is_endless, shape, a), jnp.where(is_endless, moved, x))

    call.__name__ = COPY_PREFIX + name
    return jax.jit(call)


TAMED = {name: _incomplete_gamma(name) for name in ("igamma", "igammac")}
