"""Prove an upper bound on log p - log q by interval branch-and-bound.

Cells cover the domain, and interval arithmetic gives each an upper bound on the ratio. Each round
splits the cells with the highest bounds in two, and evaluates the ratio at a point in each half.
When no cell's bound is much above the best value seen at a point, the supremum lies between the
two.

The number of slots is fixed, so new halves replace the cells with the lowest bounds. The highest
bound that was lost in this way is remembered, and so the result holds even if the search stops
early. Only cells whose target mass is negligible are left out.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._density.domain import Domain, parse_domain
from jaxreject._density.splits import magnitudes, make_root_box, spans_many_scales, split_points
from jaxreject._density.target import Target
from jaxreject._envelopes.bound_search.climb import finite_or_lowest
from jaxreject._envelopes.bound_search.estimate import LogDensities
from jaxreject._envelopes.bound_search.space import ravel, unravel
from jaxreject._envelopes.cells.geometry import log_widths
from jaxreject._intervals import Enclosure, UnsupportedPrimitive, enclose
from jaxreject._jax.arrays import (
    PyTree,
    default_float,
    default_int,
    is_float,
    put,
    step_towards,
    take,
    tree_where,
)
from jaxreject._jax.xla.fences import fenced, fenced_record, fenced_vmap, record_kernel
from jaxreject._jax.xla.loops import while_loop
from jaxreject._jax.xla.marks import xla_kernel_compiled_once
from jaxreject._proposals.base import Proposal

_MOST_DIMENSIONS = 5
_CLOSED_GAP = 0.002  # the search ends when no bound is further than this above the best value seen
# The log of a cell's target mass over M, below which its ratio cannot matter.
_NEGLIGIBLE_LOG_MASS = -60.0
_SLOTS = 4096  # the most cells that are kept
_MOST_ROUNDS = 768
_MOST_OPERATIONS = 2**29  # the budget of work, which sets the size of a batch and the rounds


class RatioProof(NamedTuple):
    """The upper bound, and two points from which a local search should start."""

    upper: Array  # (): holds whether or not the search converged, but may be inf
    # (2, d): where the ratio was highest, and the densest point seen that the proposal does not
    # cover.
    points: Array


class _RatioCells(NamedTuple):
    """Closed boxes, each with bounds on the ratio and on the target's mass."""

    low: Array  # (cells, d)
    high: Array  # (cells, d)
    upper: Array  # (cells,): an upper bound on the ratio; -inf marks a free slot
    log_mass: Array  # (cells,): an upper bound on the log of the target's mass
    splits: Array  # (cells, d): how often each axis has been split


class _BranchState(NamedTuple):
    """What one round of the search passes to the next."""

    cells: _RatioCells
    dropped: Array  # (): the highest bound among the cells that lost their slots
    points: Array  # (2, d): as in `RatioProof`
    best_values: Array  # (2,): the ratio at the first point, and log p at the second
    round: Array  # ()


def prove(target: Target, seen: Target, proposal: Proposal) -> RatioProof | None:
    """Bound the ratio, or return None if intervals cannot be used.

    They cannot if the point has too many coordinates or mixed types, or if an operation has no
    interval rule. The cells hold points as they are drawn, so `seen` is the target in the user's
    dtypes.
    """
    with jax.enable_x64(target.users_x64):
        kinds = {leaf.dtype for leaf in seen.point_leaves}
        if target.dimension > _MOST_DIMENSIONS or kinds not in ({default_float()}, {default_int()}):
            return None
        domain = seen.domain or parse_domain((-np.inf, np.inf), seen.point)
    try:
        return _branch_and_bound(target, proposal, _root_cells(domain, kinds.pop()))
    except UnsupportedPrimitive:
        return None


def _root_cells(domain: Domain, dtype: np.dtype) -> _RatioCells:
    """Return the slots at the start: the first holds the whole domain, and the rest are free."""
    low, high, *_ = make_root_box(Domain(*(ravel(end, dtype) for end in domain)), dtype)
    if is_float(low):
        # The domain is open. Zero stays in, as splits reach it faster than the least float.
        inner = step_towards(low, high), step_towards(high, low)
        low, high = (jnp.where(end == 0, end, x) for end, x in zip((low, high), inner, strict=True))
    unknown = jnp.full(_SLOTS, -jnp.inf, default_float()).at[0].set(jnp.inf)
    low, high = (jnp.broadcast_to(end, (_SLOTS, len(end))) for end in (low, high))
    return _RatioCells(low, high, unknown, unknown, jnp.zeros(low.shape, jnp.int32))


def _branch_and_bound(target: Target, proposal: Proposal, root: _RatioCells) -> RatioProof:
    """Split the cells with the highest bounds until the gap closes or the rounds run out."""
    splits = _MOST_OPERATIONS // (target.cost * (target.dimension + 4))
    batch = min(max(splits // _MOST_ROUNDS, 2), 32 if target.dimension == 1 else 128)
    most_rounds = min(max(splits // batch, 128), _MOST_ROUNDS)

    def split_a_batch(state: _BranchState) -> _BranchState:
        upper = _bounds_that_matter(state)
        priority = upper - jnp.where(state.best_values[0] > -jnp.inf, state.best_values[0], 0)
        # A signed logarithm keeps the order, and brings any finite value into float32's range.
        priority = (jnp.sign(priority) * jnp.log1p(jnp.abs(priority))).astype(jnp.float32)
        chosen = lax.top_k(priority, batch)[1]
        evicted = lax.top_k(-jnp.minimum(priority, 1e4).at[chosen].set(jnp.inf), batch)[1]
        halves = _halves(take(state.cells._replace(upper=upper), chosen))
        halves, middles, values = _bound_cells(target, proposal, halves)
        best = jnp.argmax(values, axis=1)
        best_values = values.max(axis=1)
        best_points = middles[best].astype(default_float())
        return _BranchState(
            put(state.cells, jnp.concatenate([chosen, evicted]), halves),
            jnp.maximum(state.dropped, upper[evicted].max()),
            tree_where(best_values > state.best_values, best_points, state.points),
            jnp.maximum(best_values, state.best_values),
            state.round + 1,
        )

    def unfinished(state: _BranchState) -> Array:
        has_gap = _bounds_that_matter(state).max() > state.best_values[0] + _CLOSED_GAP
        return (state.round < most_rounds) & has_gap

    nothing = jnp.full(2, -jnp.inf, default_float())
    origin = jnp.clip(0, root.low[0], root.high[0]).astype(nothing.dtype)
    start = _BranchState(root, nothing[0], jnp.stack([origin, origin]), nothing, jnp.int32(0))
    end = while_loop(unfinished, split_a_batch, start)
    return RatioProof(jnp.maximum(_bounds_that_matter(end).max(), end.dropped), end.points)


def _bounds_that_matter(state: _BranchState) -> Array:
    """Return each cell's bound on the ratio, or -inf if the target's mass in it is negligible.

    Where both densities vanish, intervals cannot bound their ratio, so only the mass can rule a
    cell out.
    """
    matters = state.cells.log_mass > state.best_values[0] + _NEGLIGIBLE_LOG_MASS
    return jnp.where(matters, state.cells.upper, -jnp.inf)


@fenced_record
def _halves(cells: _RatioCells) -> _RatioCells:
    """Split each cell, and return all the lower halves followed by all the upper ones.

    An axis that spans many scales goes first, and otherwise the axis that has been split least. A
    cell that is a single point has no upper half, so that slot is marked free.
    """
    low, high = cells.low, cells.high
    many_scales = spans_many_scales(*magnitudes(low, high))
    possible = jnp.where(many_scales.any(axis=1, keepdims=True), many_scales, high > low)
    axis = jnp.argmin(jnp.where(possible, cells.splits, np.iinfo(np.int32).max), axis=1)
    on_axis = (axis[:, None] == jnp.arange(low.shape[1])[None]) & (high > low)
    lower_top, upper_bottom = split_points(low, high)
    # Splits that only find the scale do not count against an axis.
    cells = cells._replace(splits=cells.splits + (on_axis & ~many_scales).astype(jnp.int32))
    first = cells._replace(high=jnp.where(on_axis, lower_top, high))
    second = cells._replace(
        low=jnp.where(on_axis, upper_bottom, low),
        upper=jnp.where(on_axis.any(axis=1), cells.upper, -jnp.inf),
    )
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), first, second)


def _bound_cells(
    target: Target, proposal: Proposal, cells: _RatioCells
) -> tuple[_RatioCells, Array, Array]:
    """Return the cells with tighter bounds, a point in each, and the values at those points.

    The values have shape (2, cells), and are candidates for `_BranchState.best_values`.
    """

    @record_kernel
    @jax.vmap
    def bound(low: Array, high: Array) -> Enclosure:
        return enclose(lambda x: target.formula(unravel(x, target.drawn)), low, high)

    @fenced_vmap
    def evaluate(x: Array) -> LogDensities:
        point = unravel(x, target.drawn)
        log_q = _log_q(proposal, point, target.users_x64)
        return LogDensities(target.to_user_dtypes(target.log_density(point)), log_q)

    low, high = cells.low, cells.high
    p = bound(low, high)
    q = _bound_proposal(target.without_function, proposal, low, high, x64=target.users_x64)
    middles = fenced(split_points)(low, high)[0]
    logs = evaluate(middles)
    uncovered = ~(logs.log_q > -jnp.inf) & (logs.log_p > -jnp.inf)
    if is_float(low):
        # Whether a support includes its very end makes no difference.
        uncovered &= jnp.all((low < middles) & (middles < high), axis=1)
    exact = jnp.where(uncovered, jnp.inf, finite_or_lowest(logs.ratio))
    upper = jnp.where(jnp.all(low == high, axis=1), exact, jax.vmap(_upper_ratio)(p, q))
    log_mass = p.upper + jnp.sum(log_widths(low, high), axis=1)
    upper, log_mass = jnp.fmin(upper, cells.upper), jnp.fmin(log_mass, cells.log_mass)
    cells = cells._replace(upper=upper, log_mass=log_mass)
    return cells, middles, jnp.stack([logs.score, jnp.where(uncovered, logs.log_p, -jnp.inf)])


def _log_q(proposal: Proposal, point: PyTree, x64: bool) -> Array:
    """Evaluate the proposal under the user's own x64 setting."""
    with jax.enable_x64(x64):
        return proposal._log_prob(point)


@xla_kernel_compiled_once
def _bound_proposal(
    target: Target, proposal: Proposal, low: Array, high: Array, *, x64: bool
) -> Enclosure:
    """Enclose log q on each cell. It takes only the target's frame, so all targets share it."""

    def log_q(x: Array) -> Array:
        return _log_q(proposal, unravel(x, target.drawn), x64)

    return fenced_record(jax.vmap(functools.partial(enclose, log_q)))(low, high)


def _upper_ratio(p: Enclosure, q: Enclosure) -> Array:
    """Return the lesser of the flat and the tilted upper bound on log p - log q in one cell.

    In the tilted bound, equal slopes of the two cancel.
    """
    rise = jnp.sum(jnp.abs(p.slope - q.slope)) / 2
    pad = 4 * float(np.finfo(q.slope.dtype).eps) * rise
    upper = jnp.fmin(p.upper - q.lower, (p.tilted_upper - q.tilted_lower) + (rise + pad))
    upper = jnp.where(q.may_be_nan | jnp.isnan(upper), jnp.inf, upper)
    return jnp.where(p.upper == -jnp.inf, -jnp.inf, upper)
