"""Look for evidence that the target has mass where the proposal never draws.

No bound makes the draws right in that case. A proposal shows it by a `log_prob` of -inf. But one
from another library may carry on its formula outside its support, so a second test compares its
`log_prob` with where its draws really land.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreject._envelopes.bound_search.climb import finite_or_lowest
from jaxreject._envelopes.bound_search.estimate import (
    Estimate,
    EvaluateDensities,
    LogDensities,
    evaluate_all,
)
from jaxreject._envelopes.bound_search.space import SearchSpace
from jaxreject._status import Cause, Fault

_UNDERFLOW_DEPTH = 80.0  # this far below the target's peak, a zero of q may be only an underflow
_NEIGHBOUR_FLOATS = 16  # how many floats away a point's neighbours are probed
_MIRRORED_DRAWS = 128  # on each side of each axis
# A sound proposal leaves a region that expects this many draws empty once in e^24.
_MOST_MISSING_DRAWS = 24.0
_MOST_AXES = 64  # later axes are not tested


def uncovered_fault(
    evaluate: EvaluateDensities, space: SearchSpace, found: Estimate, lanes: int
) -> Fault:
    """Report the densest probed point at which the target has density and `log_prob` has none.

    A point counts only if one a few floats away does too. Alone it may be the very end of a
    support, or lie in a thin strip that rounding has put outside.
    """
    points, least = found.points, finite_or_lowest(found.at_points.log_p).max() - _UNDERFLOW_DEPTH

    def is_uncovered(logs: LogDensities) -> Array:
        return ~(logs.log_q > -jnp.inf) & (finite_or_lowest(logs.log_p) > least)

    step = jnp.where(space.is_integer[None], 0, _NEIGHBOUR_FLOATS * jax.vmap(space.spacing)(points))
    beside = evaluate_all(evaluate, jnp.concatenate([points - step, points + step]), lanes)
    uncovered = is_uncovered(found.at_points) & is_uncovered(beside).reshape(2, -1).any(axis=0)
    densest = jnp.argmax(jnp.where(uncovered, found.at_points.log_p, -jnp.inf))
    return Fault.when(uncovered.any(), Cause.MISSED_SUPPORT, points[densest])


def unvisited_fault(
    evaluate: EvaluateDensities, space: SearchSpace, found: Estimate, lanes: int
) -> Fault:
    """Report a point at which both formulas have density, but near which no draw lands.

    The outermost draws on each side of each axis are mirrored in the last of them. Each image
    counts q(image) / q(draw), up to 1, so the sum estimates how many draws `log_prob` expects
    beyond the last.
    """
    log_q = found.at_draws.log_q
    draws, dimension = found.points[: len(log_q)], found.points.shape[1]
    axes = jnp.eye(dimension, dtype=draws.dtype)[:_MOST_AXES]

    def mirror(outwards: Array) -> tuple[Array, Array]:
        heights = jnp.sum(draws * outwards[None], axis=1)
        rows = lax.top_k(heights, _MIRRORED_DRAWS)[1]
        gap = jnp.any(space.is_integer & (outwards != 0)).astype(draws.dtype)
        return draws[rows] + jnp.outer(2 * (heights.max() - heights[rows]) + gap, outwards), rows

    images, rows = jax.vmap(mirror)(jnp.concatenate([axes, -axes]))
    logs = evaluate_all(evaluate, images.reshape(-1, dimension), lanes)
    claimed = jnp.exp(jnp.minimum(finite_or_lowest(logs.log_q - log_q[rows.ravel()]), 0))
    # Draws that round to one float at the end of the support are their own images.
    moved = jnp.any(images != draws[rows], axis=2)
    # An image beyond the range of its type, such as a boolean of 2, is no point at all.
    in_range = (images >= space.low[None, None]) & (images <= space.high[None, None])
    dense = (logs.log_p > -jnp.inf).reshape(rows.shape)
    dense &= jnp.all(in_range | ~space.is_integer[None, None], axis=2)
    claimed = jnp.where(moved & dense, claimed.reshape(rows.shape), 0)
    side = jnp.argmax(claimed.sum(axis=1))
    # The nearest images may still be inside the support, so a far one is the example.
    example = jnp.argmax(claimed[side] * jnp.arange(_MIRRORED_DRAWS, dtype=claimed.dtype))
    is_missed = claimed[side].sum() > _MOST_MISSING_DRAWS
    return Fault.when(is_missed, Cause.MISSED_SUPPORT, images[side, example])
