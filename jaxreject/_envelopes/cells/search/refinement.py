"""Cut the most wasteful cells, a batch at a time, within a fixed capacity.

A cell's waste is the mass between its roof and its squeeze. Each round halves the worst cells along
every axis, keeps the best cut of each, and reuses the slots of cells whose mass is negligible.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreject._density.cuts import RootBox
from jaxreject._density.target import Target
from jaxreject._engine.acceptance import NEGLIGIBLE
from jaxreject._envelopes.cells.geometry import Cells
from jaxreject._envelopes.cells.search.candidates import Candidates, best_halves, halves
from jaxreject._envelopes.cells.search.probes import further_points, probe_points, read_probes
from jaxreject._envelopes.cells.search.survey import (
    Findings,
    Speck,
    Survey,
    empty_survey,
    survey_candidates,
)
from jaxreject._envelopes.cells.search.table_edges import cut_at_edges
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
from jaxreject._jax.eager.hosting import traced_once, xla_kernel
from jaxreject._jax.tracing.lookups import hoisted
from jaxreject._jax.xla.fences import fenced_record, record_kernel
from jaxreject._jax.xla.folds import first, fold, greatest, least, log_total, total
from jaxreject._jax.xla.loops import while_loop
from jaxreject._jax.xla.packing import Records, records_of
from jaxreject._jax.xla.ranks import Ranks
from jaxreject._status import Cause, Fault

FEW_DIMENSIONS = 8  # beyond which cells can serve only a nearly flat target, so few are tried
_BUILD_OPERATIONS = 2**31
_BATCH_OPERATIONS = 2**23  # bounds the memory of one round
_LEAST_CUTS = 1024  # before giving up, however slow the density: enough to find a mode at any scale
_NAN_HUNTS_PER_AXIS = 128
_LARGE_TABLE, _MOST_FOR_TABLE = 64, 1 << 19
_SLIGHT_WASTE = 0.02  # of the mass: a table gets more than the usual cells only until it is reached
_SPECK = 0.8541019662496847  # of the way out through a cell: no round number, where poles sit


class Refined(NamedTuple):
    survey: Records
    fault: Fault
    overflow_at: Array  # the least |x| at which the formula was seen to overflow to NaN or +inf
    boxes_bounded: Array


class _Plan(NamedTuple):
    """One round's cuts: the slots of the parents, and free slots for their second halves."""

    chosen: Array
    free: Array
    wanted: Array
    hunted: Array


class _Cutting(NamedTuple):
    plan: _Plan
    parents: Survey  # one for each candidate
    new: Candidates


class _Refining(NamedTuple):
    survey: Records
    fault: Fault
    overflow_at: Array
    boxes_bounded: Array
    round: Array
    hunts: Array
    has_cut: Array  # in the last round


def default_capacity(target: Target) -> int:
    """As many cells as pay in this dimension, or fewer if the density is slow to bound."""
    dimension = target.dimension
    wanted = max(_usual_capacity(target), _cells_for_table(target))
    affordable = power_of_two_above(_BUILD_OPERATIONS / _cost_of_a_cut(target))
    if dimension > FEW_DIMENSIONS:
        return min(4096, max(affordable // 16, 16))
    return min(wanted, max(affordable // 2, 256 * min(dimension, 4)))


def _usual_capacity(target: Target) -> int:
    return {1: 2048, 2: 16384}.get(target.dimension, 65536)


def _cells_for_table(target: Target) -> int:
    """An entry that differs from its neighbours takes a few cells, and a sliver at each face."""
    if target.table_entries < _LARGE_TABLE:
        return 0
    return min(power_of_two_above(target.table_entries * 4 * target.dimension), _MOST_FOR_TABLE)


def can_refine(target: Target) -> bool:
    """Whether one cut fits in a round."""
    return _cost_of_a_cut(target) <= _BATCH_OPERATIONS


def refine(target: Target, root: RootBox, capacity: int) -> Refined:
    """Cover the domain with at most `capacity` cells."""
    dimension, frame = target.dimension, target.frame
    affordable = _BATCH_OPERATIONS // _cost_of_a_cut(target)
    batch = max(min(max(capacity // 64, 4), capacity // 2, affordable), 1)
    # Scalar searches are cheap, and one through float64's range can take thousands of rounds.
    most_rounds = 8 * capacity // batch + (8192 if dimension == 1 else 256)
    # After this many, a search goes on only if its rate is already useful.
    hopeful_rounds = (
        max(_BUILD_OPERATIONS // _cost_of_a_cut(target), capacity, _LEAST_CUTS) // batch
    )
    has_table = _cells_for_table(target) > 0
    ample = min(capacity, _usual_capacity(target)) if has_table else capacity
    bound: Callable[..., Enclosure] = jax.vmap(functools.partial(enclose, target.formula))
    if has_table:
        boxes = (2 * dimension + 1 + (not is_float(root.low))) * batch
        like = jnp.zeros((boxes, *target.point.shape), target.point.dtype)
        bound = hoisted(bound, like + root.low[0], like + root.low[0], mark=xla_kernel)
    bound, at_edges = record_kernel(bound), record_kernel(functools.partial(cut_at_edges, target))

    def cut_a_batch(state: _Refining) -> _Refining:
        plan, chosen = _choose(frame, state, batch=batch, ample=ample)
        cuts = at_edges(chosen.low, chosen.high) if has_table and is_float(root.low) else None
        cutting, corners = _halve(frame, root, state, plan, cuts)
        cells, bounds, speck, points = _cover(frame, cutting, bound(*corners), state.round)
        at_probes = target.values(points)
        values = at_probes, target.values(_further(frame, cutting.new, points, at_probes))
        return _record(frame, root, state, cutting, cells, bounds, speck, points, values)

    def unfinished(state: _Refining) -> Array:
        goes_on = state.has_cut & (state.round < most_rounds) & ~state.fault.found
        if hopeful_rounds >= most_rounds:
            return goes_on
        return goes_on & ((state.round < hopeful_rounds) | _has_useful_rate(state.survey))

    end = while_loop(unfinished, cut_a_batch, _begin(frame, root, capacity=capacity))
    return Refined(end.survey, end.fault, end.overflow_at, end.boxes_bounded)


@traced_once
def _begin(target: Target, root: RootBox, *, capacity: int) -> _Refining:
    zero, never = jnp.int32(0), jnp.full((), jnp.inf, default_float())
    survey = records_of(empty_survey(root, capacity))
    return _Refining(survey, target.domain_fault(), never, zero, zero, zero, jnp.array(True))


@traced_once
def _choose(target: Target, state: _Refining, *, batch: int, ample: int) -> tuple[_Plan, Cells]:
    survey = state.survey.unpack()
    most_hunts = min(_NAN_HUNTS_PER_AXIS * target.dimension, len(survey.mass) // 4)
    plan = _plan(survey, state.hunts < most_hunts, batch, ample)
    return plan, state.survey.take(plan.chosen).cells


@traced_once
def _halve(
    target: Target, root: RootBox, state: _Refining, plan: _Plan, cuts: tuple[Array, Array] | None
) -> tuple[_Cutting, list[Array]]:
    """This round's candidates, and the low and high corners of the boxes to bound."""
    tries = 2 * target.dimension  # every axis is tried
    parents = state.survey.take(jnp.repeat(plan.chosen, tries))
    cuts = jax.tree.map(lambda ends: jnp.repeat(ends, tries, axis=0), cuts)
    new = fenced_record(halves)(parents.cells, target.drawn.dtype, cuts)
    corners = _boxes(root, new, jax.tree.map(lambda leaf: leaf[::tries], parents.cells))
    return _Cutting(plan, parents, new), [end.reshape(-1, *target.point.shape) for end in corners]


@traced_once
def _cover(
    target: Target, cutting: _Cutting, bounds: Enclosure, round: Array
) -> tuple[Cells, Enclosure, Speck, Array]:
    """The candidates' roofs and bounds, and the points at which to probe them."""
    new, count = cutting.new, len(cutting.new.low)
    speck = _speck(jax.tree.map(lambda leaf: leaf[count:], bounds), len(cutting.plan.chosen), count)
    bounds = jax.tree.map(lambda leaf: leaf[:count], bounds)
    bounds = bounds._replace(slope=bounds.slope.reshape(new.low.shape))
    cells = fenced_record(tightest_cells)(new.low, new.high, bounds)
    if target.dimension > 1:  # on a line there are cells to spare
        cells = fenced_record(no_higher_than)(cutting.parents.cells, cells)
    phases = (round * 61 + jnp.arange(count, dtype=jnp.int32) // 2) & 1023
    return cells, bounds, speck, probe_points(target, cells, new, phases)


_further = traced_once(further_points)


@traced_once
def _record(
    target: Target,
    root: RootBox,
    state: _Refining,
    cutting: _Cutting,
    cells: Cells,
    bounds: Enclosure,
    speck: Speck,
    points: Array,
    values: tuple[Array, Array],
) -> _Refining:
    (plan, parents, new), tries = cutting, 2 * target.dimension
    probe = read_probes(new, points, *values)
    surveyed, findings = survey_candidates(target, root, parents, new, cells, bounds, speck, probe)
    if target.dimension > 1:
        best = best_halves(
            parents.cells, parents.waste, parents.cuts, new.step, surveyed.waste, surveyed.cells.gap
        )
        surveyed = records_of(surveyed).take(best)
    slots = jnp.where(plan.wanted[:, None], jnp.stack([plan.chosen, plan.free], axis=1), -1)
    fault, overflow_at = _read_findings(target, findings, jnp.repeat(plan.wanted, tries))
    cuts, hunts = fold(total(plan.wanted), total(plan.hunted))
    return _Refining(
        state.survey.put(slots.ravel(), surveyed),
        fault,
        jnp.minimum(state.overflow_at, overflow_at),
        state.boxes_bounded + (tries + 1) * cuts,
        state.round + 1,
        state.hunts + hunts,
        cuts > 0,
    )


@traced_once
def _has_useful_rate(records: Records) -> Array:
    survey = records.unpack()
    masses = jnp.fmax(jnp.stack([survey.estimate, survey.mass]), -jnp.inf)
    of_target, of_envelope = log_total(masses, jnp.max(masses, axis=1))[0]
    return of_target - of_envelope > math.log(LEAST_RATE)


def _cost_of_a_cut(target: Target) -> int:
    return target.cost_per_point * target.dimension * (target.dimension + 4)


def _plan(survey: Survey, may_hunt: Array, batch: int, ample: int) -> _Plan:
    """With `ample` cells in use, it cuts only while much is wasted."""
    capacity, dimension = survey.cuts.shape
    waste, hunted = survey.waste, survey.suspect & may_hunt
    cores = jnp.where(survey.cells.gap < jnp.inf, survey.mass - survey.cells.gap, -jnp.inf)
    heaviest_core, worst = fold(greatest(cores), greatest(waste))
    assured = log_total(cores, heaviest_core)[0]
    matters = jnp.maximum(survey.mass, survey.hidden) > assured + NEGLIGIBLE
    free = Ranks.of(~matters & ~hunted & ~survey.at_pole)

    tolerance = math.log((1e-4 if dimension == 1 else 1e-3) / capacity)
    worthwhile = (waste > assured + tolerance) & matters
    # Short of room, and with the bulk not yet found, follow only the best leads.
    worthwhile &= (waste >= jnp.minimum(worst - 3, assured + 20)) | (2 * free.total > capacity)
    if ample < capacity:
        is_wasteful = ~(log_total(waste, worst)[0] <= assured + math.log(_SLIGHT_WASTE))
        worthwhile &= is_wasteful | (capacity - free.total < ample)
    # Compressed, so that float32 still orders wastes of any size.
    lead = waste - jnp.where(jnp.isfinite(assured), assured, 0)
    urgency = truncate_mantissa(jnp.sign(lead) * jnp.log(1 + jnp.abs(lead)), 18).astype(jnp.float32)
    urgency = jnp.where(hunted, jnp.inf, jnp.where(worthwhile, urgency, -jnp.inf))
    urgency, chosen = lax.top_k(urgency, batch)
    lanes = jnp.arange(batch, dtype=jnp.int32)
    wanted = (urgency > -jnp.inf) & (lanes < free.total)
    return _Plan(chosen, free.positions(lanes), wanted, wanted & take(hunted, chosen))


def _boxes(root: RootBox, new: Candidates, parents: Cells) -> list[Array]:
    """The candidates, and then a point of each parent, to be bounded in one pass."""
    low, high = new.low, new.high
    outer = jnp.where(parents.high > -parents.low, _SPECK, 1 - _SPECK).astype(default_float())
    specks = parents._replace(slope=jnp.zeros_like(parents.slope)).quantile(outer)
    if not is_float(low):
        # Floats share their ends. So that an edge cannot fall between two cells, integers do too.
        high = jnp.minimum(high + 1, root.high[None])
        # And one integer may sit on a jump, as of floor(k / 3), which is not rounding.
        specks = jnp.concatenate([specks, jnp.maximum(specks - 1, root.low[None])])
    return [jnp.concatenate([end, specks]) for end in (low, high)]


def _speck(bounds: Enclosure, parents: int, candidates: int) -> Speck:
    lower, upper, overflows = (x.reshape(-1, parents) for x in (*bounds[:2], bounds.may_overflow))
    noise = jnp.where(upper > -jnp.inf, jnp.fmax(upper - lower, least_noise(upper)), 0)
    lowest = (functools.reduce(jnp.minimum, values) for values in (upper, noise, overflows))
    return Speck(*(jnp.repeat(values, candidates // parents) for values in lowest))


def _read_findings(target: Target, findings: Findings, wanted: Array) -> tuple[Fault, Array]:
    """A fault if any probe met NaN or +inf, and the least |x| at which one met an overflow."""
    undefined = findings.undefined & wanted
    distance = jnp.max(jnp.abs(findings.point.astype(default_float())), axis=1)
    overflowed = findings.overflowed & wanted & (distance > 1)
    place, nearest = fold(first(undefined), least(jnp.where(overflowed, distance, jnp.inf)))
    found, point = take((undefined, findings.point), place)
    return Fault.when(found, Cause.NOT_A_NUMBER, point.reshape(target.point.shape)), nearest
