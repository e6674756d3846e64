"""Build a proved envelope for a sum of terms that each depend on few coordinates.

Cells in the whole space grow exponentially in number with its dimension. Here each coordinate has a
grid of its own. The terms are grouped into cliques of up to three coordinates (`ordering.py`), and
each clique's terms are bounded on the grids of those coordinates alone, which gives a small table
(`entries.py`). The sum of the upper bounds is above the log-density, so the product of the tables
is an envelope. It can be summed (`elimination.py`) and drawn from (`envelope.py`) one coordinate at
a time. Its own marginals show which cells to split (`grids.py`), and the tables are rebuilt until
the grids stop changing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._density.domain import Domain
from jaxreject._density.splits import make_root_box
from jaxreject._density.target import Target
from jaxreject._envelopes.cells.search.survey import FAR_FROM_ORIGIN
from jaxreject._envelopes.joint import TrialRun
from jaxreject._envelopes.structure import FixedArrays, find_terms
from jaxreject._envelopes.sum_of_terms.elimination import (
    CellTraits,
    CliqueTables,
    GridAudit,
    audit,
    eliminate,
)
from jaxreject._envelopes.sum_of_terms.entries import AxisGrids, Entries, EntryState, bound_entries
from jaxreject._envelopes.sum_of_terms.envelope import TableProduct
from jaxreject._envelopes.sum_of_terms.grids import initial_grids, mass_beyond_reach, refine_grids
from jaxreject._envelopes.sum_of_terms.ordering import EliminationOrder, find_elimination_order
from jaxreject._envelopes.verdict import LEAST_RATE, Measurement, Measurements, WarningFigures
from jaxreject._jax.arrays import invalid_points, is_float, take, tree_zeros
from jaxreject._jax.xla.compiling import compiled_with_medium_effort
from jaxreject._jax.xla.loops import while_loop
from jaxreject._status import Cause, Fault

_MOST_ROUNDS = 128
_MOST_NAN_PROBES = 16  # The most cliques with an undefined entry at which the density is evaluated.
_THINNEST_PROBED = 1e-4  # A thinner cell, relative to max(|x|, 1), is not probed for NaN.


class _GridSearch(NamedTuple):
    """The state of the loop that refines the grids."""

    rounds: Array  # ()
    goes_on: Array  # (): whether the grids have changed since the other fields were computed.
    grids: AxisGrids
    entries: Entries
    messages: Array  # As in `CliqueTables`.
    found: GridAudit
    beyond: Array  # (d, cells): the share of the mass that may lie beyond the reach.


@compiled_with_medium_effort
def build_sum_of_terms(
    target: Target, *, indices: FixedArrays, cells: int
) -> tuple[TableProduct, WarningFigures]:
    """Build and judge the envelope, with at most `cells` cells for each coordinate."""
    target = lax.optimization_barrier(target)
    terms = find_terms(target, indices)
    order = find_elimination_order(terms.supports, target.dimension)
    assert isinstance(order, EliminationOrder) and target.domain is not None
    bound = terms.bounder(order.point_colours, order.width)
    domain = Domain(*(end.ravel()[order.coordinates] for end in target.domain))
    is_whole = target.is_whole and tuple(target.is_whole[i] for i in order.coordinates)
    root, drawn = make_root_box(domain, target.drawn.dtype, is_whole), target.drawn.dtype

    def survey(grids: AxisGrids, entries: Entries) -> tuple[Array, GridAudit, Array]:
        tables, traits = eliminate(order, grids, entries), CellTraits.of(grids, domain, drawn)
        found = audit(order, tables, traits)
        return tables.messages, found, mass_beyond_reach(root, grids, traits, found)

    def refine(state: _GridSearch) -> _GridSearch:
        grids = state.grids
        entries = bound_entries(target, order, bound, grids, state.entries)
        messages, found, beyond = survey(grids, entries)
        finer = refine_grids(grids, CellTraits.of(grids, domain, drawn), found, beyond, drawn)
        goes_on = (jnp.sum(finer.is_used) > jnp.sum(grids.is_used)) & (state.rounds < _MOST_ROUNDS)
        grids = AxisGrids(jnp.where(goes_on, finer.edges, grids.edges))
        return _GridSearch(state.rounds + 1, goes_on, grids, entries, messages, found, beyond)

    first = initial_grids(root, cells), Entries.empty(order, cells)
    blank = tree_zeros(jax.eval_shape(survey, *first))
    start = _GridSearch(jnp.int32(0), jnp.array(True), *first, *blank)
    end = while_loop(lambda state: state.goes_on, refine, start)

    tables = CliqueTables(end.entries, end.grids.log_widths, end.messages, order.width)
    envelope, trial = TableProduct.of(target, order, end.grids, tables).after_trial(target)
    return envelope.with_verdict(target, _measure(target, order, end, envelope, trial))


def _measure(
    target: Target,
    order: EliminationOrder,
    end: _GridSearch,
    envelope: TableProduct,
    trial: TrialRun,
) -> Measurements:
    """Gather what the verdict needs. A reported point sets only the coordinates to blame."""
    found, rate, best_point = end.found, envelope.rate, trial.best_point
    is_useful = rate > LEAST_RATE
    inner = _inner_points(end.grids)

    def point_in(coordinates: Array | np.ndarray, cells: Array) -> Array:
        """Return a point in these cells of these coordinates, and invalid in the others."""
        values = inner.at[coordinates, cells].get(mode="clip").astype(best_point.dtype)
        point = invalid_points(best_point.ravel()).at[coordinates].set(values, mode="drop")
        return point[order.positions].reshape(best_point.shape)

    def heaviest(shares: Array) -> Array:
        return point_in(*jnp.unravel_index(jnp.argmax(shares), shares.shape))

    def share_of(shares: Array, copies: int = 1) -> Measurement:
        """Turn shares of the envelope, each counted `copies` times, into one of the target."""
        share = jnp.sum(shares) / (copies * rate)
        return Measurement(share, heaviest(shares), is_useful & ~is_unbounded)

    is_unbounded = jnp.any(found.unbounded > 0)
    sizes = np.sum(order.cliques < len(order.cliques), axis=1)  # The largest wins a tie.
    worst = take(order.cliques, jnp.argmax(found.loss * (1 + 1e-3 * sizes)))
    tied = point_in(worst, take(jnp.argmax(found.mass, axis=1), jnp.minimum(worst, len(inner) - 1)))
    loose = Cause.LOOSE_HIERARCHY if order.is_hierarchy else Cause.LOOSE_TERMS
    return Measurements(
        failure=Fault.first(
            target.domain_fault()._replace(point=tree_zeros(best_point)),
            _nan_fault(target, order, end, best_point),
            Fault.when(~is_unbounded & (envelope.log_mass == -jnp.inf), Cause.NO_MASS, best_point),
            trial.failure,
        ),
        looseness=Fault.first(
            Fault.when(~is_useful, loose, tied, rate),
            Fault.when(is_unbounded, Cause.UNBOUNDED_CELL, heaviest(found.unbounded)),
            trial.violation,
            Fault.when(jnp.max(found.least_loss) >= 1, loose, tied, rate),
        ),
        beyond_reach=share_of(end.beyond),
        beyond_edges=share_of(found.at_edges, order.width),
        at_poles=None,
        lost_at_poles=share_of(found.at_poles, order.width),
        noise=trial.noise,
        on_one_float=trial.on_one_float,
        underflow=trial.underflow,
    )


def _inner_points(grids: AxisGrids) -> Array:
    """Return a point in each cell: off centre for floats, and the lowest for integers."""
    return grids.low + (grids.high - grids.low) * 0.382 if is_float(grids.edges) else grids.low


def _nan_fault(
    target: Target, order: EliminationOrder, end: _GridSearch, best_point: Array
) -> Fault:
    """Evaluate the density where it may be NaN, and return a fault if it is NaN or +inf.

    An undefined entry is no proof, since a guard in another term may rule its points out.
    """
    (size, cells), width = end.grids.is_used.shape, order.width
    is_undefined = (end.entries.state == EntryState.UNDEFINED.value).reshape(size, -1)
    has_undefined = jnp.any(is_undefined, axis=1)
    _, cliques = lax.top_k(has_undefined.astype(jnp.float32), min(size, _MOST_NAN_PROBES))
    inner = _inner_points(end.grids).astype(best_point.dtype)

    def probe(clique: Array) -> Array:
        """Return the trial's best point, moved into the clique's first undefined entry."""
        entry, scope = jnp.argmax(is_undefined[clique]), take(order.cliques, clique)[:width]
        values = inner.at[scope, entry // cells ** np.arange(width) % cells].get(mode="clip")
        point = best_point.ravel()[order.coordinates].at[scope].set(values, mode="drop")
        return point[order.positions].reshape(best_point.shape)

    on_grid, must_be_defined = _grid_probes(order, end)
    probes = target.into_domain(jax.vmap(probe)(cliques)).astype(on_grid.dtype)
    points = jnp.concatenate([probes, on_grid.reshape(-1, *best_point.shape)])
    fails = jnp.concatenate([jnp.any(is_undefined[cliques], axis=1), must_be_defined])
    fails &= ~(target.values(points) < jnp.inf)
    point = points[jnp.argmax(fails)].astype(best_point.dtype)
    return Fault.when(jnp.any(fails), Cause.NOT_A_NUMBER, point)


def _grid_probes(order: EliminationOrder, end: _GridSearch) -> tuple[Array, Array]:
    """Return points that visit every cell near the origin, and whether NaN there is a fault.

    It is no fault where an overflow may explain it. The probes are needed because a cell with no
    mass is never split, so the bounds may never show that it is NaN throughout.
    """
    (size, cells), inner = end.grids.is_used.shape, _inner_points(end.grids)
    is_near = end.grids.is_used & (abs(inner) <= FAR_FROM_ORIGIN)
    if is_float(inner):  # A very thin cell may hold a pole or a 0 / 0, which are harmless.
        is_near &= end.grids.high - end.grids.low > _THINNEST_PROBED * jnp.maximum(abs(inner), 1)
    count = jnp.sum(is_near, axis=1, dtype=jnp.int32)
    turns = jnp.arange(cells, dtype=jnp.int32)[None] % jnp.maximum(count, 1)[:, None]
    own = jnp.take_along_axis(jnp.argsort(~is_near, axis=1), turns, axis=1)
    padded = jnp.concatenate([own, 0 * own[:1]])  # For the parents that a clique lacks.
    entries = sum(padded[order.cliques[:, i]] * cells**i for i in range(order.width))
    states = take(end.entries.state, entries + cells**order.width * np.arange(size)[:, None])
    failing = np.array([EntryState.MAY_FAIL, EntryState.OVERFLOWING, EntryState.FAILED])
    may_overflow = jnp.isin(states, failing)
    points = jnp.take_along_axis(inner, own, axis=1)[order.positions].T
    return points, ~jnp.any(may_overflow, axis=0) & jnp.all(count > 0)
