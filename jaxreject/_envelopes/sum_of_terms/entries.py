"""Bound each clique's terms on every combination of its coordinates' cells.

The roofs are tilted. A coordinate that m cliques hold is drawn under the sum of their slopes, which
no one table knows. But by Hölder's inequality each table need only be *charged* log(sinh(y) / y) /
m, with y = m |slope| / 2, for their product to cover the mass. That is of second order in the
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

_CHUNK_OPERATIONS = 1 << 17
_STEEPEST = 1e30  # slopes are kept in float32


class State(enum.IntEnum):
    """Of an entry. A sum of terms has the greatest of theirs. Only the first two are drawn."""

    PLAIN = 0
    BROKEN = 1  # the arithmetic may fail in it
    POLE = 2
    OVERFLOWING = 3  # unbounded, where the arithmetic may fail
    LOST = 4  # it fails throughout
    UNDEFINED = 5  # NaN throughout, with no overflow to explain it
    EMPTY = 6


class Axes(NamedTuple):
    """Each coordinate's cells lie between its edges. Those after the last are empty."""

    edges: Array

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
    """Flat, and indexed by clique, then the second parent's cell, the first's, and its own."""

    top: Array  # the log of the roof at the centre, plus the charge
    slopes: Array  # across the cell: for each entry in turn, one for each coordinate of its clique
    loss: Array  # the gap to the squeeze plus the charge, up to 1
    state: Array

    @staticmethod
    def empty(forest: EliminationOrder, cells: int) -> "Entries":
        size = len(forest.cliques) * cells**forest.width
        top, loss = jnp.zeros(size, default_float()), jnp.zeros(size, jnp.float32)
        slopes = jnp.zeros(size * forest.width, jnp.float32)
        return Entries(top, slopes, loss, jnp.full(size, State.EMPTY.value, jnp.int8))


def bound_entries(
    target: Target,
    forest: EliminationOrder,
    bound: Callable[[Array, Array], Enclosure],
    axes: Axes,
    entries: Entries,
) -> Entries:
    """Coordinates of one colour take the same cell, so each box serves every clique."""
    (size, cells), used = axes.is_used.shape, jnp.max(jnp.sum(axes.is_used, 1, dtype=jnp.int32))
    chunk = min(power_of_two_above(max(_CHUNK_OPERATIONS / target.cost, 16)), cells**forest.width)
    ends = materialize([end[forest.places].T for end in (axes.low, axes.high)])
    colours, own = forest.roles[forest.places, 0], np.arange(size, dtype=np.int32)

    def bound_chunk(carry: tuple[Array, Entries]) -> tuple[Array, Entries]:
        numbers = carry[0] + jnp.arange(chunk, dtype=jnp.int32)
        digits = materialize(jnp.stack([numbers // used**i % used for i in range(forest.width)]))
        box = materialize([take(end.ravel(), digits[colours].T * size + own[None]) for end in ends])
        made = _merged(forest, fenced(jax.vmap(bound))(*box), is_float(axes.edges))
        index = own[:, None] * cells**forest.width
        index += sum(digits[forest.roles[:, i]] * cells**i for i in range(forest.width))
        index, made = materialize((index, made))
        roles = np.arange(forest.width, dtype=np.int32)[:, None, None]
        slopes = put(carry[1].slopes, index[None] * forest.width + roles, made.slopes)
        top, loss, state = put(_without_slopes(carry[1]), index, _without_slopes(made))
        return carry[0] + chunk, Entries(top, slopes, loss, state)

    start = (jnp.int32(0), entries)
    return while_loop(lambda carry: carry[0] < used**forest.width, bound_chunk, start)[1]


def _without_slopes(entries: Entries) -> tuple[Array, Array, Array]:
    return entries.top, entries.loss, entries.state


def _charge(slopes: Array, holders: np.ndarray) -> Array:
    """Above the true charge, and above what rounding the slopes to float32 can add to it."""
    size = abs(slopes)
    parts = jnp.minimum(size / 2, holders.astype(size.dtype) * size * size / 24) + 2e-7 * size
    return functools.reduce(jnp.add, jnp.unstack(parts, axis=-1))


def _merged(forest: EliminationOrder, terms: Enclosure, is_tilted: bool) -> Entries:
    """From bounds whose arrays begin (box, term) to entries of shape (clique, box).

    Their slopes have one more axis in front, for the clique's coordinates.
    """
    size, scopes = len(forest.cliques), forest.cliques[:, : forest.width]
    holders = np.zeros_like(forest.roles)  # by colour
    np.put_along_axis(holders, forest.roles, forest.holders[scopes], axis=1)
    *parts, states = jax.tree.map(
        lambda leaf: jnp.swapaxes(leaf, 0, 1), _best_roofs(terms, holders[forest.owners], is_tilted)
    )
    top, gap, slopes = map(Groups.of(forest.owners, size).sum, materialize(parts))
    state = jax.ops.segment_max(states, forest.owners, size)
    charge = _charge(slopes, holders[:, None])
    slopes = jnp.take_along_axis(slopes, forest.roles[:, None], axis=2)
    slopes = jnp.moveaxis(jnp.where((scopes < size)[:, None], slopes, 0).astype(jnp.float32), 2, 0)
    loss = jnp.fmin(gap + charge, 1).astype(jnp.float32)
    is_lost = (state <= State.BROKEN.value) & ~jnp.isfinite(top + charge)
    state = jnp.where(is_lost, jnp.where(top < 0, State.LOST.value, State.OVERFLOWING.value), state)
    return Entries(top + charge, slopes, loss, jnp.maximum(state, 0).astype(jnp.int8))


@fenced
def _best_roofs(terms: Enclosure, holders: np.ndarray, is_tilted: bool) -> tuple[Array, ...]:
    """Each term's flat or tilted roof: its centre, gap and slopes; and the term's state."""
    lower, upper = terms.lower, terms.upper
    tilts = is_tilted & (terms.tilted_upper + _charge(terms.slope, holders[None]) < upper)
    tilts &= jnp.all(abs(terms.slope) < _STEEPEST, axis=-1)
    top = jnp.where(tilts, terms.tilted_upper, upper)
    gap = jnp.where(terms.may_be_nan, 1, top - jnp.where(tilts, terms.tilted_lower, lower))

    fails, excused = (upper == -jnp.inf) | (lower == jnp.inf), terms.may_overflow
    is_doubtful = terms.may_be_nan | ~jnp.isfinite(lower)
    cases = {
        State.LOST: fails & excused,
        State.UNDEFINED: fails & (terms.may_be_nan | (lower == jnp.inf)),
        State.EMPTY: fails,
        State.OVERFLOWING: (upper == jnp.inf) & excused,
        State.POLE: upper == jnp.inf,
        State.BROKEN: is_doubtful & excused,
    }
    state = jnp.zeros(upper.shape, jnp.int32)
    for value, applies in reversed(cases.items()):
        state = jnp.where(applies, value.value, state)
    return top, gap, jnp.where(tilts[..., None], terms.slope, 0), state
