"""Cut the most wasteful cells, a batch at a time, within a fixed capacity."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._arrays import default_float, is_float, power_of_two_above, take
from jaxreject._engine.control import while_loop
from jaxreject._engine.packing import Packed, computed_once
from jaxreject._engine.ranks import Ranks
from jaxreject._envelopes.cells import Cells
from jaxreject._envelopes.proved.cuts import cut, is_vast, magnitudes, make_root
from jaxreject._envelopes.proved.survey import (
    Candidates,
    Findings,
    Survey,
    bound_boxes,
    empty_survey,
    survey_candidates,
)
from jaxreject._envelopes.table import NEGLIGIBLE
from jaxreject._status import Cause, Fault
from jaxreject._target import Target

_BUILD_OPERATIONS = 2**31
_BATCH_OPERATIONS = 2**23  # bounds the memory of one round
_NAN_HUNTS_PER_AXIS = 128
_WORTHWHILE_GAIN = 0.05


class Refined(NamedTuple):
    survey: Survey
    fault: Fault
    noise: Array  # how far rounding may move the log-density at a typical point
    overflow_at: Array  # the least |x| at which the formula was seen to overflow to NaN or +inf
    boxes_bounded: Array


class _State(NamedTuple):
    survey: Packed
    fault: Fault
    noise: Array
    overflow_at: Array
    boxes_bounded: Array
    round: Array
    hunts: Array


def default_capacity(target: Target) -> int:
    """As many cells as pay in this dimension, or fewer if the density is slow to bound."""
    dimension = target.dimension
    wanted = {1: 2048, 2: 16384}.get(dimension, 65536)
    affordable = power_of_two_above(_BUILD_OPERATIONS / (target.cost * dimension * (dimension + 4)))
    return min(wanted, max(affordable // 2, 256 * min(dimension, 4)))


def refine(target: Target, capacity: int) -> Refined:
    """Cover the domain with at most `capacity` cells."""
    assert target.domain is not None
    root, dimension, shape = make_root(target.domain), target.dimension, target.point.shape
    affordable = _BATCH_OPERATIONS // (target.cost * dimension * (dimension + 4))
    batch = max(min(max(capacity // 64, 4), capacity // 2, affordable), 1)
    # Scalar searches are cheap, and one through float64's range can take thousands of rounds.
    most_rounds = 8 * capacity // batch + (8192 if dimension == 1 else 256)
    tolerance = math.log((1e-4 if dimension == 1 else 1e-3) / capacity)
    lanes = jnp.arange(batch, dtype=jnp.int32)
    most_hunts = min(_NAN_HUNTS_PER_AXIS * dimension, capacity // 4)

    def cut_a_batch(state: _State) -> _State:
        survey = state.survey.unpack()
        hunted = survey.suspect & (state.hunts < most_hunts)
        assured = _log_total(survey.mass - survey.cells.gap)
        free = Ranks.of(
            (jnp.maximum(survey.mass, survey.estimate) <= assured + NEGLIGIBLE) & ~hunted
        )
        chosen, wanted = _most_wasteful(survey, hunted, assured, tolerance, free.total, batch)
        wanted &= lanes < free.total

        # Every axis is tried, so a parent has 2 * dimension candidates.
        parents = state.survey.take(jnp.repeat(chosen, 2 * dimension))
        new = computed_once(_candidates(parents.cells))
        # One more box, a speck in the bulk, measures the rounding in the formula.
        typical = state.survey.take(jnp.argmax(survey.estimate)[None]).cells
        speck = (
            typical.low,
            typical.low + ((typical.high - typical.low) / 1024).astype(new.low.dtype),
        )
        bounds = bound_boxes(
            target, *(jnp.concatenate(ends) for ends in zip(new[:2], speck, strict=True))
        )
        last_digits = 8 * float(np.finfo(default_float()).eps) * jnp.abs(bounds.upper[-1])
        noise = jnp.maximum(bounds.tilted_upper[-1] - bounds.tilted_lower[-1], last_digits)
        bounds = jax.tree.map(lambda leaf: leaf[:-1], bounds)
        phases = (state.round * 61 + jnp.arange(len(new.low), dtype=jnp.int32) // 2) & 1023
        surveyed, findings = survey_candidates(
            target, root, parents, new, bounds, phases.astype(default_float())
        )
        if dimension > 1:
            pair = lanes * dimension + _best_axes(parents, new, surveyed.waste)
            surveyed = Packed.of(surveyed).take((2 * pair[:, None] + np.arange(2)[None]).ravel())

        slots = jnp.where(wanted[:, None], jnp.stack([chosen, free.positions(lanes)], axis=1), -1)
        found, nearest = _read_findings(findings, jnp.repeat(wanted, 2 * dimension), shape)
        cuts = jnp.sum(wanted, dtype=jnp.int32)
        return _State(
            state.survey.put(slots.ravel(), surveyed),
            found,
            noise,
            jnp.minimum(state.overflow_at, nearest),
            state.boxes_bounded + 2 * dimension * cuts + 1,
            jnp.where(cuts > 0, state.round + 1, most_rounds),
            state.hunts + jnp.sum(wanted & take(hunted, chosen), dtype=jnp.int32),
        )

    zero, nothing = jnp.int32(0), jnp.zeros((), default_float())
    survey = Packed.of(empty_survey(root, capacity))
    start = _State(survey, target.domain_fault(), nothing, nothing + jnp.inf, zero, zero, zero)
    end = while_loop(
        lambda state: (state.round < most_rounds) & ~state.fault.found, cut_a_batch, start
    )
    return Refined(end.survey.unpack(), end.fault, end.noise, end.overflow_at, end.boxes_bounded)


def _candidates(parents: Cells) -> Candidates:
    """Entry (parent, axis, half) of the halves, from parents repeated to match."""
    low, high = parents.low, parents.high
    place = np.arange(len(low))[:, None]
    on_axis = jnp.asarray(place // 2 % low.shape[1] == np.arange(low.shape[1])[None])
    moves = on_axis & (high > low)
    lower_top, upper_bottom = cut(low, high)
    return Candidates(
        jnp.where(moves & (place % 2 == 1), upper_bottom, low),
        jnp.where(moves & (place % 2 == 0), lower_top, high),
        on_axis,
        jnp.sum(jnp.where(on_axis, high - low, 0), axis=1)
        if is_float(low)
        else moves.any(axis=1).astype(low.dtype),
    )


def _best_axes(parents: Survey, new: Candidates, wastes: Array) -> Array:
    """For each parent, the cut that saves most. When none helps yet, the axis cut least."""
    dimension = new.low.shape[1]
    wastes, steps = (values.reshape(-1, dimension, 2) for values in (wastes, new.step))
    before, cuts = parents.waste[:: 2 * dimension, None], parents.cuts[:: 2 * dimension]
    huge = float(np.finfo(wastes.dtype).max) / 4
    unbounded = jnp.sum(wastes == jnp.inf, axis=2).astype(wastes.dtype)
    left = jnp.where(unbounded > 0, huge * unbounded, jnp.logaddexp(wastes[..., 0], wastes[..., 1]))
    # An axis that spans many scales may show no gain for several cuts, yet nothing else matters.
    near, far = magnitudes(
        parents.cells.low[:: 2 * dimension], parents.cells.high[:: 2 * dimension]
    )
    vast = is_vast(near, far)
    possible = jnp.where(jnp.any(vast, axis=1, keepdims=True), vast, steps[..., 0] > 0)
    left = jnp.where(possible, left, jnp.inf)
    helps = jnp.any(
        left < jnp.minimum(before - _WORTHWHILE_GAIN, 1.5 * huge), axis=1, keepdims=True
    )
    among = jnp.where(helps, left == jnp.min(left, axis=1, keepdims=True), possible)
    return jnp.argmin(jnp.where(among, cuts, np.iinfo(np.int32).max), axis=1).astype(jnp.int32)


def _log_total(log_masses: Array) -> Array:
    return jax.nn.logsumexp(jnp.where(jnp.isnan(log_masses), -jnp.inf, log_masses))


def _most_wasteful(
    survey: Survey, hunted: Array, assured: Array, tolerance: float, room: Array, batch: int
) -> tuple[Array, Array]:
    """The slots of a batch of cells, and which of them are worth cutting."""
    waste = survey.waste
    worthwhile = (waste > assured + tolerance) & (survey.mass > assured + NEGLIGIBLE)
    # Short of room, and with the bulk not yet found, follow only the best leads.
    leading = waste >= jnp.minimum(jnp.max(waste) - 3, assured + 20)
    worthwhile &= leading | (2 * room > len(waste))
    # Compressed, so that float32 still orders wastes of any size.
    lead = waste - jnp.where(jnp.isfinite(assured), assured, 0)
    urgency = (jnp.sign(lead) * jnp.log1p(jnp.abs(lead))).astype(jnp.float32)
    urgency = jnp.where(hunted, jnp.inf, jnp.where(worthwhile, urgency, -jnp.inf))
    urgency, chosen = lax.top_k(urgency, batch)
    return chosen, urgency > -jnp.inf


def _read_findings(
    findings: Findings, wanted: Array, shape: tuple[int, ...]
) -> tuple[Fault, Array]:
    """A fault if any probe met NaN or +inf, and the least |x| at which one met an overflow."""
    points = findings.point
    undefined = findings.undefined & wanted
    point = take(points, jnp.argmax(undefined)).reshape(shape)
    distance = jnp.max(magnitudes(points, points)[1], axis=1)
    overflowed = findings.overflowed & wanted & (distance > 1)
    nearest = jnp.min(jnp.where(overflowed, distance, np.inf))
    return Fault.when(jnp.any(undefined), Cause.NOT_A_NUMBER, point), nearest
