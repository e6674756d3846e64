"""Refine each coordinate's grid, by splitting its most wasteful cells.

Each cell offers three new edges: one that halves it, and one in each half. An edge's gain is a
share of the cell's waste, and each coordinate takes the edges of greatest gain that it has room
for. Any grid gives a valid envelope, so these choices affect only how tight it is.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxreject._density.splits import RootBox, magnitudes, split_points
from jaxreject._envelopes.sum_of_terms.elimination import CellTraits, GridAudit
from jaxreject._envelopes.sum_of_terms.entries import AxisGrids
from jaxreject._jax.aliases import DType
from jaxreject._jax.arrays import is_float, truncate_mantissa

_TOLERATED_WASTE = 0.004  # Refinement stops once this share of the mass is wasted in all.
_HIDDEN_WEIGHT = 1e4  # Hidden mass counts this much more than waste, since far less is allowed.
# The ratio of successive edges along a ridge. It is under 2, so that a neighbouring coordinate's
# cell cannot keep pace even when it is halved.
_RIDGE_RATIO = 1.5


def initial_grids(root: RootBox, cells: int) -> AxisGrids:
    """Give each coordinate one cell that covers its range, with room for `cells`."""
    last = root.high if is_float(root.high) else root.high + 1
    return AxisGrids(jnp.column_stack([root.low, jnp.repeat(last[:, None], cells, axis=1)]))


def mass_beyond_reach(
    root: RootBox, grids: AxisGrids, traits: CellTraits, found: GridAudit
) -> Array:
    """Estimate the share of the mass beyond the range of the draws, by coordinate and cell."""
    below = root.open_below[:, None] & (grids.low <= root.low[:, None])
    above = root.open_above[:, None] & (grids.high >= root.high[:, None])
    return jnp.where(below | above, found.mass * traits.stretch[:-1], 0)


def refine_grids(
    grids: AxisGrids, traits: CellTraits, found: GridAudit, beyond: Array, drawn: DType
) -> AxisGrids:
    """Return the grids with one round of new edges, or unchanged if little is wasted.

    A grid grows by at most a third, or six cells if that is more, since every split moves the mass.
    """
    size, cells = grids.is_used.shape
    hidden = found.at_edges + found.at_poles + beyond
    waste = found.waste + jnp.minimum(_HIDDEN_WEIGHT * hidden, 1e9)
    points, shares = _candidate_edges(grids, traits, found.ridge > found.waste / 2, drawn)
    gains = waste[..., None] * shares
    best = jnp.max(gains, axis=(1, 2), keepdims=True)
    least = jnp.maximum(_TOLERATED_WASTE / (size * cells), best / 64)
    is_blamed = (found.unbounded > 0)[..., None] & (shares == 1)
    # While an entry has no bound, the marginals leave it out and so say little.
    gains = jnp.where(jnp.any(is_blamed), is_blamed, jnp.where(gains > least, gains, 0))
    # Rounded, so that programs that differ in their last bits make the same splits.
    gains = truncate_mantissa(gains, 12).astype(jnp.float32).reshape(size, -1)
    gains, chosen = lax.top_k(gains, max(cells // 4, 1))
    used = jnp.sum(grids.is_used, axis=1, keepdims=True)
    room = jnp.minimum(cells - used, jnp.maximum(used // 3, 6))
    is_wanted = (gains > 0) & (jnp.arange(gains.shape[1])[None] < room)
    is_wanted &= (jnp.sum(waste) > _TOLERATED_WASTE) | jnp.any(is_blamed)
    new = jnp.take_along_axis(points.reshape(size, -1), chosen, axis=1)
    new = jnp.where(is_wanted, new, grids.edges[:, -1:])
    return AxisGrids(jnp.sort(jnp.concatenate([grids.edges, new], axis=1), axis=1)[:, : cells + 1])


def _candidate_edges(
    grids: AxisGrids, traits: CellTraits, is_ridge: Array, drawn: DType
) -> tuple[Array, Array]:
    """Return three new edges for each cell, and the share of its waste that each is worth.

    Both have shape (d, cells, 3). On a ridge, two linked coordinates both have cells that span many
    scales, and the bound stays high because both may be far out together. Only a run of small steps
    lowers it, so such a cell gets edges in geometric steps from its inner end.
    """
    low, high = grids.low, grids.high
    lower_top, middle = split_points(low, high, drawn)
    halves = (low, lower_top), (middle, high)
    points = jnp.stack([middle, *(split_points(*half, drawn)[1] for half in halves)], axis=-1)
    near, far = magnitudes(low, high)
    quarters = jnp.where(far > 8 * near, 0, 1 / 8).astype(far.dtype)
    shares = jnp.stack([jnp.ones_like(quarters), quarters, quarters], axis=-1)
    if is_float(low):
        on_ridge = is_ridge & traits.is_wide_above_one[:-1]
        takes_steps = (on_ridge & ((low >= 0) | (high <= 0)))[..., None]
        steps = _RIDGE_RATIO ** jnp.arange(1, 4, dtype=far.dtype)[None, None]
        stepped = jnp.where(high > 0, 1, -1)[..., None] * jnp.maximum(near, 1)[..., None] * steps
        points, shares = jnp.where(takes_steps, stepped, points), jnp.where(takes_steps, 1, shares)
    is_new = (points > grids.edges[:, :-1, None]) & (points < grids.edges[:, 1:, None])
    is_new &= (points != points[..., :1]) | (jnp.arange(3) == 0)[None, None]
    return points, jnp.where(is_new, shares, 0)
