"""Bound each clique's terms on every combination of its coordinates' cells.

Each combination is a box, and one *entry* of the clique's table. Its upper bound is tilted: linear
in the log. A coordinate that m cliques hold is drawn under the sum of their slopes, so the mass of
a cell depends on several tables at once, and could not be summed one table at a time. But by
Hölder's inequality, the product of the tables covers that mass if each adds an *allowance* of
log(sinh(y) / y) / m to its log, where y = m |slope| / 2. The allowance is of second order in the
cell's width.
"""

import enum
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._density.target import Target
from jaxreject._envelopes.cells.geometry import log_widths
from jaxreject._envelopes.sum_of_terms.ordering import EliminationOrder
from jaxreject._intervals import Enclosure
from jaxreject._jax.arrays import default_float, is_float, power_of_two_above, put, take
from jaxreject._jax.xla.fences import fenced, materialize
from jaxreject._jax.xla.loops import while_loop
from jaxreject._jax.xla.sums import Groups

_CHUNK_OPERATIONS = 1 << 17  # About how much work one batch of boxes should take.
_STEEPEST_SLOPE = 1e30  # The largest slope that is used, since slopes are kept in float32.


class EntryState(enum.IntEnum):
    """What the bounds show of the density on an entry's box.

    A sum of terms has the greatest of their states. Only the first two are drawn from.
    """

    PLAIN = 0
    MAY_FAIL = 1  # Bounded above, but the arithmetic may fail in part of the box.
    POLE = 2  # No upper bound, and no overflow to explain it.
    OVERFLOWING = 3  # No upper bound, and the arithmetic may fail.
    FAILED = 4  # The arithmetic fails throughout.
    UNDEFINED = 5  # NaN throughout, with no overflow to explain it.
    EMPTY = 6  # The density is zero throughout.


class AxisGrids(NamedTuple):
    """Each coordinate's grid of cells. The properties have shape (d, cells).

    A cell of integers excludes its upper edge.
    """

    edges: Array  # (d, cells + 1): ascending. The last is repeated for the cells not yet in use.

    @property
    def low(self) -> Array:
        return jnp.minimum(self.edges[:, :-1], self.high)

    @property
    def high(self) -> Array:
        return self.edges[:, 1:] if is_float(self.edges) else self.edges[:, 1:] - 1

    @property
    def is_used(self) -> Array:
        return self.edges[:, 1:] > self.edges[:, :-1]

    @property
    def log_widths(self) -> Array:
        return jnp.where(self.is_used, log_widths(self.low, self.high), -jnp.inf)


class Entries(NamedTuple):
    """All the cliques' tables, flattened, with d * cells**width entries.

    They are indexed by clique, then by the second parent's cell, the first parent's, and its own.
    """

    log_height: Array  # (entries,): the log upper bound at the box's centre, plus the allowance.
    slopes: Array  # (entries * width,): its change across the box, along each member of the clique.
    loss: Array  # (entries,): the gap between the bounds plus the allowance, capped at 1.
    state: Array  # (entries,): an `EntryState`.

    @staticmethod
    def empty(order: EliminationOrder, cells: int) -> "Entries":
        size = len(order.cliques) * cells**order.width
        height, loss = jnp.zeros(size, default_float()), jnp.zeros(size, jnp.float32)
        slopes = jnp.zeros(size * order.width, jnp.float32)
        return Entries(height, slopes, loss, jnp.full(size, EntryState.EMPTY.value, jnp.int8))


def bound_entries(
    target: Target,
    order: EliminationOrder,
    bound: Callable[[Array, Array], Enclosure],
    grids: AxisGrids,
    entries: Entries,
) -> Entries:
    """Fill in the entries for all the cells in use, overwriting `entries`.

    In each box given to `bound`, all coordinates of one colour take the cell of the same number. A
    clique's members differ in colour, so every box gives one entry of every clique.
    """
    (size, cells), used = grids.is_used.shape, jnp.max(jnp.sum(grids.is_used, 1, dtype=jnp.int32))
    chunk = min(power_of_two_above(max(_CHUNK_OPERATIONS / target.cost, 16)), cells**order.width)
    ends = materialize([end[order.positions].T for end in (grids.low, grids.high)])
    colours, own = order.point_colours, np.arange(size, dtype=np.int32)

    def bound_chunk(carry: tuple[Array, Entries]) -> tuple[Array, Entries]:
        numbers = carry[0] + jnp.arange(chunk, dtype=jnp.int32)
        digits = materialize(jnp.stack([numbers // used**i % used for i in range(order.width)]))
        box = materialize([take(end.ravel(), digits[colours].T * size + own[None]) for end in ends])
        made = _sum_by_clique(order, fenced(jax.vmap(bound))(*box), is_float(grids.edges))
        index = own[:, None] * cells**order.width
        index += sum(digits[order.colours[:, i]] * cells**i for i in range(order.width))
        index, made = materialize((index, made))
        members = np.arange(order.width, dtype=np.int32)[:, None, None]
        slopes = put(carry[1].slopes, index[None] * order.width + members, made.slopes)
        height, loss, state = put(_without_slopes(carry[1]), index, _without_slopes(made))
        return carry[0] + chunk, Entries(height, slopes, loss, state)

    start = (jnp.int32(0), entries)
    return while_loop(lambda carry: carry[0] < used**order.width, bound_chunk, start)[1]


def _without_slopes(entries: Entries) -> tuple[Array, Array, Array]:
    return entries.log_height, entries.loss, entries.state


def _allowance(slopes: Array, counts: np.ndarray) -> Array:
    """Bound the allowance above, summed over the last axis of the slopes.

    It uses log(sinh(y) / y) <= min(y, y² / 6), and covers rounding the slopes to float32.
    """
    size = abs(slopes)
    parts = jnp.minimum(size / 2, counts.astype(size.dtype) * size * size / 24) + 2e-7 * size
    return functools.reduce(jnp.add, jnp.unstack(parts, axis=-1))


def _sum_by_clique(order: EliminationOrder, terms: Enclosure, is_tilted: bool) -> Entries:
    """Add up each clique's terms, from bounds of shape (box, term) to entries (clique, box).

    The entries' slopes have one more axis in front, for the members of the clique.
    """
    size, scopes = len(order.cliques), order.cliques[:, : order.width]
    counts = np.zeros_like(order.colours)  # (d, width), by colour.
    np.put_along_axis(counts, order.colours, order.clique_counts[scopes], axis=1)
    by_box = _best_upper_bounds(terms, counts[order.term_cliques], is_tilted)
    *parts, states = (jnp.swapaxes(leaf, 0, 1) for leaf in by_box)
    height, gap, slopes = map(Groups.of(order.term_cliques, size).sum, materialize(parts))
    state = jax.ops.segment_max(states, order.term_cliques, size)
    allowance = _allowance(slopes, counts[:, None])
    slopes = jnp.take_along_axis(slopes, order.colours[:, None], axis=2)
    slopes = jnp.moveaxis(jnp.where((scopes < size)[:, None], slopes, 0).astype(jnp.float32), 2, 0)
    loss = jnp.fmin(gap + allowance, 1).astype(jnp.float32)
    is_lost = (state <= EntryState.MAY_FAIL.value) & ~jnp.isfinite(height + allowance)
    lost_state = jnp.where(height < 0, EntryState.FAILED.value, EntryState.OVERFLOWING.value)
    state = jnp.where(is_lost, lost_state, state)
    return Entries(height + allowance, slopes, loss, jnp.maximum(state, 0).astype(jnp.int8))


@fenced
def _best_upper_bounds(terms: Enclosure, counts: np.ndarray, is_tilted: bool) -> tuple[Array, ...]:
    """Choose the lower of each term's flat and tilted upper bounds.

    Return its height at the centre, its gap to the lower bound, its slopes, and the term's state.
    """
    lower, upper = terms.lower, terms.upper
    tilts = is_tilted & (terms.tilted_upper + _allowance(terms.slope, counts[None]) < upper)
    tilts &= jnp.all(abs(terms.slope) < _STEEPEST_SLOPE, axis=-1)
    height = jnp.where(tilts, terms.tilted_upper, upper)
    gap = jnp.where(terms.may_be_nan, 1, height - jnp.where(tilts, terms.tilted_lower, lower))

    fails, may_overflow = (upper == -jnp.inf) | (lower == jnp.inf), terms.may_overflow
    is_doubtful = terms.may_be_nan | ~jnp.isfinite(lower)
    cases = {
        EntryState.FAILED: fails & may_overflow,
        EntryState.UNDEFINED: fails & (terms.may_be_nan | (lower == jnp.inf)),
        EntryState.EMPTY: fails,
        EntryState.OVERFLOWING: (upper == jnp.inf) & may_overflow,
        EntryState.POLE: upper == jnp.inf,
        EntryState.MAY_FAIL: is_doubtful & may_overflow,
    }
    state = jnp.zeros(upper.shape, jnp.int32)
    for value, applies in reversed(cases.items()):
        state = jnp.where(applies, value.value, state)
    return height, gap, jnp.where(tilts[..., None], terms.slope, 0), state
