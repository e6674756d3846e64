"""Split cells where the density passes from one entry of a table to the next.

Halving never lands on the edge of a pixel or a bin, so each edge would cost a dozen cells. Here the
split moves to an edge of the entry that holds the cell's middle. The edge is found by bisection on
the indices that the density reads.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._density.splits import round_to, split_points
from jaxreject._density.target import Target
from jaxreject._jax.tracing.lookups import hash_of_indices_read

_BISECTIONS = 22
_THIN_SLICE = 2.0**-8  # of a cell's width
_LEAST_JUMP = 0.01  # in the log-density, for a thin slice to be worth splitting off


def split_at_edges(target: Target, low: Array, high: Array) -> tuple[Array, Array]:
    """Like `split_points`, but the half that holds the middle reads no entry of its neighbour."""
    lower_top, middle = split_points(low, high, target.drawn.dtype)
    is_own = np.eye(target.dimension, dtype=bool)[None]

    def along_each_axis(function: Callable[[Array], Array], along: Array) -> Array:
        points = jnp.where(is_own, along[:, :, None], middle[:, None, :])
        return jax.vmap(function)(points.reshape(-1, *target.point.shape)).reshape(along.shape)

    places = functools.partial(
        along_each_axis, functools.partial(hash_of_indices_read, target.formula)
    )
    own, at_low, at_high = jax.vmap(places)(jnp.stack([middle, low, high]))

    def bisect(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        inside, outside = ends
        between = round_to(inside / 2 + outside / 2, target.drawn.dtype)
        is_inside = places(between) == own
        return jnp.where(is_inside, between, inside), jnp.where(is_inside, outside, between)

    end = jnp.where(at_low != own, low, high)
    edge = lax.fori_loop(0, _BISECTIONS, bisect, (middle, end))[0]
    values = jax.vmap(functools.partial(along_each_axis, target.formula))(jnp.stack([edge, end]))
    is_smooth = (values[0] == values[1]) | (abs(values[0] - values[1]) < _LEAST_JUMP)
    is_useless = is_smooth & (abs(edge - end) < _THIN_SLICE * (high - low))
    moves = ((at_low != own) | (at_high != own)) & (low < edge) & (edge < high)
    moves &= (lower_top == middle) & ~is_useless
    return jnp.where(moves, edge, lower_top), jnp.where(moves, edge, middle)
