"""Prove an envelope for a sum of terms that each touch few coordinates.

Each coordinate has its own grid. The terms are bounded on the grids of their own coordinates, and
the product of those tables is an envelope that can be summed and sampled one coordinate at a time.
Its own marginals then tell which cells to cut.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._density.cuts import make_root_box
from jaxreject._density.domain import Domain
from jaxreject._density.target import Target
from jaxreject._envelopes.cells.search.survey import FAR_FROM_ORIGIN
from jaxreject._envelopes.joint import TrialRun
from jaxreject._envelopes.structure import Indices, find_terms
from jaxreject._envelopes.sum_of_terms.elimination import Audit, Tables, Traits, audit, sum_up
from jaxreject._envelopes.sum_of_terms.entries import Axes, Entries, State, bound_entries
from jaxreject._envelopes.sum_of_terms.envelope import TableProduct, whole_units
from jaxreject._envelopes.sum_of_terms.grids import at_reach, refined, whole_axes
from jaxreject._envelopes.sum_of_terms.ordering import EliminationOrder, plant
from jaxreject._envelopes.verdict import (
    LEAST_RATE,
    Measurement,
    Measurements,
    WarningFigures,
    judge,
)
from jaxreject._jax.arrays import invalid_points, is_float, take, tree_zeros
from jaxreject._jax.xla.compiling import compiled_with_medium_effort
from jaxreject._jax.xla.loops import while_loop
from jaxreject._jax.xla.sums import Groups
from jaxreject._status import Cause, Fault

_MOST_ROUNDS = 128
_SUSPECTS = 16
_SLIVER = 1e-4


class _Gridding(NamedTuple):
    rounds: Array
    goes_on: Array
    axes: Axes
    entries: Entries
    inbox: Array
    found: Audit
    beyond: Array


@compiled_with_medium_effort
def prove_product(
    target: Target, *, indices: Indices, cells: int
) -> tuple[TableProduct, WarningFigures]:
    """`cells` is the most for each coordinate."""
    target = lax.optimization_barrier(target)
    terms = find_terms(target, indices)
    forest = plant(terms.supports, target.dimension)
    assert isinstance(forest, EliminationOrder) and target.domain is not None
    bound = terms.bounder(forest.roles[forest.places, 0], forest.width)
    domain = Domain(*(end.ravel()[forest.coordinates] for end in target.domain))
    is_whole = target.is_whole and tuple(target.is_whole[i] for i in forest.coordinates)
    root, drawn = make_root_box(domain, target.drawn.dtype, is_whole), target.drawn.dtype

    def survey(axes: Axes, entries: Entries) -> tuple[Array, Audit, Array]:
        tables, traits = sum_up(forest, axes, entries), Traits.of(axes, domain, drawn)
        found = audit(forest, tables, traits)
        return tables.inbox, found, at_reach(root, axes, traits, found)

    def refine(state: _Gridding) -> _Gridding:
        axes = state.axes
        entries = bound_entries(target, forest, bound, axes, state.entries)
        inbox, found, beyond = survey(axes, entries)
        finer = refined(axes, Traits.of(axes, domain, drawn), found, beyond, drawn)
        goes_on = (jnp.sum(finer.is_used) > jnp.sum(axes.is_used)) & (state.rounds < _MOST_ROUNDS)
        axes = Axes(jnp.where(goes_on, finer.edges, axes.edges))
        return _Gridding(state.rounds + 1, goes_on, axes, entries, inbox, found, beyond)

    first = whole_axes(root, cells), Entries.empty(forest, cells)
    start = _Gridding(
        jnp.int32(0), jnp.array(True), *first, *tree_zeros(jax.eval_shape(survey, *first))
    )
    end = while_loop(lambda state: state.goes_on, refine, start)

    tables = Tables(end.entries, end.axes.log_widths, end.inbox, forest.width)
    ends, log_mass = whole_units(tables)
    shape = (
        end.axes,
        tables.log_widths,
        jnp.asarray(forest.cliques),
        jnp.asarray(forest.places, jnp.int32),
    )
    parents = forest.cliques.T[1 : forest.width]
    children = jax.tree.map(jnp.asarray, [Groups.of(each, target.dimension) for each in parents])
    fields = (*shape, ends, end.entries.slopes, children)
    envelope = TableProduct.untried(target, log_mass, forest.description, *fields)
    envelope, trial = envelope.tried(target)
    fault, doubts = judge(target, _measure(target, forest, end, envelope, trial))
    return envelope.with_fault(fault), doubts


def _measure(
    target: Target,
    forest: EliminationOrder,
    end: _Gridding,
    envelope: TableProduct,
    trial: TrialRun,
) -> Measurements:
    """A point names only the coordinates that are to blame."""
    found, rate, bulk = end.found, envelope.rate, trial.bulk
    is_useful = rate > LEAST_RATE
    middles = _middles(end.axes)

    def named(coordinates: Any, cells: Any) -> Array:
        values = middles.at[coordinates, cells].get(mode="clip").astype(bulk.dtype)
        point = invalid_points(bulk.ravel()).at[coordinates].set(values, mode="drop")
        return point[forest.places].reshape(bulk.shape)

    def heaviest(shares: Array) -> Array:
        return named(*jnp.unravel_index(jnp.argmax(shares), shares.shape))

    def share_of(shares: Array, copies: int = 1) -> Measurement:
        return Measurement(
            jnp.sum(shares) / (copies * rate), heaviest(shares), is_useful & ~is_unbounded
        )

    is_unbounded = jnp.any(found.unbounded > 0)
    spreads = np.sum(forest.cliques < len(forest.cliques), axis=1)  # of equal losses, the widest
    worst = take(forest.cliques, jnp.argmax(found.loss * (1 + 1e-3 * spreads)))
    tied = named(worst, take(jnp.argmax(found.mass, axis=1), jnp.minimum(worst, len(middles) - 1)))
    loose = Cause.LOOSE_HIERARCHY if forest.is_hierarchy else Cause.LOOSE_TERMS
    return Measurements(
        failure=Fault.first(
            target.domain_fault()._replace(point=tree_zeros(bulk)),
            _undefined(target, forest, end, bulk),
            Fault.when(~is_unbounded & (envelope.log_mass == -jnp.inf), Cause.NO_MASS, bulk),
            trial.failure,
        ),
        looseness=Fault.first(
            Fault.when(~is_useful, loose, tied, rate),
            Fault.when(is_unbounded, Cause.UNBOUNDED_CELL, heaviest(found.unbounded)),
            trial.violation,
            Fault.when(jnp.max(found.least_loss) >= 1, loose, tied, rate),
        ),
        beyond_reach=share_of(end.beyond),
        beyond_edges=share_of(found.at_edges, forest.width),
        at_poles=None,
        lost_at_poles=share_of(found.at_poles, forest.width),
        noise=trial.noise,
        on_one_float=trial.on_one_float,
        underflow=trial.underflow,
    )


def _middles(axes: Axes) -> Array:
    return axes.low + (axes.high - axes.low) * 0.382 if is_float(axes.edges) else axes.low


def _undefined(target: Target, forest: EliminationOrder, end: _Gridding, bulk: Array) -> Fault:
    """A term may be NaN where a guard elsewhere rules the point out, so ask the density itself."""
    (size, cells), width = end.axes.is_used.shape, forest.width
    is_undefined = (end.entries.state == State.UNDEFINED.value).reshape(size, -1)
    _, cliques = lax.top_k(jnp.any(is_undefined, axis=1).astype(jnp.float32), min(size, _SUSPECTS))
    middles = _middles(end.axes).astype(bulk.dtype)

    def suspect(clique: Array) -> Array:
        entry, scope = jnp.argmax(is_undefined[clique]), take(forest.cliques, clique)[:width]
        values = middles.at[scope, entry // cells ** np.arange(width) % cells].get(mode="clip")
        point = bulk.ravel()[forest.coordinates].at[scope].set(values, mode="drop")
        return point[forest.places].reshape(bulk.shape)

    swept, has_no_excuse = _sweep(forest, end)
    suspects = target.into_domain(jax.vmap(suspect)(cliques)).astype(swept.dtype)
    points = jnp.concatenate([suspects, swept.reshape(-1, *bulk.shape)])
    fails = jnp.concatenate([jnp.any(is_undefined[cliques], axis=1), has_no_excuse])
    fails &= ~(target.values(points) < jnp.inf)
    point = points[jnp.argmax(fails)].astype(bulk.dtype)
    return Fault.when(jnp.any(fails), Cause.NOT_A_NUMBER, point)


def _sweep(forest: EliminationOrder, end: _Gridding) -> tuple[Array, Array]:
    """Points that visit every cell near the origin, and whether NaN there would be a mistake.

    A cell that the bounds cannot show to be NaN throughout is never cut if it has no mass.
    """
    (size, cells), middles = end.axes.is_used.shape, _middles(end.axes)
    is_near = end.axes.is_used & (abs(middles) <= FAR_FROM_ORIGIN)
    if is_float(middles):  # a sliver may hold a pole or a 0 / 0, which are harmless
        is_near &= end.axes.high - end.axes.low > _SLIVER * jnp.maximum(abs(middles), 1)
    count = jnp.sum(is_near, axis=1, dtype=jnp.int32)
    turns = jnp.arange(cells, dtype=jnp.int32)[None] % jnp.maximum(count, 1)[:, None]
    own = jnp.take_along_axis(jnp.argsort(~is_near, axis=1), turns, axis=1)
    padded = jnp.concatenate([own, 0 * own[:1]])  # for the roles that a clique lacks
    entries = sum(padded[forest.cliques[:, i]] * cells**i for i in range(forest.width))
    states = take(end.entries.state, entries + cells**forest.width * np.arange(size)[:, None])
    may_overflow = jnp.isin(states, np.array([State.BROKEN, State.OVERFLOWING, State.LOST]))
    points = jnp.take_along_axis(middles, own, axis=1)[forest.places].T
    return points, ~jnp.any(may_overflow, axis=0) & jnp.all(count > 0)
