"""Serve rows that share no envelope: under a few cells of their own, or else by a full build.

The few cells are found for a batch of rows at once, and are loose, since each row needs only one
draw. They settle a row only if they prove it sound, or show a fault that the full build would be
sure to find. Any other row gets the full build. So a row's status is the one that `from_density`
would give it.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._density.family import Family
from jaxreject._density.target import Target
from jaxreject._engine.outcome import Request
from jaxreject._engine.queue import Attempts
from jaxreject._envelopes.cells.drawing.table import CellTable
from jaxreject._envelopes.cells.search.build import prove_envelope
from jaxreject._envelopes.cells.search.refinement import default_capacity
from jaxreject._envelopes.cells.search.survey import log_volume_beyond
from jaxreject._envelopes.rows.attempts import RowTable
from jaxreject._envelopes.rows.buckets import can_share
from jaxreject._envelopes.rows.lanes import Lanes, flat_domains, make_lanes
from jaxreject._envelopes.rows.measure import LaneMasses, measure_lanes
from jaxreject._envelopes.rows.refinement import LaneCells, most_waste, refine_lanes, slots_for
from jaxreject._envelopes.rows.state import RowRandomness, RowsOutput, Stage
from jaxreject._envelopes.verdict import WarningFigures, warning_level
from jaxreject._jax.aliases import Numeric, Shaped
from jaxreject._jax.arrays import is_float, power_of_two_above, take, tree_where
from jaxreject._jax.xla.device import on_accelerator
from jaxreject._jax.xla.fences import materialize
from jaxreject._jax.xla.loops import repeat, while_loop
from jaxreject._jax.xla.ranks import Ranks
from jaxreject._status import Cause, Fault

_OWN_CELLS_FORK = 1  # of the key
_FULL_BUILD_FORK = 2
_MOST_ATTEMPTS = 1024  # at the least acceptance rate that is sound, all fail with odds of e^-40
_STEP_OPERATIONS = 1 << 16  # of the density, over all the lanes of one step on a CPU
_MOST_CELLS = 1 << 21  # in all the lanes of an accelerator: about 200 MB
_SHARE_LEFT_BY_BUCKETS = 1 / 1024  # of the rows, usually
_FULL_BUILD_LEVEL_FACTOR = 100  # so that a warning that a full build confirms outranks a rough one
_SURELY_HIDDEN = 1e-2  # of the envelope's mass: ten times what the verdict allows at a pole


def _lane_count(family: Family) -> int:
    """Return how many rows to serve at once. On a CPU their cells should stay in the cache."""
    expected_rows = family.size * (_SHARE_LEFT_BY_BUCKETS if can_share(family, family.size) else 1)
    target = family.target
    widest = min(
        _STEP_OPERATIONS / (target.cost * target.dimension**2), 256 if target.dimension == 1 else 32
    )
    if on_accelerator():
        widest = max(widest, min(64 * widest, expected_rows, _MOST_CELLS / slots_for(target)))
    return min(power_of_two_above(max(widest, 8)), power_of_two_above(family.size))


def serve_under_own_cells(
    family: Family, randomness: RowRandomness, output: RowsOutput, most_steps: Numeric
) -> RowsOutput:
    """Serve the rows that wait for cells of their own, one batch in each step.

    The slowest sixteenth of a batch would hold up the rest. So at the first stage those rows are
    left unfinished, and at the second they are batched with each other.
    """
    width = _lane_count(family)

    def serve_stage(carry: tuple[Array, Array, RowsOutput]) -> tuple[Array, Array, RowsOutput]:
        stage, steps, output = carry
        waiting = Ranks.of(output.causes == stage)

        def serve_batch(batch: Array, output: RowsOutput) -> RowsOutput:
            ranks = batch * width + jnp.arange(width, dtype=jnp.int32)
            rows = materialize(jnp.where(ranks < waiting.total, waiting.positions(ranks), -1))
            slowest = jnp.where(stage == Stage.OWN_CELLS.value, jnp.sum(rows >= 0) // 16, 0)
            return _serve_batch(family, randomness, output, rows, slowest)

        batches: Numeric = jnp.minimum((waiting.total + (width - 1)) // width, steps)
        return stage - 1, steps - batches, repeat(batches, serve_batch, output)

    def goes_on(carry: tuple[Array, Array, RowsOutput]) -> Array:
        stage, _, output = carry
        return jnp.any((output.causes <= stage) & (output.causes > Stage.FULL_BUILD.value))

    start = (jnp.int32(Stage.OWN_CELLS), jnp.int32(most_steps), output)
    return while_loop(goes_on, serve_stage, start)[2]


def _serve_batch(
    family: Family, randomness: RowRandomness, output: RowsOutput, indices: Array, slowest: Array
) -> RowsOutput:
    """Find cells for these rows, and draw under those that are sound. An index of -1 is no row."""
    rows = family.take(jnp.maximum(indices, 0))
    lanes = make_lanes(family, rows, flat_domains(family, rows))
    empty = jax.vmap(lambda row: family.target_of(row).domain_fault())(rows)
    is_live = (indices >= 0) & ~empty.found
    cells = refine_lanes(family, lanes, is_live, 0.9 * most_waste(family), slowest)
    masses = measure_lanes(family, lanes, cells)
    waits = Fault.when(cells.is_unfinished, Stage.MORE_CELLS.value, empty.point, empty.amount)
    fault = Fault.first(empty, waits, _sure_fault(family, lanes, cells, masses))
    is_sound = is_live & ~fault.found & masses.is_sound(most_waste(family))
    table = RowTable.of(cells, masses.envelope)

    def attempt(number: Array) -> Attempts:
        words = randomness.words(_OWN_CELLS_FORK, indices, number)
        return table.attempt(family, lanes.least, words)

    ending, attempts = _draw(attempt, family.target.point, is_sound)
    levels = warning_level(masses.noise, masses.on_one_float)
    return output.written(indices, fault.otherwise(ending), attempts, attempts, levels)


def _sure_fault(family: Family, lanes: Lanes, cells: LaneCells, masses: LaneMasses) -> Fault:
    """Return any fault that a full build would be sure to find in each lane.

    These are NaN throughout a cell, no mass at all, and for a scalar far too much mass beyond the
    reach or at a pole.
    """
    shape, zero = (-1, *family.target.point.shape), jnp.zeros_like(masses.envelope)
    is_empty = (masses.envelope == -jnp.inf) & (masses.hidden == -jnp.inf)
    fault = Fault.first(
        Fault.when(cells.is_undefined, Cause.NOT_A_NUMBER, cells.undefined_at.reshape(shape), zero),
        Fault.when(is_empty, Cause.NO_MASS, lanes.root.low.reshape(shape), zero),
    )
    if family.target.dimension > 1:
        return fault
    # The density itself, at the reach or beside a pole, shows whether the mass there is real.
    record = cells.at(masses.most_hidden, jnp.arange(cells.width, dtype=jnp.int32))
    (low, high), root = record.cells[:2], lanes.root
    point = jnp.where(root.open_above & (high >= root.high), high, low)
    volume = log_volume_beyond(lanes.domain, low, high)
    cause = jnp.int32(Cause.IMPROPER_TAIL if is_float(low) else Cause.BEYOND_INTEGERS)
    if is_float(low):
        at_pole = (low / 2 + high / 2, record.cells.log_volume, jnp.int32(Cause.HEAVY_POLE))
        point, volume, cause = tree_where(record.at_pole, at_pole, (point, volume, cause))
    point = point.reshape(shape)
    value = jax.vmap(family.formula)(point, lanes.least)
    log_share = value + volume - masses.envelope + 1e3 * np.finfo(value.dtype).eps * abs(value)
    is_sure = (record.at_pole | root.is_at_reach(low, high)) & jnp.isfinite(value)
    is_sure &= (log_share > math.log(_SURELY_HIDDEN)) & (masses.envelope > -jnp.inf)
    return fault.otherwise(Fault.when(is_sure, cause, point, jnp.exp(jnp.minimum(log_share, 0))))


def _draw(
    attempt: Callable[[Array], Attempts], point: Shaped, is_open: Array
) -> tuple[Fault, Array]:
    """Make attempts until each open row ends. Return the endings, and the count of attempts.

    A row that gets neither a draw nor a fault is left to wait for a full build.
    """

    def step(carry: tuple[Array, Array, Fault, Array]) -> tuple[Array, Array, Fault, Array]:
        number, is_open, endings, attempts = carry
        made = attempt(number)
        ends = materialize(is_open & (made.accepted | made.fault.found))
        attempts += jnp.sum(is_open, dtype=jnp.int32)
        return number + 1, is_open & ~ends, tree_where(ends, made.fault, endings), attempts

    zero, every = jnp.int32(0), jnp.ones_like(is_open)
    points = jnp.zeros((len(is_open), *point.shape), point.dtype)
    start = (zero, is_open, Fault.when(every, Stage.FULL_BUILD.value, points, ~every), zero)
    end = while_loop(lambda carry: carry[1].any() & (carry[0] < _MOST_ATTEMPTS), step, start)
    return end[2:]


def full_build(target: Target) -> tuple[CellTable, WarningFigures]:
    """Prove an envelope for one row, as `from_density` would."""
    return prove_envelope(target, capacity=default_capacity(target))


def serve_in_full(
    family: Family, randomness: RowRandomness, output: RowsOutput, most_steps: Numeric
) -> RowsOutput:
    """Serve the rows that wait for a full build, one in each step."""
    waiting = Ranks.of(output.causes == Stage.FULL_BUILD.value)

    def serve(step: Array, output: RowsOutput) -> RowsOutput:
        row = waiting.positions(step[None])
        target = family.target_of(family.take(row[0]))
        table, figures = full_build(target)
        request = Request(randomness.key_of(_FULL_BUILD_FORK, row[0]), rows=1, block_size=8)
        draws, tally, _ = table.fill(target, request)
        draw = take(draws, 0).astype(target.point.dtype)
        ending = tally.fault._replace(point=jnp.where(tally.fault.found, tally.fault.point, draw))
        endings = jax.tree.map(lambda leaf: leaf[None], ending)
        level = warning_level(figures.noise, figures.on_one_float)
        level = jnp.where(level > 1, level * _FULL_BUILD_LEVEL_FACTOR, 0)[None]
        return output.written(row, endings, tally.proposed.low, tally.evaluations.low, level)

    steps: Numeric = jnp.minimum(waiting.total, most_steps)
    return repeat(steps, serve, output)
