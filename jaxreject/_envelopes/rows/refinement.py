"""Find a few cells for each of many targets at once.

Each lane starts with its whole domain as one cell. At each step it splits its cell of highest
priority, which is the one with the most mass between its bounds, or with too much hidden mass. It
stops when that mass, times its number of cells, is a small enough multiple of the mass under its
squeeze. The bounds are valid after every step, so these choices affect only what drawing costs and
whether the lane can be used.

The lanes move in step. One half replaces its parent, and the other goes to the next free slot,
which is the same in every lane. A lane's cells do not depend on the other lanes.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreject._density.family import Family
from jaxreject._density.target import Target
from jaxreject._envelopes.cells.search.candidates import best_halves
from jaxreject._envelopes.rows.halving import CellRecord, Halved, halve, unbounded_root
from jaxreject._envelopes.rows.lanes import Lanes
from jaxreject._envelopes.verdict import ROUGHLY_HIDDEN
from jaxreject._jax.aliases import Numeric
from jaxreject._jax.arrays import take, tree_where, truncate_mantissa
from jaxreject._jax.xla.device import on_accelerator
from jaxreject._jax.xla.fences import fenced, materialize
from jaxreject._jax.xla.loops import while_loop
from jaxreject._jax.xla.packing import PackedRows

T = TypeVar("T")
Greatest = tuple[Array, Array]  # (lanes,) each: the greatest value, and the first slot that has it

# A cell where a probe met NaN is split first, whatever its mass, to learn whether NaN fills part of
# it. These limit such splits in a lane.
_MOST_NAN_SPLITS = 4  # for each axis
_MOST_SCALAR_NAN_SPLITS = 24  # if no overflow explains the NaN: enough to reach it at any distance
# In the first steps, a cell whose bounds allow NaN has its log priority raised. Both are tuned.
_NAN_BONUS_STEPS = 32
_NAN_BONUS = 4.0
_LEAST_BLOCK = 16  # slots read at once. Most lanes use few, so loops stop at the last one used


class LaneCells(NamedTuple):
    """The cells of every lane."""

    records: PackedRows  # (slots * lanes,) of `CellRecord`: by slot, and within a slot by lane
    used: Array  # (): how many slots are in use
    is_unfinished: Array  # (lanes,): whether it needs more splits, and has slots left for them
    is_undefined: Array  # (lanes,): whether NaN fills one of its cells
    undefined_at: Array  # (lanes, d): a point in that cell

    @property
    def width(self) -> int:
        """The number of lanes."""
        return len(self.is_unfinished)

    @property
    def slots(self) -> int:
        return len(self.records) // self.width

    def at(self, slot: Array, lane: Array) -> CellRecord:
        return self.records.take(slot * self.width + lane)

    def unpack(self) -> CellRecord:
        """Return all the records, with arrays that begin (slots, lanes)."""
        return self._by_slot(self.records.unpack())

    def fold(self, step: Callable[[T, Array, CellRecord], T], start: T) -> T:
        """Call `step(so_far, first_slot, records)` on each block of the slots in use.

        The arrays of a block begin (slots, lanes).
        """
        size = _block_size(self.slots) * self.width

        def read(so_far: T, slot: Array) -> T:
            return step(so_far, slot, self._by_slot(self.records.window(slot * self.width, size)))

        return _over_blocks(read, start, self.used, self.slots)

    def _by_slot(self, records: CellRecord) -> CellRecord:
        slots = len(records.mass) // self.width
        return jax.tree.map(lambda x: x.reshape(slots, self.width, *x.shape[1:]), records)


class _LaneSearch(NamedTuple):
    """The state of the refinement."""

    cells: LaneCells
    priority: Array  # (slots, lanes): the log of the mass that splitting each cell could save
    squeeze: Array  # (lanes,): the log of the mass under the squeeze
    chosen: Array  # (lanes,): the slot to split next
    nan_splits: Array  # (lanes,): how many halves have been put first because a probe met NaN


class _LaneSplit(NamedTuple):
    """The split that each lane has chosen, and its figures afterwards."""

    halves: tuple[CellRecord, CellRecord]  # (lanes, ...) each
    priorities: tuple[Array, Array]  # (lanes,) each
    squeeze: Array  # (lanes,)
    nan_splits: Array  # (lanes,)
    undefined: tuple[Array, Array]  # the last two fields of `LaneCells`


def slots_for(target: Target) -> int:
    """Return the most cells that a lane may have.

    They suffice to reach a scalar's pole from both sides, or to follow a ridge out to the reach.
    """
    return 128 if target.dimension == 1 else 4096


def most_waste(family: Family) -> float:
    """Return how many times the squeeze's mass may lie between a usable lane's bounds.

    It is this large because one more split costs as much as several attempts.
    """
    return 6.0 if family.target.dimension == 1 else 24.0


def refine_lanes(
    family: Family, lanes: Lanes, is_live: Array, waste: float, most_unfinished: Numeric = 0
) -> LaneCells:
    """Split cells until each live lane wastes at most `waste` times its squeeze's mass.

    A lane also stops when it finds NaN or runs out of slots. Once only `most_unfinished` lanes are
    still at work, they are left as they are and marked as unfinished.
    """
    slots, width, tries = slots_for(family.target), len(is_live), 2 * family.target.dimension
    own = jnp.arange(width, dtype=jnp.int32)
    # A lane tries both halves along every axis.
    repeated = materialize(jax.tree.map(lambda leaf: jnp.repeat(leaf, tries, axis=0), lanes))
    hidden_weight = math.log(waste / ROUGHLY_HIDDEN) + 1  # a log: hidden mass against waste

    def step(state: _LaneSearch) -> _LaneSearch:
        old, is_active = state.cells, state.cells.is_unfinished
        parents = old.at(jnp.repeat(state.chosen, tries), jnp.repeat(own, tries))
        halved = halve(family, repeated, parents, old.used)
        split = _best_split(halved, parents, state, hidden_weight)
        (first, second), priorities = split.halves, split.priorities
        places = jnp.where(is_active, state.chosen * width + own, -1)
        records = old.records.put(places, first).overwritten(old.used * width, second)
        priority = state.priority.at[state.chosen, own].set(priorities[0], mode="promise_in_bounds")
        priority = lax.dynamic_update_index_in_dim(priority, priorities[1], old.used, 0)
        used = old.used + 1
        worst, chosen = _highest_priority(priority, used)
        is_wasteful = worst + jnp.log(used.astype(worst.dtype) / waste) > split.squeeze
        is_unfinished = is_active & is_wasteful & ~split.undefined[0]
        new = LaneCells(records, used, is_unfinished, *split.undefined)
        return _LaneSearch(new, priority, split.squeeze, chosen, split.nan_splits)

    def goes_on(state: _LaneSearch) -> Array:
        return (jnp.sum(state.cells.is_unfinished) > most_unfinished) & (state.cells.used < slots)

    root = unbounded_root(lanes)
    spare = PackedRows.of(_emptied(take(root, own[:1]))).repeated(slots * width)
    start = LaneCells(spare.overwritten(0, root), jnp.int32(1), is_live, own < 0, lanes.root.low)
    priority = jnp.full((slots, width), -jnp.inf, root.mass.dtype)
    search = _LaneSearch(start, priority, priority[0], 0 * own, 0 * own)
    end = while_loop(goes_on, step, search).cells
    return end._replace(is_unfinished=end.is_unfinished & (end.used < slots))


@fenced
def _best_split(
    halved: Halved, parents: CellRecord, state: _LaneSearch, hidden_weight: float
) -> _LaneSplit:
    """For each lane, choose the axis along which to split, and note any NaN that was found."""
    old, tries = state.cells, len(halved.waste) // len(state.squeeze)
    own, records = jnp.arange(old.width, dtype=jnp.int32), halved.records
    is_scalar_nan = halved.may_be_nan & (tries == 2)
    limit = jnp.where(is_scalar_nan, _MOST_SCALAR_NAN_SPLITS, _MOST_NAN_SPLITS * tries // 2)
    goes_first = halved.needs_nan_split & (jnp.repeat(state.nan_splits, tries) < limit)
    priority = jnp.where(goes_first, jnp.inf, _priority(halved, hidden_weight, old.used))
    found = halved.is_undefined.reshape(-1, tries) & old.is_unfinished[:, None]
    point = take(halved.probe, jnp.argmax(found, axis=1) + tries * own)
    undefined = tree_where(old.is_undefined, old[3:], (found.any(axis=1), point))
    if tries > 2:
        hidden = jnp.where(records.at_pole, -jnp.inf, records.hidden + hidden_weight)
        costs, gaps = jnp.fmax(halved.waste, hidden), records.cells.gap
        before = jnp.repeat(take(state.priority.ravel(), state.chosen * old.width + own), tries)
        best = best_halves(parents.cells, before, parents.splits, halved.step, costs, gaps)
        records, priority, goes_first = take((records, priority, goes_first), best)
    first, second = (jax.tree.map(lambda leaf, i=i: leaf[i::2], records) for i in (0, 1))
    leaving = parents.squeeze_mass[::tries]
    squeeze = _log_sum_after_split(state.squeeze, leaving, first.squeeze_mass, second.squeeze_mass)
    second = tree_where(old.is_unfinished, second, _emptied(second))
    count = state.nan_splits + jnp.sum(goes_first.reshape(-1, 2), axis=1, dtype=jnp.int32)
    if tries == 2:
        # The higher limit is for a region of NaN that the bounds confirm once a cell lies in it.
        # If they do not confirm it, more splits would not help.
        is_unexplained = halved.is_nan_unexplained.reshape(-1, 2).any(axis=1)
        gives_up = is_unexplained & (count >= _MOST_NAN_SPLITS)
        count = jnp.where(gives_up, _MOST_SCALAR_NAN_SPLITS, count)
    return _LaneSplit((first, second), (priority[::2], priority[1::2]), squeeze, count, undefined)


def _priority(halved: Halved, hidden_weight: float, used: Array) -> Array:
    """Return the log of the mass that splitting each half could save.

    Its last bits are dropped, so that rounding does not break ties.
    """
    records = halved.records
    can_split = (records.upper > -jnp.inf) & jnp.any(records.cells.high > records.cells.low, axis=1)
    bonus = jnp.where(halved.may_be_nan & (used < _NAN_BONUS_STEPS), _NAN_BONUS, 0)
    hidden = jnp.where(can_split, records.hidden + hidden_weight, -jnp.inf)
    return truncate_mantissa(jnp.fmax(halved.waste + bonus, hidden), 40)


def _log_sum_after_split(total: Array, leaving: Array, *joining: Array) -> Array:
    """Take one mass from a sum and add two others, all as logs.

    The sum only tells when to stop, so rounding in the subtraction does no harm.
    """
    peak = jnp.maximum(total, jnp.maximum(*joining))
    rest = jnp.maximum(jnp.exp(total - peak) - jnp.exp(leaving - peak), 0)
    return jnp.fmax(peak + jnp.log(rest + sum(jnp.exp(part - peak) for part in joining)), -jnp.inf)


def _emptied(record: CellRecord) -> CellRecord:
    """Return the same cells with no mass, to fill slots that are not in use."""
    none = jnp.full_like(record.mass, -jnp.inf)
    cells = record.cells._replace(top=none)
    return record._replace(cells=cells, mass=none, hidden=none, upper=none)


def greatest_in_block(so_far: Greatest, first_slot: Array, values: Array) -> Greatest:
    """Update each lane's greatest value with one more block of values, (slots, lanes)."""
    if len(values) > _LEAST_BLOCK:
        places = first_slot + jnp.argmax(values, axis=0).astype(jnp.int32)
        return tree_where(values.max(axis=0) > so_far[0], (values.max(axis=0), places), so_far)
    greatest, place = so_far
    for offset, value in enumerate(values):  # XLA's own argmax does not vectorise
        place = jnp.where(value > greatest, first_slot + offset, place)
        greatest = jnp.where(value > greatest, value, greatest)
    return greatest, place


@fenced
def _highest_priority(priority: Array, used: Array) -> Greatest:
    size = _block_size(len(priority))

    def read(so_far: Greatest, slot: Array) -> Greatest:
        return greatest_in_block(so_far, slot, lax.dynamic_slice_in_dim(priority, slot, size))

    start = jnp.full_like(priority[0], -jnp.inf), jnp.zeros(priority.shape[1], jnp.int32)
    return _over_blocks(read, start, used, len(priority))


def _block_size(slots: int) -> int:
    return slots if on_accelerator() else max(_LEAST_BLOCK, slots // 32)


def _over_blocks(read: Callable[[T, Array], T], start: T, used: Array, slots: int) -> T:
    """Call `read(so_far, first_slot)` on each block of slots, up to the last that is used."""
    if (size := _block_size(slots)) == slots:
        return read(start, jnp.int32(0))
    return while_loop(
        lambda carry: carry[0] < used,
        lambda carry: (carry[0] + size, read(carry[1], carry[0])),
        (jnp.int32(0), start),
    )[1]
