"""Measure the size and orientation of a peak.

The curvature at a mode gives both for a smooth peak, but is useless at a kink or on a plateau. So
it only proposes the axes and their lengths. Each length is then checked against how far the density
really extends along that axis, which takes no derivative.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._envelopes.bound_search.climb import ScalarFunction, finite_or_lowest, gradient_of
from jaxreject._envelopes.bound_search.space import SearchSpace

_WIDTH_OCTAVES = 32  # widths from 2^-32 to 2^32 are tried
_DIFFERENCE_STEP = 0.05  # in widths, for the differences of the gradient that give the curvature
_LEAST_CURVATURE = 1e-9  # keeps the length of a flat axis finite


def widths(function: ScalarFunction, centre: Array, directions: Array) -> Array:
    """For each column, return the first h at which h * density(centre + h * column) peaks.

    `function` is the log-density. To a factor of two, h is the standard deviation of a normal, the
    mean of an exponential, and the extent of a plateau. The wider of the two sides counts.
    """
    sizes = jnp.exp2(jnp.arange(-_WIDTH_OCTAVES, _WIDTH_OCTAVES + 1, dtype=centre.dtype))

    def first_peak(direction: Array) -> Array:
        values = finite_or_lowest(jax.vmap(lambda h: function(centre + h * direction))(sizes))
        masses = values + jnp.log(sizes)
        highest = lax.cummax(masses)
        noise = 16 * float(np.finfo(centre.dtype).eps) * jnp.abs(highest)
        passed = lax.cummax((masses < highest - math.log(2) - noise).astype(jnp.int32)) > 0
        return sizes[jnp.argmax(jnp.where(passed, -jnp.inf, masses))]

    both_ways = jnp.concatenate([directions.T, -directions.T])
    return lax.map(first_peak, both_ways).reshape(2, -1).max(axis=0)


def local_factor(function: ScalarFunction, mode: Array, scale: Array) -> Array:
    """Return a square root of the peak's covariance, given a rough `scale` for each axis.

    It comes from the curvature. A column is rescaled if its measured width is off by more than a
    factor of 2.
    """
    scale = scale * widths(function, mode, jnp.diag(scale))
    slope = gradient_of(function, SearchSpace.around(mode, jnp.diag(scale)))
    steps = jnp.diag(
        jnp.maximum(_DIFFERENCE_STEP * scale, 4 * np.finfo(mode.dtype).eps * jnp.abs(mode))
    )
    above, below = sides = jnp.stack([mode[None] + steps, mode[None] - steps])
    slopes = jax.vmap(jax.vmap(slope))(sides)
    curvature = (slopes[1] - slopes[0]) * jnp.outer(scale / jnp.diagonal(above - below), scale)
    values, vectors = jnp.linalg.eigh(jnp.nan_to_num(curvature, posinf=0, neginf=0))
    factor = (
        scale[:, None] * vectors * lax.rsqrt(jnp.maximum(jnp.abs(values), _LEAST_CURVATURE))[None]
    )
    measured = widths(function, mode, factor)
    return factor * jnp.where((measured >= 0.5) & (measured <= 2), 1, measured)[None]
