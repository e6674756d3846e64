"""The size and orientation of a peak, measured so that kinks and plateaus do no harm."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._envelopes.bound_search.climb import Function, finite_or_lowest, slope_of
from jaxreject._envelopes.bound_search.space import Space

_OCTAVES = 32
_STEP = 0.05  # of a width, for differences of the slope
_FLATTEST = 1e-9


def widths(function: Function, centre: Array, directions: Array) -> Array:
    """For each column, the multiple h at which h * density(centre + h * column) first peaks.

    That is the standard deviation of a normal, the mean of an exponential, and the extent of a
    plateau, to a factor of two. The wider of the two sides counts.
    """
    sizes = jnp.exp2(jnp.arange(-_OCTAVES, _OCTAVES + 1, dtype=centre.dtype))

    def first_peak(direction: Array) -> Array:
        values = finite_or_lowest(jax.vmap(lambda h: function(centre + h * direction))(sizes))
        masses = values + jnp.log(sizes)
        record = lax.cummax(masses)
        noise = 16 * float(np.finfo(centre.dtype).eps) * jnp.abs(record)
        passed = lax.cummax((masses < record - math.log(2) - noise).astype(jnp.int32)) > 0
        return sizes[jnp.argmax(jnp.where(passed, -jnp.inf, masses))]

    both_ways = jnp.concatenate([directions.T, -directions.T])
    return lax.map(first_peak, both_ways).reshape(2, -1).max(axis=0)


def local_factor(function: Function, mode: Array, scale: Array) -> Array:
    """A square root of the peak's covariance: from the curvature, where the widths bear it out."""
    scale = scale * widths(function, mode, jnp.diag(scale))
    slope = slope_of(function, Space.around(mode, jnp.diag(scale)))
    steps = jnp.diag(jnp.maximum(_STEP * scale, 4 * np.finfo(mode.dtype).eps * jnp.abs(mode)))
    above, below = sides = jnp.stack([mode[None] + steps, mode[None] - steps])
    slopes = jax.vmap(jax.vmap(slope))(sides)
    curvature = (slopes[1] - slopes[0]) * jnp.outer(scale / jnp.diagonal(above - below), scale)
    values, vectors = jnp.linalg.eigh(jnp.nan_to_num(curvature, posinf=0, neginf=0))
    factor = scale[:, None] * vectors * lax.rsqrt(jnp.maximum(jnp.abs(values), _FLATTEST))[None]
    measured = widths(function, mode, factor)
    return factor * jnp.where((measured >= 0.5) & (measured <= 2), 1, measured)[None]
