"""Cover many targets at once, with a few cells each.

At each step every lane halves its most urgent cell, until its roofs are near enough to its
squeezes. The lanes move in step, so the second half always goes to the next free slot. A lane's
cells do not depend on the other lanes.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._density.cuts import make_root_box
from jaxreject._density.domain import Domain
from jaxreject._density.family import Family, Row
from jaxreject._density.target import Target
from jaxreject._envelopes.cells.search.candidates import best_halves
from jaxreject._envelopes.rows.pieces import Halved, Lanes, Piece, halve, unbounded_root
from jaxreject._envelopes.rows.shear import Shear
from jaxreject._envelopes.verdict import ROUGHLY_HIDDEN
from jaxreject._jax.arrays import take, tree_where, truncate_mantissa
from jaxreject._jax.xla.device import on_accelerator
from jaxreject._jax.xla.fences import fenced, materialize
from jaxreject._jax.xla.loops import while_loop
from jaxreject._jax.xla.packing import PackedRows

T = TypeVar("T")

_MOST_HUNTS = 4  # cuts of cells of any mass where a probe met NaN, for each axis
_SCALAR_HUNTS = 24  # if no overflow explains it: enough to reach a wall at any distance
_WARY_STEPS, _SUSPICION = 32, 4.0  # at first, a cell that may be NaN counts e^4 times as much
_BLOCK = 16  # slots read at once. Most lanes use few, so loops stop at the last one used


class Cover(NamedTuple):
    pieces: PackedRows  # slot by slot, and in each slot lane by lane
    used: Array  # slots
    is_unfinished: Array
    is_undefined: Array
    undefined_at: Array

    @property
    def width(self) -> int:
        return len(self.is_unfinished)

    @property
    def slots(self) -> int:
        return len(self.pieces) // self.width

    def at(self, slot: Array, lane: Array) -> Piece:
        return self.pieces.take(slot * self.width + lane)

    def fold(self, step: Callable[[T, Array, Piece], T], start: T) -> T:
        """Call `step(so_far, first_slot, pieces)` on blocks, whose arrays begin (slot, lane)."""
        size = _block(self.slots)

        def read(so_far: T, slot: Array) -> T:
            pieces = self.pieces.window(slot * self.width, size * self.width)
            blocks = jax.tree.map(lambda x: x.reshape(size, self.width, *x.shape[1:]), pieces)
            return step(so_far, slot, blocks)

        return _over_blocks(read, start, self.used, self.slots)


class _Covering(NamedTuple):
    cover: Cover
    urgency: Array
    cores: Array  # the log of the mass under each lane's squeezes
    chosen: Array
    hunts: Array


def slots_for(target: Target) -> int:
    """Enough to reach a scalar's pole from both sides, or to follow a ridge out to the reach."""
    return 128 if target.dimension == 1 else 4096


def most_waste(family: Family) -> float:
    """Of the mass under the squeezes. One more cut costs as much as several attempts."""
    return 6.0 if family.target.dimension == 1 else 24.0


def flat_domains(family: Family, rows: Row) -> Domain:
    ends: Any = jax.vmap(lambda row: family.given(row).domain)(rows)
    return Domain(*(end.reshape(len(end), -1) for end in ends))


def make_lanes(
    family: Family, least: Row, domain: Domain, most: Row | None = None, shear: Shear | None = None
) -> Lanes:
    target = family.target
    root = jax.vmap(lambda ends: make_root_box(ends, target.drawn.dtype, target.is_whole))(domain)
    return materialize(Lanes(least, most, shear, domain, root))


def cover(family: Family, lanes: Lanes, is_live: Array, waste: float, patience: Any) -> Cover:
    """Cut until each lane wastes at most `waste` times its squeezes' mass.

    It gives up on the last `patience` lanes, which it marks as unfinished.
    """
    slots, width, tries = slots_for(family.target), len(is_live), 2 * family.target.dimension
    own = jnp.arange(width, dtype=jnp.int32)
    repeated = materialize(jax.tree.map(lambda leaf: jnp.repeat(leaf, tries, axis=0), lanes))
    weight = math.log(waste / ROUGHLY_HIDDEN) + 1  # of hidden mass, against waste

    def step(state: _Covering) -> _Covering:
        old, is_active = state.cover, state.cover.is_unfinished
        parents = old.at(jnp.repeat(state.chosen, tries), jnp.repeat(own, tries))
        halved = halve(family, repeated, parents, old.used)
        (first, second), urgencies, cores, hunts, undefined = _best(halved, parents, state, weight)
        places = jnp.where(is_active, state.chosen * width + own, -1)
        pieces = old.pieces.put(places, first).overwritten(old.used * width, second)
        urgency = state.urgency.at[state.chosen, own].set(urgencies[0], mode="promise_in_bounds")
        urgency = lax.dynamic_update_index_in_dim(urgency, urgencies[1], old.used, 0)
        used = old.used + 1
        worst, chosen = _most_urgent(urgency, used)
        is_wasteful = worst + jnp.log(used.astype(worst.dtype) / waste) > cores
        new = Cover(pieces, used, is_active & is_wasteful & ~undefined[0], *undefined)
        return _Covering(new, urgency, cores, chosen, hunts)

    def goes_on(state: _Covering) -> Array:
        return (jnp.sum(state.cover.is_unfinished) > patience) & (state.cover.used < slots)

    root = unbounded_root(lanes)
    spare = PackedRows.of(_emptied(take(root, own[:1]))).repeated(slots * width)
    start = Cover(spare.overwritten(0, root), jnp.int32(1), is_live, own < 0, lanes.root.low)
    urgency = jnp.full((slots, width), -jnp.inf, root.mass.dtype)
    end = while_loop(goes_on, step, _Covering(start, urgency, urgency[0], 0 * own, 0 * own)).cover
    return end._replace(is_unfinished=end.is_unfinished & (end.used < slots))


@fenced
def _best(halved: Halved, parents: Piece, state: _Covering, weight: float) -> Any:
    """Each lane's best pair of halves, their urgencies, its cores and hunts, and any NaN."""
    old, tries = state.cover, len(halved.waste) // len(state.cores)
    most_hunts = jnp.where(
        halved.may_be_nan & (tries == 2), _SCALAR_HUNTS, _MOST_HUNTS * tries // 2
    )
    is_hunted = halved.is_hunted & (jnp.repeat(state.hunts, tries) < most_hunts)
    urgency = jnp.where(is_hunted, jnp.inf, _urgency(halved, weight, old.used < _WARY_STEPS))
    found = halved.is_undefined.reshape(-1, tries) & old.is_unfinished[:, None]
    place = jnp.argmax(found, axis=1) + tries * jnp.arange(old.width)
    undefined = tree_where(
        old.is_undefined, old[3:], (found.any(axis=1), take(halved.probe, place))
    )
    pieces = halved.pieces
    if tries > 2:
        costs = jnp.fmax(halved.waste, jnp.where(pieces.at_pole, -jnp.inf, pieces.hidden + weight))
        before = jnp.repeat(take(state.urgency.ravel(), _places(state)), tries)
        best = best_halves(
            parents.cells, before, parents.cuts, halved.step, costs, pieces.cells.gap
        )
        pieces, urgency, is_hunted = take((pieces, urgency, is_hunted), best)
    first, second = (jax.tree.map(lambda leaf, i=i: leaf[i::2], pieces) for i in (0, 1))
    cores = _exchanged(state.cores, parents.core[::tries], first.core, second.core)
    second = tree_where(old.is_unfinished, second, _emptied(second))
    hunts = state.hunts + jnp.sum(is_hunted.reshape(-1, 2), axis=1, dtype=jnp.int32)
    if tries == 2:  # a long hunt is for a wall that the bounds will show once it is passed
        gives_up = halved.is_baffling.reshape(-1, 2).any(axis=1) & (hunts >= _MOST_HUNTS)
        hunts = jnp.where(gives_up, _SCALAR_HUNTS, hunts)
    return (first, second), (urgency[::2], urgency[1::2]), cores, hunts, undefined


def _places(state: _Covering) -> Array:
    return state.chosen * state.cover.width + jnp.arange(state.cover.width, dtype=jnp.int32)


def _urgency(halved: Halved, weight: float, is_wary: Array) -> Array:
    """The log of what a cut could save. Its last bits go, so that rounding does not break ties."""
    pieces = halved.pieces
    can_cut = (pieces.upper > -jnp.inf) & jnp.any(pieces.cells.high > pieces.cells.low, axis=1)
    urgency = halved.waste + jnp.where(halved.may_be_nan & is_wary, _SUSPICION, 0)
    urgency = jnp.fmax(urgency, jnp.where(can_cut, pieces.hidden + weight, -jnp.inf))
    return truncate_mantissa(urgency, 40)


def _exchanged(total: Array, leaving: Array, *joining: Array) -> Array:
    """For logs. It only tells when to stop, so rounding in the subtraction does no harm."""
    peak = jnp.maximum(total, jnp.maximum(*joining))
    rest = jnp.maximum(jnp.exp(total - peak) - jnp.exp(leaving - peak), 0)
    return jnp.fmax(peak + jnp.log(rest + sum(jnp.exp(part - peak) for part in joining)), -jnp.inf)


def _emptied(piece: Piece) -> Piece:
    none = jnp.full_like(piece.mass, -jnp.inf)
    return piece._replace(cells=piece.cells._replace(top=none), mass=none, hidden=none, upper=none)


def greatest_in_block(so_far: Any, first_slot: Array, values: Array) -> tuple[Array, Array]:
    """Carry each lane's greatest value, and the first slot that has it, past one more block."""
    if len(values) > _BLOCK:
        places = first_slot + jnp.argmax(values, axis=0).astype(jnp.int32)
        return tree_where(values.max(axis=0) > so_far[0], (values.max(axis=0), places), so_far)
    greatest, place = so_far
    for offset, value in enumerate(values):  # XLA's own argmax does not vectorise
        place = jnp.where(value > greatest, first_slot + offset, place)
        greatest = jnp.where(value > greatest, value, greatest)
    return greatest, place


@fenced
def _most_urgent(urgency: Array, used: Array) -> tuple[Array, Array]:
    size = _block(len(urgency))

    def read(so_far: Any, slot: Array) -> tuple[Array, Array]:
        return greatest_in_block(so_far, slot, lax.dynamic_slice_in_dim(urgency, slot, size))

    start = jnp.full_like(urgency[0], -np.inf), jnp.zeros(urgency.shape[1], jnp.int32)
    return _over_blocks(read, start, used, len(urgency))


def _block(slots: int) -> int:
    return slots if on_accelerator() else max(_BLOCK, slots // 32)


def _over_blocks(read: Callable[[T, Array], T], start: T, used: Array, slots: int) -> T:
    if (size := _block(slots)) == slots:
        return read(start, jnp.int32(0))
    return while_loop(
        lambda carry: carry[0] < used,
        lambda carry: (carry[0] + size, read(carry[1], carry[0])),
        (jnp.int32(0), start),
    )[1]
