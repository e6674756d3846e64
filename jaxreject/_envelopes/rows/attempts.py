"""Propose one point for each row from its cells, and test it against the row's density.

A cell is picked by a random integer, so each cell's mass is rounded up to a whole number of units.
That only raises the envelope, and the accept test allows for it exactly. A row with cells of its
own makes few attempts, so it finds its cell by a binary search of the running total of the units.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._density.family import Family, Row
from jaxreject._engine.acceptance import NEGLIGIBLE
from jaxreject._engine.outcome import ratio_fault
from jaxreject._engine.queue import Attempts
from jaxreject._envelopes.cells.drawing.alias import TOTAL_WEIGHT
from jaxreject._envelopes.cells.drawing.attempts import (
    WeightedCells,
    has_rounded_draws,
    log_ratios,
    round_onto_support,
)
from jaxreject._envelopes.rows.halving import CellRecord
from jaxreject._envelopes.rows.lanes import MovingFrame
from jaxreject._envelopes.rows.refinement import LaneCells
from jaxreject._jax.aliases import Numeric
from jaxreject._jax.arrays import take
from jaxreject._jax.random import RandomWords
from jaxreject._jax.xla.fences import fenced, materialize
from jaxreject._jax.xla.ranks import run_binary_search
from jaxreject._status import Cause


class RowTable(NamedTuple):
    """Each lane's cells, ready to be picked. A cell has at least its share of `TOTAL_WEIGHT`."""

    cells: LaneCells
    ends: Array  # (slots * lanes,): the lane's units up to and including each cell
    log_unit: Array  # (lanes,): the log of the mass that one unit stands for

    @staticmethod
    def of(cells: LaneCells, log_masses: Array) -> "RowTable":
        """Make the table, given the log of the mass under each lane's envelope."""
        headroom = 64 * float(np.finfo(log_masses.dtype).eps) * (1 + abs(log_masses))
        log_unit = log_masses + headroom - math.log(TOTAL_WEIGHT - cells.slots)

        def add(so_far: tuple[Array, Array], slot: Array, block: CellRecord) -> tuple[Array, Array]:
            ends, total = so_far
            units = jnp.exp(block.mass - log_unit[None]).astype(jnp.uint32) + 1
            units = materialize(jnp.where(block.mass > log_masses[None] + NEGLIGIBLE, units, 0))
            sums = total[None] + jnp.cumsum(units, axis=0, dtype=jnp.uint32)
            return lax.dynamic_update_slice_in_dim(ends, sums, slot, 0), sums[-1]

        ends = jnp.full((cells.slots, cells.width), TOTAL_WEIGHT, jnp.uint32)
        ends = cells.fold(add, (ends, jnp.zeros(cells.width, jnp.uint32)))[0]
        return RowTable(cells, ends.ravel(), log_unit)

    def attempt(self, family: Family, rows: Row, words: RandomWords) -> Attempts:
        """Make one attempt in each lane."""
        lanes = jnp.arange(self.cells.width, dtype=jnp.int32)
        slot, units = self._pick(lanes, materialize(words.bits() >> 1))
        record = self.cells.at(slot, lanes)
        weight = jnp.where(units > 0, jnp.exp(record.mass - self.log_unit), 0)
        core, cap = jnp.zeros_like(weight), units.astype(weight.dtype)  # every point is tested
        chosen = WeightedCells(record.cells, weight, core, cap)
        return attempt_in(family, rows, chosen, False, words)

    @fenced
    def _pick(self, lanes: Array, word: Array) -> tuple[Array, Array]:
        """Return the slot that holds each word, and its units: none beyond the last cell."""
        slots, width = self.cells.slots, self.cells.width

        def end(slot: Array) -> Array:
            return take(self.ends, slot * width + lanes)

        def halve(done: Array, slot: Array) -> Array:
            ahead = slot + jnp.int32(slots >> (done + 1))
            return jnp.where(end(ahead - 1) <= word, ahead, slot)

        start = 0 * (end(0 * lanes) <= word).astype(jnp.int32)  # typed as the result is
        slot = run_binary_search(slots.bit_length() - 1, halve, start)
        before = jnp.where(slot > 0, end(jnp.maximum(slot - 1, 0)), 0)
        is_in_a_cell = (word < end(slot)) & (end(slot) < np.uint32(TOTAL_WEIGHT))
        return slot, jnp.where(is_in_a_cell, end(slot) - before, 0)


def attempt_in(
    family: Family,
    rows: Row,
    chosen: WeightedCells,
    in_core: Array | bool,
    words: RandomWords,
    frame: MovingFrame | None = None,
    shifts: Numeric = 0.0,
) -> Attempts:
    """Make one attempt for each row, in its chosen cell.

    A point `in_core` is from under the squeeze, and is accepted unless it shows a fault or is
    outside the row's domain. The cells bound the log-density less the row's entry of `shifts`.
    """
    cells, weight, core, cap = chosen
    points = fenced(cells.draw)(words)
    values, draws, inside = _evaluate(family, rows, frame.moved(points, rows) if frame else points)
    # A bucket's cells may reach past a row's domain, and a point may round onto its open end.
    ratio = log_ratios(cells, points, values - shifts, 0.0)
    ratio = jnp.where((weight > 0) & inside, ratio, -jnp.inf)
    fault = ratio_fault(draws, materialize(ratio), Cause.OUTSIDE_CELL_BOUNDS)
    accepted = in_core | (words.uniform() * cap < weight * jnp.exp(fault.amount) - core)
    return Attempts(fault, accepted & inside & ~fault.found, weight > 0)


@fenced
def _evaluate(family: Family, rows: Row, points: Array) -> tuple[Array, Array, Array]:
    """Return the formula at flat points, the points as drawn, and whether each is in its domain."""

    def evaluate(row: Row, point: Array) -> tuple[Array, Array, Array]:
        target = family.target_of(row)
        drawn = point = point.reshape(target.point.shape)
        if has_rounded_draws(target):
            drawn = round_onto_support(target, point, target.formula(target.as_drawn(point)))
        assert target.domain is not None
        inside = target.domain.contains(point)
        return target.formula(point), target.with_whole_numbers(drawn), inside

    return jax.vmap(evaluate)(rows, points)
