"""Sum the product of the cliques' tables, and find where its mass is wasted.

This is the sum-product algorithm. On the way up (`eliminate`), each clique sums its own coordinate
out and sends the result to its first parent as a *message*. That gives the total mass, and the law
of each coordinate's cell given its parents' cells. On the way down (`audit`), each clique receives
the law of its parents' cells, and so learns the probability of each of its entries. Weighting the
entries' losses by those shows which cells are worth splitting.

One clique's table has three axes, (second parent, first parent, own), each of length 1 if no clique
has such a parent. A *member* of a clique is numbered the other way: 0 is its own coordinate.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._density.domain import Domain
from jaxreject._density.splits import finest_width, magnitudes, spans_many_scales
from jaxreject._envelopes.sum_of_terms.entries import AxisGrids, Entries, EntryState
from jaxreject._envelopes.sum_of_terms.ordering import EliminationOrder
from jaxreject._jax.aliases import DType
from jaxreject._jax.arrays import default_float, is_float, take
from jaxreject._jax.xla.fences import materialize
from jaxreject._jax.xla.loops import cond, repeat

_NARROW = 2.0**-6  # The search for where an overflow begins stops at this width, relative to |x|.


class CliqueTables(NamedTuple):
    """The cliques' tables, and the messages that they have received."""

    entries: Entries
    log_widths: Array  # (d, cells)
    # (d + 1, 2, cells or 1, cells): the sum of the log messages to each clique, by one of its two
    # parents, that parent's cell and its own. The last row collects the total mass.
    messages: Array
    width: int  # The size of the largest clique.

    def of(self, values: Array, clique: Array) -> Array:
        """Return one clique's table, from an array with a value for every entry."""
        sizes = (self.log_widths.shape[1],) * self.width
        table = lax.dynamic_slice_in_dim(values, clique * math.prod(sizes), math.prod(sizes))
        return table.reshape((1,) * (3 - self.width) + sizes)

    def conditional(self, clique: Array) -> tuple[Array, Array]:
        """Return the probability of each cell given the parents', and the log message."""
        log_height = self.of(self.entries.log_height, clique)
        state = self.of(self.entries.state, clique)
        first, second = self.messages[clique]
        logs = log_height + self.log_widths[clique][None, None] + first[None] + second[:, None]
        logs = materialize(jnp.where(state <= EntryState.MAY_FAIL.value, logs, -jnp.inf))
        peak = jnp.max(logs, axis=2, keepdims=True)
        peak = jnp.where(peak > -jnp.inf, peak, 0)
        masses = jnp.exp(logs - peak)
        total = jnp.sum(masses, axis=2, keepdims=True)
        return masses * (1 / jnp.where(total > 0, total, 1)), (peak + jnp.log(total))[..., 0]

    @property
    def log_mass(self) -> Array:
        """The log of the total mass of the product."""
        return self.messages[-1, 0, 0, 0]


def eliminate(order: EliminationOrder, grids: AxisGrids, entries: Entries) -> CliqueTables:
    """Sum out each coordinate in turn, and return the tables with all their messages."""
    size, cells = grids.is_used.shape
    messages = jnp.zeros((size + 1, 2, cells if order.width == 3 else 1, cells), default_float())
    tables = CliqueTables(entries, materialize(grids.log_widths), messages, order.width)

    def send(clique: Array, messages: Array) -> Array:
        (_, first, second), slot = take((order.cliques, order.parent_slots), clique)
        message = tables._replace(messages=messages).conditional(clique)[1]
        message = jnp.where(second < size, message, message[:1])
        message = materialize(jnp.where(first < size, message, message[:1, :1]))
        return messages.at[first, slot].add(jnp.broadcast_to(message, messages.shape[2:]))

    return tables._replace(messages=repeat(size, send, messages))


class CellTraits(NamedTuple):
    """The geometry of each coordinate's cells. Every field has shape (d + 1, cells).

    The last row has one cell in use, and stands for a parent that a clique lacks.
    """

    is_used: Array
    is_wide_above_one: Array  # It spans several scales above 1.
    is_wide: Array  # It spans several scales, as any cell that touches zero does.
    is_at_resolution: Array  # It is only a few floats wide.
    is_narrow: Array  # It is narrow compared with |x|.
    stretch: Array  # The factor by which it grows if continued for |x|, or to the domain's end.

    @staticmethod
    def of(grids: AxisGrids, domain: Domain, drawn: DType) -> "CellTraits":
        low, high = grids.low, grids.high
        near, far = magnitudes(low, high)
        width = (high - low).astype(far.dtype) + (not is_float(low))
        room = jnp.minimum(high - domain.low[:, None], domain.high[:, None] - low)
        length = jnp.minimum(far, room) if is_float(low) else far
        finest = 4 * finest_width(drawn) if is_float(low) else 0
        traits = CellTraits(
            grids.is_used,
            spans_many_scales(near, far),
            (far > 16 * near) & (high > low),
            width <= 16 * float(np.finfo(far.dtype).eps) * far + finest,
            width <= _NARROW * far,
            jnp.where(grids.is_used, jnp.maximum(length / width, 1), 1),
        )
        traits = jax.tree.map(lambda leaf: jnp.pad(leaf, ((0, 1), (0, 0))), traits)
        return traits._replace(is_used=traits.is_used.at[-1, 0].set(True))


class GridAudit(NamedTuple):
    """Where the envelope's mass lies and where it is wasted, as shares of the whole."""

    mass: Array  # (d, cells): the marginal share of each cell.
    waste: Array  # (d, cells): mass times loss, summed over the entries that blame the cell.
    ridge: Array  # (d, cells): the waste in entries that have two cells of many scales.
    at_edges: Array  # (d, cells): what may be hidden where the arithmetic fails.
    at_poles: Array  # (d, cells): what may be hidden in the entries left out at poles.
    unbounded: Array  # (d, cells): positive if the cell is to blame for entries with no bound.
    least_loss: Array  # (d,): the least loss among each clique's heavy entries.
    loss: Array  # (d,): each clique's waste.


def audit(order: EliminationOrder, tables: CliqueTables, traits: CellTraits) -> GridAudit:
    """Visit the cliques from last to first, and credit each entry's mass to its cells."""
    size, width = len(order.cliques), order.width
    zeros = jnp.zeros(traits.stretch.shape, default_float())

    def visit(step: Array, carry: tuple[Array, GridAudit]) -> tuple[Array, GridAudit]:
        (marginals, found), clique = carry, size - 1 - step
        scope, slot = take((order.cliques, order.parent_slots), clique)
        # The law of the parents' cells, from the first parent's marginals.
        given = marginals[scope[1], slot]
        given = jnp.where(scope[2] < size, given, jnp.zeros_like(given).at[0].set(given.sum(0)))
        conditional = tables.conditional(clique)[0]
        chances = materialize(conditional * given[:, : None if width > 1 else 1, None])
        pairs = [chances.sum(0), chances.sum(1)] if width == 3 else [chances.sum(1)] * 2
        own = [_along_member(take(traits, scope[member]), member) for member in range(width)]
        loss, state = (tables.of(x, clique) for x in (tables.entries.loss, tables.entries.state))
        wasted, ridge = _wasted(chances, loss, own)
        is_plain = (state == EntryState.PLAIN.value) | (state >= EntryState.UNDEFINED.value)
        edges = cond(
            jnp.all(is_plain),
            lambda: jnp.zeros((3, *wasted.shape)),
            lambda: _hidden_mass(chances, state, own),
        )
        least = jnp.min(jnp.where(chances > 1e-3 * chances.max(), loss, 1))
        added = zip(found[1:6], (wasted, ridge, *edges), strict=True)
        sums = [_add_rows(old, scope, new) for old, new in added]
        mass, least_loss = found.mass.at[clique].set(pairs[0].sum(0)), found.least_loss.at[clique]
        losses = least_loss.set(least), found.loss.at[clique].set(wasted.sum(axis=1).max())
        found = GridAudit._make([mass, *sums, *losses])
        return marginals.at[clique].set(jnp.stack(pairs)), found

    marginals = jnp.zeros_like(tables.messages).at[-1, 0, 0, 0].set(1)
    start = GridAudit(zeros, zeros, zeros, zeros, zeros, zeros, zeros[:, 0], zeros[:, 0])
    return jax.tree.map(lambda leaf: leaf[:-1], repeat(size, visit, (marginals, start))[1])


def _add_rows(table: Array, scope: Array | np.ndarray, rows: Array) -> Array:
    """Add each member's row to that coordinate's row of the table.

    They are added one at a time, since a GPU would add them all at once in no fixed order.
    """
    for member, row in enumerate(rows):
        table = lax.dynamic_update_index_in_dim(table, table[scope[member]] + row, scope[member], 0)
    return table


def _along_member(traits: CellTraits, member: int) -> CellTraits:
    """Reshape one coordinate's traits to lie along this member's axis of a table."""
    shape = [-1 if i == 2 - member else 1 for i in range(3)]
    return jax.tree.map(lambda leaf: leaf.reshape(shape), traits)


def _by_cell(table: Array, member: int) -> Array:
    """Sum a table over every axis but this member's."""
    return jnp.sum(table, axis=[i for i in range(3) if i != 2 - member], dtype=default_float())


def _wasted(chances: Array, loss: Array, own: list[CellTraits]) -> tuple[Array, Array]:
    """Return a clique's `waste` and `ridge`, each of shape (width, cells).

    An entry's waste counts for each of its cells. But if its loss is total, only the cells of the
    widest kind that it has are blamed.
    """
    ranks = [traits.is_wide_above_one.astype(jnp.int8) + traits.is_wide for traits in own]
    widest = functools.reduce(jnp.maximum, ranks)
    very_wide = sum((rank == 2).astype(int) for rank in ranks)
    waste = chances * loss
    blamed = [jnp.where((loss < 1) | (rank == widest), waste, 0) for rank in ranks]
    wasted = [_by_cell(values, member) for member, values in enumerate(blamed)]
    ridge = [_by_cell(jnp.where(very_wide > 1, waste, 0), member) for member in range(len(own))]
    return jnp.stack(wasted), jnp.stack(ridge)


def _hidden_mass(chances: Array, state: Array, own: list[CellTraits]) -> Array:
    """Return a clique's `at_edges`, `at_poles` and `unbounded`, as (3, width, cells).

    An entry with no bound is left out for good once it is thin across a face that it shares with a
    bounded one. The mass that it hides is estimated from the entries beside it. For the other
    entries with no bound, the blame goes to the cells in which they are commonest.
    """
    is_used = functools.reduce(jnp.logical_and, [traits.is_used for traits in own])
    state = jnp.where(is_used, state, EntryState.EMPTY.value)
    members = range(len(own))
    is_pole, overflows = state == EntryState.POLE.value, state == EntryState.OVERFLOWING.value
    is_unbounded = is_pole | overflows
    for member, traits in enumerate(own):
        is_thin = traits.is_at_resolution | (overflows & traits.is_narrow)
        is_unbounded &= ~(is_thin & _beside(is_used & ~is_unbounded, member))

    def around(mask: Array) -> Array:
        return functools.reduce(jnp.logical_or, [_beside(mask, member) for member in members])

    stretched = chances * functools.reduce(jnp.maximum, [traits.stretch for traits in own])
    is_lost = (overflows & ~is_unbounded) | (state == EntryState.FAILED.value)
    at_edge = (state == EntryState.MAY_FAIL.value) | around(is_lost)
    hidden = [jnp.where(mask, stretched, 0) for mask in (at_edge, around(is_pole & ~is_unbounded))]
    sums = jnp.array(
        [[_by_cell(x, member) for member in members] for x in (*hidden, is_unbounded, is_used)]
    )
    shares = sums[2] / jnp.maximum(sums[3], 1)
    return sums[:3].at[2].set((shares > 0.75 * shares.max()).astype(sums.dtype))


def _beside(mask: Array, member: int) -> Array:
    """Mark the entries that are next to a marked one along this member's axis."""
    before, after = (
        lax.pad(mask, False, [(by, -by, 0) if i == 2 - member else (0, 0, 0) for i in range(3)])
        for by in (1, -1)
    )
    return before | after
