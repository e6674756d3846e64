"""Serve rows one by one: first under a few cells of their own, and failing that under a full table.

The few cells settle a row only if they prove it sound, or show a fault that the full rules would be
sure to find. So a row's status is the one that `from_density` would give it.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._density.family import Family, Row
from jaxreject._engine.outcome import Request
from jaxreject._envelopes.cells.search.build import prove_envelope
from jaxreject._envelopes.cells.search.refinement import default_capacity
from jaxreject._envelopes.cells.search.survey import log_volume_beyond
from jaxreject._envelopes.rows.buckets import can_share
from jaxreject._envelopes.rows.cover import (
    Cover,
    cover,
    flat_domains,
    make_lanes,
    most_waste,
    slots_for,
)
from jaxreject._envelopes.rows.output import Sheet, Stage, Streams
from jaxreject._envelopes.rows.pieces import Lanes
from jaxreject._envelopes.rows.table import Masses, RowTable, weigh
from jaxreject._envelopes.verdict import warning_level
from jaxreject._jax.arrays import is_float, power_of_two_above, take, tree_where
from jaxreject._jax.xla.device import on_accelerator
from jaxreject._jax.xla.fences import materialize
from jaxreject._jax.xla.loops import while_loop
from jaxreject._jax.xla.ranks import Ranks
from jaxreject._status import Cause, Fault

_OWN_WORDS, _FULL_WORDS = 1, 2
_MOST_ATTEMPTS = 1024  # at the least rate that is sound, all fail with odds of e^-40
_STEP_OPERATIONS = 1 << 16
_MOST_PIECES = 1 << 21  # in all the lanes of an accelerator: about 200 MB
_UNSHARED = 1 / 1024  # of the rows, which buckets usually leave to be served alone
_CONFIRMED = 100  # so that a concern from a full build outranks any rough one
_SURELY_HIDDEN = 1e-2  # of the roofs' mass: ten times what the full rules allow at a pole


def width_for(family: Family, expected_rows: float) -> int:
    """Lanes served at once. On a CPU their cells should stay in the cache."""
    target = family.target
    widest = min(
        _STEP_OPERATIONS / (target.cost * target.dimension**2), 256 if target.dimension == 1 else 32
    )
    if on_accelerator():
        widest = max(widest, min(64 * widest, expected_rows, _MOST_PIECES / slots_for(target)))
    return min(power_of_two_above(max(widest, 8)), power_of_two_above(family.size))


def serve_alone(family: Family, streams: Streams, sheet: Sheet, most_steps: Any) -> Sheet:
    """A step serves one group of rows. Those that would hold it up wait for a later one."""
    width = width_for(family, family.size * (_UNSHARED if can_share(family, family.size) else 1))

    def serve_stage(carry: tuple[Array, Array, Sheet]) -> tuple[Array, Array, Sheet]:
        stage, steps, sheet = carry
        waiting = Ranks.of(sheet.causes == stage)

        def serve_group(carry: tuple[Array, Sheet]) -> tuple[Array, Sheet]:
            ranks = carry[0] * width + jnp.arange(width, dtype=jnp.int32)
            rows = materialize(jnp.where(ranks < waiting.total, waiting.positions(ranks), -1))
            patience = jnp.where(stage == Stage.OWN_CELLS.value, jnp.sum(rows >= 0) // 16, 0)
            return carry[0] + 1, carry[1].written(rows, *_serve(family, streams, rows, patience))

        groups = jnp.minimum((waiting.total + (width - 1)) // width, steps)
        sheet = while_loop(lambda carry: carry[0] < groups, serve_group, (jnp.int32(0), sheet))[1]
        return stage - 1, steps - groups, sheet

    def goes_on(carry: tuple[Array, Array, Sheet]) -> Array:
        stage, _, sheet = carry
        return jnp.any((sheet.causes <= stage) & (sheet.causes > Stage.FULL_BUILD.value))

    start = (jnp.int32(Stage.OWN_CELLS), jnp.int32(most_steps), sheet)
    return while_loop(goes_on, serve_stage, start)[2]


def _serve(
    family: Family, streams: Streams, indices: Array, patience: Array
) -> tuple[Fault, Array, Array, Array]:
    """Each row's ending, the counts of proposals and evaluations, and each row's concern."""
    rows = family.take(jnp.maximum(indices, 0))
    lanes = make_lanes(family, rows, flat_domains(family, rows))
    empty = jax.vmap(lambda row: family.given(row).domain_fault())(rows)
    is_live = (indices >= 0) & ~empty.found
    cells = cover(family, lanes, is_live, 0.9 * most_waste(family), patience)
    masses = weigh(family, lanes, cells)
    waits = Fault.when(cells.is_unfinished, Stage.MORE_CELLS.value, empty.point, empty.amount)
    fault = Fault.first(empty, waits, _sure_fault(family, lanes, cells, masses))
    is_sound = is_live & ~fault.found & masses.is_sound(most_waste(family))
    table = RowTable.of(cells, masses.roofs)
    ending, attempts = _draw(family, streams, table, lanes.least, indices, is_sound)
    return (
        fault.otherwise(ending),
        attempts,
        attempts,
        warning_level(masses.noise, masses.on_one_float),
    )


def _sure_fault(family: Family, lanes: Lanes, cells: Cover, masses: Masses) -> Fault:
    shape, zero = (-1, *family.target.point.shape), jnp.zeros_like(masses.roofs)
    is_void = (masses.roofs == -jnp.inf) & (masses.hidden == -jnp.inf)
    fault = Fault.first(
        Fault.when(cells.is_undefined, Cause.NOT_A_NUMBER, cells.undefined_at.reshape(shape), zero),
        Fault.when(is_void, Cause.NO_MASS, lanes.root.low.reshape(shape), zero),
    )
    if family.target.dimension > 1:
        return fault
    # The density itself, at the reach or beside a pole, shows whether the mass there is real.
    piece = cells.at(masses.most_hidden, jnp.arange(cells.width, dtype=jnp.int32))
    (low, high), root = piece.cells[:2], lanes.root
    point = jnp.where(root.open_above & (high >= root.high), high, low)
    volume = log_volume_beyond(lanes.domain, low, high)
    cause = jnp.int32(Cause.IMPROPER_TAIL if is_float(low) else Cause.BEYOND_INTEGERS)
    if is_float(low):
        at_pole = (low / 2 + high / 2, piece.cells.log_volume, jnp.int32(Cause.HEAVY_POLE))
        point, volume, cause = tree_where(piece.at_pole, at_pole, (point, volume, cause))
    point = point.reshape(shape)
    value = jax.vmap(family.formula)(point, lanes.least)
    log_share = value + volume - masses.roofs + 1e3 * np.finfo(value.dtype).eps * abs(value)
    is_sure = (piece.at_pole | root.is_at_reach(low, high)) & jnp.isfinite(value)
    is_sure &= (log_share > math.log(_SURELY_HIDDEN)) & (masses.roofs > -jnp.inf)
    return fault.otherwise(Fault.when(is_sure, cause, point, jnp.exp(jnp.minimum(log_share, 0))))


def _draw(
    family: Family, streams: Streams, table: RowTable, rows: Row, indices: Array, is_open: Array
) -> tuple[Fault, Array]:
    """Each row's ending, and the attempts made. A row that gets no draw waits for a full build."""

    def attempt(carry: tuple[Array, Array, Fault, Array]) -> tuple[Array, Array, Fault, Array]:
        number, is_open, endings, attempts = carry
        made = table.attempt(family, rows, streams.words(_OWN_WORDS, indices, number))
        ends = materialize(is_open & (made.accepted | made.fault.found))
        attempts += jnp.sum(is_open, dtype=jnp.int32)
        return number + 1, is_open & ~ends, tree_where(ends, made.fault, endings), attempts

    point, zero, every = family.target.point, jnp.int32(0), jnp.ones_like(is_open)
    points = jnp.zeros((len(indices), *point.shape), point.dtype)
    start = (zero, is_open, Fault.when(every, Stage.FULL_BUILD.value, points, ~every), zero)
    end = while_loop(lambda carry: carry[1].any() & (carry[0] < _MOST_ATTEMPTS), attempt, start)
    return end[2:]


def serve_in_full(family: Family, streams: Streams, sheet: Sheet, most_steps: Any) -> Sheet:
    """A step serves one row, as `from_density` would."""
    waiting = Ranks.of(sheet.causes == Stage.FULL_BUILD.value)

    def serve(carry: tuple[Array, Sheet]) -> tuple[Array, Sheet]:
        row = waiting.positions(carry[0][None])
        target = family.given(family.take(row[0]))
        table, doubts = prove_envelope(target, capacity=default_capacity(target))
        draws, tally, _ = table.fill(target, Request(streams.key_of(_FULL_WORDS, row[0]), 1, 8))
        draw = take(draws, 0).astype(target.point.dtype)
        ending = tally.fault._replace(point=jnp.where(tally.fault.found, tally.fault.point, draw))
        endings = jax.tree.map(lambda leaf: leaf[None], ending)
        level = warning_level(doubts.noise, doubts.on_one_float)
        level = jnp.where(level > 1, level * _CONFIRMED, 0)[None]
        counts = tally.proposed.low, tally.evaluations.low
        return carry[0] + 1, carry[1].written(row, endings, *counts, level)

    steps = jnp.minimum(waiting.total, most_steps)
    return while_loop(lambda carry: carry[0] < steps, serve, (jnp.int32(0), sheet))[1]
