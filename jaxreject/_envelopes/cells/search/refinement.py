"""Cover the domain with cells, by splitting the most wasteful ones a batch at a time.

A cell's *waste* is the mass between its upper bound and its squeeze. The search starts from one
cell, the whole domain. Each round halves the worst cells along every axis, bounds the density on
all the halves, and keeps the best split of each cell. The cells always tile the domain and every
bound is proved, so the envelope is valid whenever the search stops. Stopping early costs only
acceptance rate.

Shapes are fixed, so that the search compiles as one loop: there are `capacity` slots, and a cell
whose mass is negligible gives up its slot. The steps marked `traced_once` do not depend on the
density. They get the target's `without_function`, which has its shapes but not its formula.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreject._density.splits import RootBox
from jaxreject._density.target import Target
from jaxreject._engine.acceptance import NEGLIGIBLE
from jaxreject._envelopes.cells.geometry import Cells
from jaxreject._envelopes.cells.search.candidates import Candidates, best_halves, halves
from jaxreject._envelopes.cells.search.probes import further_points, probe_points, read_probes
from jaxreject._envelopes.cells.search.survey import (
    PointBounds,
    ProbeFailures,
    Survey,
    empty_survey,
    survey_candidates,
)
from jaxreject._envelopes.cells.search.table_edges import split_at_edges
from jaxreject._envelopes.cells.search.upper_bounds import no_higher_than, tightest_cells
from jaxreject._envelopes.verdict import LEAST_RATE, least_noise
from jaxreject._intervals import Enclosure, enclose
from jaxreject._jax.arrays import (
    default_float,
    is_float,
    power_of_two_above,
    take,
    truncate_mantissa,
)
from jaxreject._jax.tracing.lookups import hoisted
from jaxreject._jax.xla.fences import fenced_record, record_kernel
from jaxreject._jax.xla.folds import first, fold, greatest, least, log_total, total
from jaxreject._jax.xla.loops import while_loop
from jaxreject._jax.xla.marks import traced_once, xla_kernel
from jaxreject._jax.xla.packing import Records, records_of
from jaxreject._jax.xla.ranks import Ranks
from jaxreject._status import Cause, Fault

FEW_DIMENSIONS = 8  # beyond which cells can serve only a nearly flat target, so few are tried
_BUILD_OPERATIONS = 2**31  # the work of a whole search, unless its rate is already useful
_BATCH_OPERATIONS = 2**23  # the work of one round, which bounds its memory
_LEAST_SPLITS = 1024  # before giving up, however slow the density: enough for a mode at any scale
_MOST_NAN_SPLITS_PER_AXIS = 128  # made only to look for NaN, in cells that may have no mass
_LARGE_TABLE = 64  # entries, from which a table in the formula gets cells of its own
_MOST_FOR_TABLE = 1 << 19  # cells
_SLIGHT_WASTE = 0.02  # of the mass: a table gets more than the usual cells only until it is reached
# Where in a cell rounding is measured. It is no round number, since those are where poles lie.
_INNER_FRACTION = 0.8541019662496847


class Refined(NamedTuple):
    """The state of the search, and at its end the result."""

    survey: Records  # a `Survey` of all the slots
    fault: Fault
    overflow_at: Array  # (): the least |x| at which the formula was seen to overflow to NaN or +inf
    boxes_bounded: Array  # (): so far, kept or not
    round: Array  # ()
    nan_splits: Array  # (): how many splits were made to look for NaN
    has_split: Array  # (): whether the last round split any cell


class _Plan(NamedTuple):
    """The cells that one round splits. A first half takes its parent's slot."""

    chosen: Array  # (batch,): the slots of the parents
    free: Array  # (batch,): slots for their second halves
    wanted: Array  # (batch,): false where the batch is only padded
    seeks_nan: Array  # (batch,): the split is made to look for NaN


class _PlannedSplits(NamedTuple):
    """A plan, with its candidates."""

    plan: _Plan
    parents: Survey  # one for each candidate
    new: Candidates


def default_capacity(target: Target) -> int:
    """As many cells as pay in this dimension, or fewer if the density is slow to bound."""
    dimension = target.dimension
    wanted = max(_usual_capacity(target), _cells_for_table(target))
    affordable = power_of_two_above(_BUILD_OPERATIONS / _cost_of_a_split(target))
    if dimension > FEW_DIMENSIONS:
        return min(4096, max(affordable // 16, 16))
    return min(wanted, max(affordable // 2, 256 * min(dimension, 4)))


def _usual_capacity(target: Target) -> int:
    return {1: 2048, 2: 16384}.get(target.dimension, 65536)


def _cells_for_table(target: Target) -> int:
    """The cells that a large table in the formula calls for, or 0 if there is none.

    An entry that differs from its neighbours takes a few cells, and a thin one at each face.
    """
    if target.table_entries < _LARGE_TABLE:
        return 0
    return min(power_of_two_above(target.table_entries * 4 * target.dimension), _MOST_FOR_TABLE)


def can_refine(target: Target) -> bool:
    """Whether one split fits in the work allowed for a round."""
    return _cost_of_a_split(target) <= _BATCH_OPERATIONS


def refine(target: Target, root: RootBox, capacity: int) -> Refined:
    """Cover the domain with at most `capacity` cells."""
    dimension, frame = target.dimension, target.without_function
    affordable = _BATCH_OPERATIONS // _cost_of_a_split(target)
    batch = max(min(max(capacity // 64, 4), capacity // 2, affordable), 1)
    # Scalar searches are cheap, and one through float64's range can take thousands of rounds.
    most_rounds = 8 * capacity // batch + (8192 if dimension == 1 else 256)
    # After this many, a search goes on only if its rate is already useful.
    trial_rounds = (
        max(_BUILD_OPERATIONS // _cost_of_a_split(target), capacity, _LEAST_SPLITS) // batch
    )
    has_table = _cells_for_table(target) > 0
    usual_cells = min(capacity, _usual_capacity(target)) if has_table else capacity
    bound: Callable[..., Enclosure] = jax.vmap(functools.partial(enclose, target.formula))
    if has_table:
        boxes = (2 * dimension + 1 + (not is_float(root.low))) * batch
        like = jnp.zeros((boxes, *target.point.shape), target.point.dtype)
        bound = hoisted(bound, like + root.low[0], like + root.low[0], mark=xla_kernel)
    bound, at_edges = record_kernel(bound), record_kernel(functools.partial(split_at_edges, target))

    def split_a_batch(state: Refined) -> Refined:
        plan, chosen = _choose(frame, state, batch=batch, usual_cells=usual_cells)
        cuts = at_edges(chosen.low, chosen.high) if has_table and is_float(root.low) else None
        current, corners = _halve(frame, root, state, plan, cuts)
        cells, bounds, at_point, points = _cells_and_probes(
            frame, current, bound(*corners), state.round
        )
        at_probes = target.values(points)
        values = at_probes, target.values(_further(frame, current.new, points, at_probes))
        return _record(frame, root, state, current, cells, bounds, at_point, points, values)

    def unfinished(state: Refined) -> Array:
        goes_on = state.has_split & (state.round < most_rounds) & ~state.fault.found
        if trial_rounds >= most_rounds:
            return goes_on
        return goes_on & ((state.round < trial_rounds) | _has_useful_rate(state.survey))

    return while_loop(unfinished, split_a_batch, _begin(frame, root, capacity=capacity))


@traced_once
def _begin(target: Target, root: RootBox, *, capacity: int) -> Refined:
    zero, never = jnp.int32(0), jnp.full((), jnp.inf, default_float())
    survey = records_of(empty_survey(root, capacity))
    return Refined(survey, target.domain_fault(), never, zero, zero, zero, jnp.array(True))


@traced_once
def _choose(target: Target, state: Refined, *, batch: int, usual_cells: int) -> tuple[_Plan, Cells]:
    """This round's plan, and the cells that it splits."""
    survey = state.survey.unpack()
    most_nan_splits = min(_MOST_NAN_SPLITS_PER_AXIS * target.dimension, len(survey.mass) // 4)
    plan = _plan(survey, state.nan_splits < most_nan_splits, batch, usual_cells)
    return plan, state.survey.take(plan.chosen).cells


@traced_once
def _halve(
    target: Target, root: RootBox, state: Refined, plan: _Plan, cuts: tuple[Array, Array] | None
) -> tuple[_PlannedSplits, list[Array]]:
    """This round's candidates, and the low and high corners of the boxes to bound."""
    tries = 2 * target.dimension  # every axis is tried
    parents = state.survey.take(jnp.repeat(plan.chosen, tries))
    cuts = jax.tree.map(lambda ends: jnp.repeat(ends, tries, axis=0), cuts)
    new = fenced_record(halves)(parents.cells, target.drawn.dtype, cuts)
    corners = _boxes(root, new, jax.tree.map(lambda leaf: leaf[::tries], parents.cells))
    return _PlannedSplits(plan, parents, new), [
        end.reshape(-1, *target.point.shape) for end in corners
    ]


@traced_once
def _cells_and_probes(
    target: Target, current: _PlannedSplits, bounds: Enclosure, round: Array
) -> tuple[Cells, Enclosure, PointBounds, Array]:
    """The candidates as cells, their bounds, the bounds at a point, and where to probe them."""
    new, count = current.new, len(current.new.low)
    at_point = _point_bounds(
        jax.tree.map(lambda leaf: leaf[count:], bounds), len(current.plan.chosen), count
    )
    bounds = jax.tree.map(lambda leaf: leaf[:count], bounds)
    bounds = bounds._replace(slope=bounds.slope.reshape(new.low.shape))
    cells = fenced_record(tightest_cells)(new.low, new.high, bounds)
    if target.dimension > 1:  # on a line there are cells to spare
        cells = fenced_record(no_higher_than)(current.parents.cells, cells)
    phases = (round * 61 + jnp.arange(count, dtype=jnp.int32) // 2) & 1023
    return cells, bounds, at_point, probe_points(target, cells, new, phases)


_further = traced_once(further_points)


@traced_once
def _record(
    target: Target,
    root: RootBox,
    state: Refined,
    current: _PlannedSplits,
    cells: Cells,
    bounds: Enclosure,
    at_point: PointBounds,
    points: Array,
    values: tuple[Array, Array],
) -> Refined:
    """Survey the candidates, and store each parent's best two in the slots that were planned."""
    (plan, parents, new), tries = current, 2 * target.dimension
    probe = read_probes(new, points, *values)
    surveyed, failures = survey_candidates(
        target, root, parents, new, cells, bounds, at_point, probe
    )
    if target.dimension > 1:
        best = best_halves(
            parents.cells, parents.waste, parents.cuts, new.step, surveyed.waste, surveyed.cells.gap
        )
        surveyed = records_of(surveyed).take(best)
    slots = jnp.where(plan.wanted[:, None], jnp.stack([plan.chosen, plan.free], axis=1), -1)
    fault, overflow_at = _read_failures(target, failures, jnp.repeat(plan.wanted, tries))
    cuts, nan_splits = fold(total(plan.wanted), total(plan.seeks_nan))
    return Refined(
        state.survey.put(slots.ravel(), surveyed),
        fault,
        jnp.minimum(state.overflow_at, overflow_at),
        state.boxes_bounded + (tries + 1) * cuts,
        state.round + 1,
        state.nan_splits + nan_splits,
        cuts > 0,
    )


@traced_once
def _has_useful_rate(records: Records) -> Array:
    survey = records.unpack()
    masses = jnp.fmax(jnp.stack([survey.estimate, survey.mass]), -jnp.inf)
    of_target, of_envelope = log_total(masses, jnp.max(masses, axis=1))[0]
    return of_target - of_envelope > math.log(LEAST_RATE)


def _cost_of_a_split(target: Target) -> int:
    return target.cost_per_point * target.dimension * (target.dimension + 4)


def _plan(survey: Survey, may_seek_nan: Array, batch: int, usual_cells: int) -> _Plan:
    """Choose the `batch` cells of highest priority, and a free slot for each.

    Cells that may hide NaN come first, and the rest go by their waste. Waste is measured against
    the mass under all the squeezes, which the target surely has. Once `usual_cells` are in use,
    splitting goes on only while much is wasted.
    """
    capacity, dimension = survey.cuts.shape
    waste, seeks_nan = survey.waste, survey.may_hide_nan & may_seek_nan
    squeezed = jnp.where(survey.cells.gap < jnp.inf, survey.mass - survey.cells.gap, -jnp.inf)
    heaviest, worst = fold(greatest(squeezed), greatest(waste))
    log_squeezed = log_total(squeezed, heaviest)[0]
    matters = jnp.maximum(survey.mass, survey.hidden) > log_squeezed + NEGLIGIBLE
    free = Ranks.of(~matters & ~seeks_nan & ~survey.at_pole)

    tolerance = math.log((1e-4 if dimension == 1 else 1e-3) / capacity)
    worthwhile = (waste > log_squeezed + tolerance) & matters
    # Short of room, and with the bulk not yet found, split only the most wasteful.
    worthwhile &= (waste >= jnp.minimum(worst - 3, log_squeezed + 20)) | (2 * free.total > capacity)
    if usual_cells < capacity:
        is_wasteful = ~(log_total(waste, worst)[0] <= log_squeezed + math.log(_SLIGHT_WASTE))
        worthwhile &= is_wasteful | (capacity - free.total < usual_cells)
    # Compressed, so that float32 still orders wastes of any size.
    excess = waste - jnp.where(jnp.isfinite(log_squeezed), log_squeezed, 0)
    priority = truncate_mantissa(jnp.sign(excess) * jnp.log(1 + jnp.abs(excess)), 18).astype(
        jnp.float32
    )
    priority = jnp.where(seeks_nan, jnp.inf, jnp.where(worthwhile, priority, -jnp.inf))
    priority, chosen = lax.top_k(priority, batch)
    lanes = jnp.arange(batch, dtype=jnp.int32)
    wanted = (priority > -jnp.inf) & (lanes < free.total)
    return _Plan(chosen, free.positions(lanes), wanted, wanted & take(seeks_nan, chosen))


def _boxes(root: RootBox, new: Candidates, parents: Cells) -> list[Array]:
    """The low and the high corners of the candidates, and then of one point in each parent."""
    low, high = new.low, new.high
    outer = jnp.where(parents.high > -parents.low, _INNER_FRACTION, 1 - _INNER_FRACTION).astype(
        default_float()
    )
    inner_points = parents._replace(slope=jnp.zeros_like(parents.slope)).quantile(outer)
    if not is_float(low):
        # Floats share their ends. So that an edge cannot fall between two cells, integers do too.
        high = jnp.minimum(high + 1, root.high[None])
        # And one integer may sit on a jump, as of floor(k / 3), which is not rounding.
        inner_points = jnp.concatenate(
            [inner_points, jnp.maximum(inner_points - 1, root.low[None])]
        )
    return [jnp.concatenate([end, inner_points]) for end in (low, high)]


def _point_bounds(bounds: Enclosure, parents: int, candidates: int) -> PointBounds:
    """Repeat the bounds at each point for its candidates. Of two integers, the lower counts."""
    lower, upper, overflows = (x.reshape(-1, parents) for x in (*bounds[:2], bounds.may_overflow))
    noise = jnp.where(upper > -jnp.inf, jnp.fmax(upper - lower, least_noise(upper)), 0)
    lowest = (functools.reduce(jnp.minimum, values) for values in (upper, noise, overflows))
    return PointBounds(*(jnp.repeat(values, candidates // parents) for values in lowest))


def _read_failures(target: Target, failures: ProbeFailures, wanted: Array) -> tuple[Fault, Array]:
    """A fault if any probe met NaN or +inf, and the least |x| at which one met an overflow."""
    undefined = failures.undefined & wanted
    distance = jnp.max(jnp.abs(failures.point.astype(default_float())), axis=1)
    overflowed = failures.overflowed & wanted & (distance > 1)
    place, nearest = fold(first(undefined), least(jnp.where(overflowed, distance, jnp.inf)))
    found, point = take((undefined, failures.point), place)
    return Fault.when(found, Cause.NOT_A_NUMBER, point.reshape(target.point.shape)), nearest
