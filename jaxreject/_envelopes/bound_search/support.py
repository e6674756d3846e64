"""Evidence that the target has mass where the proposal never draws."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreject._envelopes.bound_search.climb import finite_or_lowest
from jaxreject._envelopes.bound_search.estimate import (
    Estimate,
    Evaluate,
    LogDensities,
    evaluate_all,
)
from jaxreject._envelopes.bound_search.space import Space

_UNDERFLOW = 80.0  # this far below the target's peak, a zero of q may be only an underflow
_SLIVER = 16  # floats
_OUTERMOST = 128
_MOST_MISSING = 24.0  # an honest proposal leaves this many draws' worth unvisited once in e^24
_MOST_AXES = 64


def uncovered_point(
    evaluate: Evaluate, space: Space, found: Estimate, lanes: int
) -> tuple[Array, Array]:
    """Whether the target has density at points where `log_prob` has none, and the densest.

    A point counts only if one a few floats away does too. Alone it may be the very end of a
    support, or a sliver that rounding has put outside.
    """
    points, least = found.points, finite_or_lowest(found.at_points.log_p).max() - _UNDERFLOW

    def is_uncovered(logs: LogDensities) -> Array:
        return ~(logs.log_q > -jnp.inf) & (finite_or_lowest(logs.log_p) > least)

    step = jnp.where(space.whole[None], 0, _SLIVER * jax.vmap(space.spacing)(points))
    beside = evaluate_all(evaluate, jnp.concatenate([points - step, points + step]), lanes)
    uncovered = is_uncovered(found.at_points) & is_uncovered(beside).reshape(2, -1).any(axis=0)
    return uncovered.any(), points[
        jnp.argmax(jnp.where(uncovered, found.at_points.log_p, -jnp.inf))
    ]


def unvisited_point(
    evaluate: Evaluate, space: Space, found: Estimate, lanes: int
) -> tuple[Array, Array]:
    """The same for a `log_prob` that carries on its formula outside its support.

    The outermost draws on each side are mirrored in the last of them. If `log_prob` is as high at
    the images, it claims mass where no draw landed.
    """
    log_q = found.at_draws.log_q
    draws, dimension = found.points[: len(log_q)], found.points.shape[1]
    axes = jnp.eye(dimension, dtype=draws.dtype)[:_MOST_AXES]

    def mirror(outwards: Array) -> tuple[Array, Array]:
        heights = jnp.sum(draws * outwards[None], axis=1)
        rows = lax.top_k(heights, _OUTERMOST)[1]
        gap = jnp.any(space.whole & (outwards != 0)).astype(draws.dtype)
        return draws[rows] + jnp.outer(2 * (heights.max() - heights[rows]) + gap, outwards), rows

    images, rows = jax.vmap(mirror)(jnp.concatenate([axes, -axes]))
    logs = evaluate_all(evaluate, images.reshape(-1, dimension), lanes)
    claimed = jnp.exp(jnp.minimum(finite_or_lowest(logs.log_q - log_q[rows.ravel()]), 0))
    # Draws that round to one float at the end of the support are their own images.
    moved = jnp.any(images != draws[rows], axis=2)
    # An image beyond the range of its type, such as a boolean of 2, is no point at all.
    in_range = (images >= space.low[None, None]) & (images <= space.high[None, None])
    dense = (logs.log_p > -jnp.inf).reshape(rows.shape)
    dense &= jnp.all(in_range | ~space.whole[None, None], axis=2)
    claimed = jnp.where(moved & dense, claimed.reshape(rows.shape), 0)
    side = jnp.argmax(claimed.sum(axis=1))
    # The nearest images may still be inside the support, so a far one is the example.
    example = jnp.argmax(claimed[side] * jnp.arange(_OUTERMOST, dtype=claimed.dtype))
    return claimed[side].sum() > _MOST_MISSING, images[side, example]
