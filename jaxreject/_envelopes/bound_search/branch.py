"""The supremum of log p - log q by interval branch-and-bound.

Boxes cover the domain, each with an upper bound on the ratio. The highest are halved until none
stands above the best value seen at a point, which is then the supremum to within a tolerance.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._density.cuts import magnitudes, make_root_box, spans_many_scales, split_points
from jaxreject._density.domain import Domain, parse_domain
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
from jaxreject._jax.eager.hosting import xla_kernel_compiled_once
from jaxreject._jax.xla.fences import fenced, fenced_record, fenced_vmap, record_kernel
from jaxreject._jax.xla.loops import while_loop
from jaxreject._proposals.base import Proposal

_MOST_DIMENSIONS = 5
_AIM = 0.002  # cells within this of the best value seen are cut no further
_NEGLIGIBLE = -60.0  # the log of a cell's target mass over M, below which its ratio cannot matter
_CAPACITY = 4096
_MOST_ROUNDS = 768
_OPERATIONS = 2**29


class Proof(NamedTuple):
    upper: Array  # holds whether or not the search closed, but may be inf
    leads: Array  # the best point seen, and the densest one that the proposal does not cover


class _Boxes(NamedTuple):
    low: Array
    high: Array
    upper: Array  # of the ratio; -inf marks a free slot
    mass: Array  # an upper bound on the log of the target's mass
    cuts: Array  # per axis


class _Proving(NamedTuple):
    cells: _Boxes
    dropped: Array  # the highest bound among the cells that lost their slots
    leads: Array
    records: Array  # the ratio at the first lead, and the log-density at the second
    round: Array


def prove(target: Target, seen: Target, proposal: Proposal) -> Proof | None:
    """None if the point is too wide or of mixed types, or if an operation has no interval rule.

    Boxes are of the points that are drawn, so `seen` is the target in the user's dtypes.
    """
    with jax.enable_x64(target.users_x64):
        kinds = {leaf.dtype for leaf in seen.point_leaves}
        if target.dimension > _MOST_DIMENSIONS or kinds not in ({default_float()}, {default_int()}):
            return None
        domain = seen.domain or parse_domain((-np.inf, np.inf), seen.point)
    try:
        return _search(target, proposal, _root(domain, kinds.pop()))
    except UnsupportedPrimitive:
        return None


def _root(domain: Domain, dtype: np.dtype) -> _Boxes:
    low, high, *_ = make_root_box(Domain(*(ravel(end, dtype) for end in domain)), dtype)
    if is_float(low):
        # The domain is open. Zero stays in, as cuts reach it faster than the least float.
        inner = step_towards(low, high), step_towards(high, low)
        low, high = (jnp.where(end == 0, end, x) for end, x in zip((low, high), inner, strict=True))
    unknown = jnp.full(_CAPACITY, -jnp.inf, default_float()).at[0].set(jnp.inf)
    low, high = (jnp.broadcast_to(end, (_CAPACITY, len(end))) for end in (low, high))
    return _Boxes(low, high, unknown, unknown, jnp.zeros(low.shape, jnp.int32))


def _search(target: Target, proposal: Proposal, root: _Boxes) -> Proof:
    """Cut the cells with the highest bounds until none stands above the best value seen."""
    cuts = _OPERATIONS // (target.cost * (target.dimension + 4))
    batch = min(max(cuts // _MOST_ROUNDS, 2), 32 if target.dimension == 1 else 128)
    most_rounds = min(max(cuts // batch, 128), _MOST_ROUNDS)

    def cut_a_batch(state: _Proving) -> _Proving:
        upper = _open_bounds(state)
        lead = upper - jnp.where(state.records[0] > -jnp.inf, state.records[0], 0)
        lead = (jnp.sign(lead) * jnp.log1p(jnp.abs(lead))).astype(jnp.float32)
        chosen = lax.top_k(lead, batch)[1]
        evicted = lax.top_k(-jnp.minimum(lead, 1e4).at[chosen].set(jnp.inf), batch)[1]
        halves = _halves(take(state.cells._replace(upper=upper), chosen))
        halves, middles, values = _survey(target, proposal, halves)
        best = jnp.argmax(values, axis=1)
        records = values.max(axis=1)
        return _Proving(
            put(state.cells, jnp.concatenate([chosen, evicted]), halves),
            jnp.maximum(state.dropped, upper[evicted].max()),
            tree_where(records > state.records, middles[best].astype(default_float()), state.leads),
            jnp.maximum(records, state.records),
            state.round + 1,
        )

    def unfinished(state: _Proving) -> Array:
        return (state.round < most_rounds) & (_open_bounds(state).max() > state.records[0] + _AIM)

    nothing = jnp.full(2, -jnp.inf, default_float())
    origin = jnp.clip(0, root.low[0], root.high[0]).astype(nothing.dtype)
    start = _Proving(root, nothing[0], jnp.stack([origin, origin]), nothing, jnp.int32(0))
    end = while_loop(unfinished, cut_a_batch, start)
    return Proof(jnp.maximum(_open_bounds(end).max(), end.dropped), end.leads)


def _open_bounds(state: _Proving) -> Array:
    """Where both densities vanish, intervals cannot bound their ratio. The mass closes the cell."""
    matters = state.cells.mass > state.records[0] + _NEGLIGIBLE
    return jnp.where(matters, state.cells.upper, -jnp.inf)


@fenced_record
def _halves(cells: _Boxes) -> _Boxes:
    """All lower halves, then all upper ones. An axis that spans many scales is cut first."""
    low, high = cells.low, cells.high
    vast = spans_many_scales(*magnitudes(low, high))
    possible = jnp.where(vast.any(axis=1, keepdims=True), vast, high > low)
    axis = jnp.argmin(jnp.where(possible, cells.cuts, np.iinfo(np.int32).max), axis=1)
    on_axis = (axis[:, None] == jnp.arange(low.shape[1])[None]) & (high > low)
    lower_top, upper_bottom = split_points(low, high)
    # Cuts that only find the scale do not count against an axis.
    cells = cells._replace(cuts=cells.cuts + (on_axis & ~vast).astype(jnp.int32))
    first = cells._replace(high=jnp.where(on_axis, lower_top, high))
    second = cells._replace(
        low=jnp.where(on_axis, upper_bottom, low),
        upper=jnp.where(on_axis.any(axis=1), cells.upper, -jnp.inf),
    )
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), first, second)


def _survey(target: Target, proposal: Proposal, cells: _Boxes) -> tuple[_Boxes, Array, Array]:
    """The cells with new bounds, a point in each, and its merit as each of the two leads."""

    @record_kernel
    @jax.vmap
    def bound(low: Array, high: Array) -> Enclosure:
        return enclose(lambda x: target.formula(unravel(x, target.drawn)), low, high)

    @fenced_vmap
    def evaluate(x: Array) -> LogDensities:
        point = unravel(x, target.drawn)
        log_q = _log_q(proposal, point, target.users_x64)
        return LogDensities(target.for_user(target.log_density(point)), log_q)

    low, high = cells.low, cells.high
    p, q = (
        bound(low, high),
        _bound_proposal(target.frame, proposal, low, high, x64=target.users_x64),
    )
    middles = fenced(split_points)(low, high)[0]
    logs = evaluate(middles)
    uncovered = ~(logs.log_q > -jnp.inf) & (logs.log_p > -jnp.inf)
    if is_float(low):
        # Whether a support includes its very end makes no difference.
        uncovered &= jnp.all((low < middles) & (middles < high), axis=1)
    exact = jnp.where(uncovered, jnp.inf, finite_or_lowest(logs.ratio))
    upper = jnp.where(jnp.all(low == high, axis=1), exact, jax.vmap(_upper_ratio)(p, q))
    mass = p.upper + jnp.sum(log_widths(low, high), axis=1)
    cells = cells._replace(upper=jnp.fmin(upper, cells.upper), mass=jnp.fmin(mass, cells.mass))
    return cells, middles, jnp.stack([logs.score, jnp.where(uncovered, logs.log_p, -jnp.inf)])


def _log_q(proposal: Proposal, point: PyTree, x64: bool) -> Array:
    with jax.enable_x64(x64):
        return proposal._log_prob(point)


@xla_kernel_compiled_once
def _bound_proposal(
    target: Target, proposal: Proposal, low: Array, high: Array, *, x64: bool
) -> Enclosure:
    def log_q(x: Array) -> Array:
        return _log_q(proposal, unravel(x, target.drawn), x64)

    return fenced_record(jax.vmap(functools.partial(enclose, log_q)))(low, high)


def _upper_ratio(p: Enclosure, q: Enclosure) -> Array:
    """The flat or the tilted bound on the difference. In the latter, equal slopes cancel."""
    rise = jnp.sum(jnp.abs(p.slope - q.slope)) / 2
    pad = 4 * float(np.finfo(q.slope.dtype).eps) * rise
    upper = jnp.fmin(p.upper - q.lower, (p.tilted_upper - q.tilted_lower) + (rise + pad))
    upper = jnp.where(q.may_be_nan | jnp.isnan(upper), jnp.inf, upper)
    return jnp.where(p.upper == -jnp.inf, -jnp.inf, upper)
