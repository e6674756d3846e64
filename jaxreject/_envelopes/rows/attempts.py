"""Weigh each lane's cells, judge whether they can be trusted, and draw from them.

The measurements here are rough and cheap. They can show that a lane passes the verdict, but not
that it fails: any lane in doubt gets the full build.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._density.cuts import magnitudes
from jaxreject._density.family import Family, Row
from jaxreject._density.target import Target
from jaxreject._engine.acceptance import NEGLIGIBLE
from jaxreject._engine.outcome import ratio_fault
from jaxreject._engine.queue import Attempts
from jaxreject._envelopes.cells.drawing.alias import TOTAL
from jaxreject._envelopes.cells.drawing.attempts import (
    WeightedCells,
    is_rounded,
    log_ratios,
    on_the_support,
)
from jaxreject._envelopes.cells.geometry import Cells
from jaxreject._envelopes.rows.cover import Cover, greatest_in_block
from jaxreject._envelopes.rows.pieces import Lanes, Piece
from jaxreject._envelopes.rows.shear import Shear
from jaxreject._envelopes.underflow import may_hide_underflow, underflow_share
from jaxreject._envelopes.verdict import data_noise, has_float32_data, least_noise, surely_passes
from jaxreject._jax.arrays import default_float, is_float, take
from jaxreject._jax.random import RandomWords
from jaxreject._jax.xla.fences import fenced, materialize
from jaxreject._jax.xla.ranks import search
from jaxreject._status import Cause

_CELLS_FOR_DATA, _CELLS_FOR_UNDERFLOW = 4, 32  # the heaviest of each lane, at two points each


class Masses(NamedTuple):
    """Logs of sums over each lane's cells."""

    roofs: Array
    cores: Array
    hidden: Array
    on_floats: Array  # a generous bound on what rounding puts on one float
    most_hidden: Array  # a slot
    noise: Array  # not a log: how far rounding may move the log-density

    @property
    def on_one_float(self) -> Array:
        return jnp.exp(self.on_floats - self.cores)

    def is_sound(self, most_waste: float) -> Array:
        """Roofs this near their squeezes also show that rounding in the formula is slight."""
        is_tight = jnp.isfinite(self.cores) & (self.roofs - self.cores < math.log1p(most_waste))
        hidden = jnp.exp(self.hidden - self.cores)
        return is_tight & surely_passes(hidden, self.noise, self.on_one_float)


def weigh(family: Family, lanes: Lanes, cover: Cover) -> Masses:
    none = jnp.full(cover.width, -jnp.inf, default_float())

    def peaks(so_far: Any, slot: Array, block: Piece) -> Any:
        mass = jnp.maximum(so_far[0], jnp.max(block.mass, axis=0))
        return mass, greatest_in_block(so_far[1], slot, block.hidden)

    peak, (hidden, slot) = cover.fold(peaks, (none, (none, jnp.zeros(cover.width, jnp.int32))))
    shift = jnp.where(jnp.isfinite(peak), peak, 0)

    def add(sums: Array, _: Array, block: Piece) -> Array:
        roof, core, lost = (
            jnp.exp(v - shift[None]) for v in (block.mass, block.core, block.hidden)
        )
        terms = jnp.stack(
            [roof, core, lost, roof * _share_on_one_float(family.target, block.cells)]
        )
        return sums + jnp.sum(terms, axis=1)

    roofs, cores, lost, on_floats = shift[None] + jnp.log(
        cover.fold(add, jnp.zeros((4, len(peak))))
    )
    noise, underflow = _at_points(family, lanes, cover)
    hidden = jnp.fmax(jnp.maximum(lost, hidden), cores + jnp.log(underflow))
    return Masses(roofs, cores, hidden, on_floats, slot, jnp.fmax(noise, least_noise(cores)))


def _at_points(family: Family, lanes: Lanes, cover: Cover) -> tuple[Array, Array]:
    """What only evaluations show: the noise from float32 data, and the share lost to underflow."""
    checks_data, checks_sums = has_float32_data(family.target), may_hide_underflow(family.target)
    zeros = jnp.zeros(cover.width, default_float())
    if not (checks_data or checks_sums):
        return zeros, zeros
    masses = cover.pieces.unpack().mass.reshape(cover.slots, cover.width).T
    # An underflow may lie in a cell of little mass.
    masses, slots = lax.top_k(masses, _CELLS_FOR_UNDERFLOW if checks_sums else _CELLS_FOR_DATA)
    owners = jnp.repeat(jnp.arange(cover.width, dtype=jnp.int32), slots.shape[1])
    cells = cover.at(slots.ravel(), owners).cells
    cells = jax.tree.map(lambda leaf: leaf.reshape(*slots.shape, *leaf.shape[1:]), cells)

    def measure(lane: Lanes, cells: Cells, masses: Array) -> tuple[Array, Array]:
        target, weights = family.given(lane.least), jnp.repeat(jnp.exp(masses - masses[0]), 2)
        points = [cells.quantile(jnp.full(cells.low.shape, u, zeros.dtype)) for u in (0.1, 0.9)]
        flat = jnp.stack(points, axis=1).reshape(len(weights), -1)
        if lane.shear is not None:
            flat = jax.vmap(lane.shear.moved, (0, None))(flat, lane.least)
        at, few = flat.reshape(-1, *target.point.shape), slice(2 * _CELLS_FOR_DATA)
        noise = data_noise(target, at[few], weights[few])
        return noise, underflow_share(target, at, weights).amount if checks_sums else 0 * noise

    return jax.vmap(measure)(lanes, cells, masses)


def _share_on_one_float(target: Target, cells: Cells) -> Any:
    if not is_float(cells.low):
        return 0.0
    limits = np.finfo(target.drawn.dtype)
    spacing = float(limits.eps) * magnitudes(cells.low, cells.high)[1] + float(limits.tiny)
    shares = (1 + abs(cells.slope)) * spacing / (cells.high - cells.low)
    return jnp.fmin(jnp.max(shares, axis=-1), 1)


class RowTable(NamedTuple):
    """Each cell has a whole number of units, at least its share of `TOTAL`."""

    cover: Cover
    ends: Array  # the units up to and including each cell, laid out as the pieces are
    log_unit: Array

    @staticmethod
    def of(cover: Cover, log_masses: Array) -> "RowTable":
        headroom = 64 * float(np.finfo(log_masses.dtype).eps) * (1 + abs(log_masses))
        log_unit = log_masses + headroom - math.log(TOTAL - cover.slots)

        def add(so_far: Any, slot: Array, block: Piece) -> tuple[Array, Array]:
            ends, total = so_far
            units = jnp.exp(block.mass - log_unit[None]).astype(jnp.uint32) + 1
            units = materialize(jnp.where(block.mass > log_masses[None] + NEGLIGIBLE, units, 0))
            sums = total[None] + jnp.cumsum(units, axis=0, dtype=jnp.uint32)
            return lax.dynamic_update_slice_in_dim(ends, sums, slot, 0), sums[-1]

        ends = jnp.full((cover.slots, cover.width), TOTAL, jnp.uint32)
        ends = cover.fold(add, (ends, jnp.zeros(cover.width, jnp.uint32)))[0]
        return RowTable(cover, ends.ravel(), log_unit)

    def attempt(self, family: Family, rows: Row, words: RandomWords) -> Attempts:
        """One in each lane."""
        lanes = jnp.arange(self.cover.width, dtype=jnp.int32)
        slot, units = self._pick(lanes, materialize(words.bits() >> 1))
        piece = self.cover.at(slot, lanes)
        weight = jnp.where(units > 0, jnp.exp(piece.mass - self.log_unit), 0)
        chosen = WeightedCells(
            piece.cells, weight, jnp.zeros_like(weight), units.astype(weight.dtype)
        )
        return attempt_in(family, rows, chosen, False, words)

    @fenced
    def _pick(self, lanes: Array, word: Array) -> tuple[Array, Array]:
        """The slot that holds each word, and its units. Words beyond the last cell get none."""
        slots, width = self.cover.slots, self.cover.width

        def end(slot: Array) -> Array:
            return take(self.ends, slot * width + lanes)

        def halve(done: Array, slot: Array) -> Array:
            ahead = slot + jnp.int32(slots >> (done + 1))
            return jnp.where(end(ahead - 1) <= word, ahead, slot)

        start = 0 * (end(0 * lanes) <= word).astype(jnp.int32)  # typed as the result is
        slot = search(slots.bit_length() - 1, halve, start)
        before = jnp.where(slot > 0, end(jnp.maximum(slot - 1, 0)), 0)
        is_in_a_cell = (word < end(slot)) & (end(slot) < np.uint32(TOTAL))
        return slot, jnp.where(is_in_a_cell, end(slot) - before, 0)


def attempt_in(
    family: Family,
    rows: Row,
    chosen: WeightedCells,
    in_core: Any,
    words: RandomWords,
    shear: Shear | None = None,
    shifts: Any = 0.0,
) -> Attempts:
    """One for each row, in its chosen cell. The roofs bound the log-density less its shift."""
    cells, weight, core, cap = chosen
    points = fenced(cells.draw)(words)
    values, draws, inside = _evaluate(family, rows, shear.moved(points, rows) if shear else points)
    # A bucket's cells may reach past a row's domain, and a point may round onto its open end.
    ratio = jnp.where(
        (weight > 0) & inside, log_ratios(cells, points, values - shifts, 0.0), -jnp.inf
    )
    fault = ratio_fault(draws, materialize(ratio), Cause.OUTSIDE_CELL_BOUNDS)
    accepted = in_core | (words.uniform() * cap < weight * jnp.exp(fault.amount) - core)
    return Attempts(fault, accepted & inside & ~fault.found, weight > 0)


@fenced
def _evaluate(family: Family, rows: Row, points: Array) -> tuple[Array, Array, Array]:
    """The formula at flat points, those points as drawn, and whether they are in the domain."""

    def evaluate(row: Row, point: Array) -> tuple[Array, Array, Array]:
        target = family.given(row)
        drawn = point = point.reshape(target.point.shape)
        if is_rounded(target):
            drawn = on_the_support(target, point, target.formula(target.as_drawn(point)))
        assert target.domain is not None
        return (
            target.formula(point),
            target.with_whole_numbers(drawn),
            target.domain.contains(point),
        )

    return jax.vmap(evaluate)(rows, points)
