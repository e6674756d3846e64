"""Cut each coordinate's most wasteful cells."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxreject._density.cuts import RootBox, magnitudes, split_points
from jaxreject._envelopes.sum_of_terms.elimination import Audit, Traits
from jaxreject._envelopes.sum_of_terms.entries import Axes
from jaxreject._jax.arrays import is_float, truncate_mantissa

_ENOUGH = 0.004  # of the envelope's mass, wasted in all
_HIDDEN_WEIGHT = 1e4  # against wasted mass, since far less of it is allowed
_PEEL = 1.5  # under 2, so that even a neighbour's half cannot keep pace


def whole_axes(root: RootBox, cells: int) -> Axes:
    last = root.high if is_float(root.high) else root.high + 1
    return Axes(jnp.column_stack([root.low, jnp.repeat(last[:, None], cells, axis=1)]))


def at_reach(root: RootBox, axes: Axes, traits: Traits, found: Audit) -> Array:
    """The mass that may lie beyond the range of the draws, by coordinate and cell."""
    below = root.open_below[:, None] & (axes.low <= root.low[:, None])
    above = root.open_above[:, None] & (axes.high >= root.high[:, None])
    return jnp.where(below | above, found.mass * traits.stretch[:-1], 0)


def refined(axes: Axes, traits: Traits, found: Audit, beyond: Array, drawn: Any) -> Axes:
    """Each axis grows by at most a third, since every cut moves the mass."""
    size, cells = axes.is_used.shape
    waste = found.waste + jnp.minimum(
        _HIDDEN_WEIGHT * (found.at_edges + found.at_poles + beyond), 1e9
    )
    points, shares = _cuts(axes, traits, found.ridge > found.waste / 2, drawn)
    gains = waste[..., None] * shares
    least = jnp.maximum(_ENOUGH / (size * cells), jnp.max(gains, axis=(1, 2), keepdims=True) / 64)
    is_blamed = (found.unbounded > 0)[..., None] & (shares == 1)
    # While an entry has no bound, the marginals leave it out and so say little.
    gains = jnp.where(jnp.any(is_blamed), is_blamed, jnp.where(gains > least, gains, 0))
    # Rounded, so that programs that differ in their last bits make the same cuts.
    gains = truncate_mantissa(gains, 12).astype(jnp.float32).reshape(size, -1)
    gains, chosen = lax.top_k(gains, max(cells // 4, 1))
    used = jnp.sum(axes.is_used, axis=1, keepdims=True)
    room = jnp.minimum(cells - used, jnp.maximum(used // 3, 6))
    is_wanted = (gains > 0) & (jnp.arange(gains.shape[1])[None] < room)
    is_wanted &= (jnp.sum(waste) > _ENOUGH) | jnp.any(is_blamed)
    new = jnp.take_along_axis(points.reshape(size, -1), chosen, axis=1)
    new = jnp.where(is_wanted, new, axes.edges[:, -1:])
    return Axes(jnp.sort(jnp.concatenate([axes.edges, new], axis=1), axis=1)[:, : cells + 1])


def _cuts(axes: Axes, traits: Traits, is_ridge: Array, drawn: Any) -> tuple[Array, Array]:
    """Three new edges for each cell, and the share of its waste that each is worth.

    Along a ridge, neighbours excuse each other for being far out. Only a run of small steps makes
    the way there costly, so such a cell is peeled from its inner end.
    """
    low, high = axes.low, axes.high
    lower_top, middle = split_points(low, high, drawn)
    points = jnp.stack(
        [middle, split_points(low, lower_top, drawn)[1], split_points(middle, high, drawn)[1]],
        axis=-1,
    )
    near, far = magnitudes(low, high)
    quarters = jnp.where(far > 8 * near, 0, 1 / 8).astype(far.dtype)
    shares = jnp.stack([jnp.ones_like(quarters), quarters, quarters], axis=-1)
    if is_float(low):
        peels = (is_ridge & traits.is_vast[:-1] & ((low >= 0) | (high <= 0)))[..., None]
        steps = _PEEL ** jnp.arange(1, 4, dtype=far.dtype)[None, None]
        peeled = jnp.where(high > 0, 1, -1)[..., None] * jnp.maximum(near, 1)[..., None] * steps
        points, shares = jnp.where(peels, peeled, points), jnp.where(peels, 1, shares)
    is_new = (points > axes.edges[:, :-1, None]) & (points < axes.edges[:, 1:, None])
    is_new &= (points != points[..., :1]) | (jnp.arange(3) == 0)[None, None]
    return points, jnp.where(is_new, shares, 0)
