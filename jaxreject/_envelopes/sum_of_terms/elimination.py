"""Sum the product of the cliques' tables, and find where under it the mass is wasted.

Going up, each clique sums its own coordinate out and sends the result to its first parent. Going
down, each gets the law of its parents' cells, and so the chance of each of its entries. Tables here
have three axes, (second parent, first parent, own), of length 1 where no clique has such a parent.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._density.cuts import finest_width, magnitudes, spans_many_scales
from jaxreject._density.domain import Domain
from jaxreject._envelopes.sum_of_terms.entries import Axes, Entries, State
from jaxreject._envelopes.sum_of_terms.ordering import EliminationOrder
from jaxreject._jax.arrays import default_float, is_float, take
from jaxreject._jax.xla.fences import materialize
from jaxreject._jax.xla.loops import cond, repeat

_BRINK = 2.0**-6  # of |x|: the search for an overflow's edge stops at a cell this thin


class Tables(NamedTuple):
    entries: Entries
    log_widths: Array
    inbox: Array  # for each clique and parent, a table by that parent's cell and its own
    width: int

    def of(self, values: Array, clique: Array) -> Array:
        sizes = (self.log_widths.shape[1],) * self.width
        table = lax.dynamic_slice_in_dim(values, clique * math.prod(sizes), math.prod(sizes))
        return table.reshape((1,) * (3 - self.width) + sizes)

    def conditional(self, clique: Array) -> tuple[Array, Array]:
        """The chance of each cell given the parents', and the log of the mass that was summed."""
        top, state = (self.of(x, clique) for x in (self.entries.top, self.entries.state))
        first, second = self.inbox[clique]
        logs = top + self.log_widths[clique][None, None] + first[None] + second[:, None]
        logs = materialize(jnp.where(state <= State.BROKEN.value, logs, -jnp.inf))
        peak = jnp.max(logs, axis=2, keepdims=True)
        peak = jnp.where(peak > -jnp.inf, peak, 0)
        masses = jnp.exp(logs - peak)
        total = jnp.sum(masses, axis=2, keepdims=True)
        return masses * (1 / jnp.where(total > 0, total, 1)), (peak + jnp.log(total))[..., 0]

    @property
    def log_mass(self) -> Array:
        return self.inbox[-1, 0, 0, 0]


def sum_up(forest: EliminationOrder, axes: Axes, entries: Entries) -> Tables:
    size, cells = axes.is_used.shape
    inbox = jnp.zeros((size + 1, 2, cells if forest.width == 3 else 1, cells), default_float())
    tables = Tables(entries, materialize(axes.log_widths), inbox, forest.width)

    def send(clique: Array, inbox: Array) -> Array:
        (_, first, second), side = take((forest.cliques, forest.sides), clique)
        message = tables._replace(inbox=inbox).conditional(clique)[1]
        message = jnp.where(second < size, message, message[:1])
        message = materialize(jnp.where(first < size, message, message[:1, :1]))
        return inbox.at[first, side].add(jnp.broadcast_to(message, inbox.shape[2:]))

    return tables._replace(inbox=repeat(size, send, inbox))


class Traits(NamedTuple):
    """Of each coordinate's cells. A last row, with one plain cell, stands for no coordinate."""

    is_used: Array
    is_vast: Array
    is_wide: Array  # it spans several scales, as any cell that touches zero does
    is_sliver: Array
    is_brink: Array
    stretch: Array  # by how much a cell grows if continued for |x|, or to the end of the domain

    @staticmethod
    def of(axes: Axes, domain: Domain, drawn: Any) -> "Traits":
        low, high = axes.low, axes.high
        near, far = magnitudes(low, high)
        width = (high - low).astype(far.dtype) + (not is_float(low))
        room = jnp.minimum(high - domain.low[:, None], domain.high[:, None] - low)
        length = jnp.minimum(far, room) if is_float(low) else far
        finest = 4 * finest_width(drawn) if is_float(low) else 0
        traits = Traits(
            axes.is_used,
            spans_many_scales(near, far),
            (far > 16 * near) & (high > low),
            width <= 16 * float(np.finfo(far.dtype).eps) * far + finest,
            width <= _BRINK * far,
            jnp.where(axes.is_used, jnp.maximum(length / width, 1), 1),
        )
        traits = jax.tree.map(lambda leaf: jnp.pad(leaf, ((0, 1), (0, 0))), traits)
        return traits._replace(is_used=traits.is_used.at[-1, 0].set(True))


class Audit(NamedTuple):
    """Shares of the envelope's mass, for each coordinate's cells."""

    mass: Array
    waste: Array
    ridge: Array  # the part of that in entries with two vast cells
    at_edges: Array  # what may be hidden beyond them
    at_poles: Array
    unbounded: Array  # whether the cell is to blame for an entry with no bound
    least_loss: Array  # per clique, among its heavy entries
    loss: Array  # per clique


def audit(forest: EliminationOrder, tables: Tables, traits: Traits) -> Audit:
    size, width = len(forest.cliques), forest.width
    zeros = jnp.zeros(traits.stretch.shape, default_float())

    def visit(step: Array, carry: tuple[Array, Audit]) -> tuple[Array, Audit]:
        (outbox, found), clique = carry, size - 1 - step
        scope, side = take((forest.cliques, forest.sides), clique)
        given = outbox[scope[1], side]
        given = jnp.where(scope[2] < size, given, jnp.zeros_like(given).at[0].set(given.sum(0)))
        chances = materialize(
            tables.conditional(clique)[0] * given[:, : None if width > 1 else 1, None]
        )
        pairs = [chances.sum(0), chances.sum(1)] if width == 3 else [chances.sum(1)] * 2
        own = [_laid(take(traits, scope[role]), role) for role in range(width)]
        loss, state = (tables.of(x, clique) for x in (tables.entries.loss, tables.entries.state))
        wasted, ridge = _wasted(chances, loss, own)
        is_plain = jnp.all((state == State.PLAIN.value) | (state >= State.UNDEFINED.value))
        edges = cond(
            is_plain, lambda: jnp.zeros((3, *wasted.shape)), lambda: _edges(chances, state, own)
        )
        least = jnp.min(jnp.where(chances > 1e-3 * chances.max(), loss, 1))
        added = zip(found[1:6], (wasted, ridge, *edges), strict=True)
        sums = [_added(old, scope, new) for old, new in added]
        mass, least_loss = found.mass.at[clique].set(pairs[0].sum(0)), found.least_loss.at[clique]
        losses = least_loss.set(least), found.loss.at[clique].set(wasted.sum(axis=1).max())
        found = Audit._make([mass, *sums, *losses])
        return outbox.at[clique].set(jnp.stack(pairs)), found

    outbox = jnp.zeros_like(tables.inbox).at[-1, 0, 0, 0].set(1)
    start = Audit(zeros, zeros, zeros, zeros, zeros, zeros, zeros[:, 0], zeros[:, 0])
    return jax.tree.map(lambda leaf: leaf[:-1], repeat(size, visit, (outbox, start))[1])


def _added(table: Array, scope: Any, rows: Array) -> Array:
    """One row at a time, since a GPU would add them all at once in no fixed order."""
    for role, row in enumerate(rows):
        table = lax.dynamic_update_index_in_dim(table, table[scope[role]] + row, scope[role], 0)
    return table


def _laid(traits: Traits, role: int) -> Traits:
    return jax.tree.map(
        lambda leaf: leaf.reshape([-1 if i == 2 - role else 1 for i in range(3)]), traits
    )


def _by_cell(table: Array, role: int) -> Array:
    return jnp.sum(table, axis=[i for i in range(3) if i != 2 - role], dtype=default_float())


def _wasted(chances: Array, loss: Array, own: list[Traits]) -> tuple[Array, Array]:
    """By role and cell. Where all is lost, the blame goes to the widest kind of cell present."""
    ranks = [traits.is_vast.astype(jnp.int8) + traits.is_wide for traits in own]
    widest = functools.reduce(jnp.maximum, ranks)
    vast = sum((rank == 2).astype(int) for rank in ranks)
    waste = chances * loss
    blamed = [jnp.where((loss < 1) | (rank == widest), waste, 0) for rank in ranks]
    wasted = [_by_cell(values, role) for role, values in enumerate(blamed)]
    ridge = [_by_cell(jnp.where(vast > 1, waste, 0), role) for role in range(len(own))]
    return jnp.stack(wasted), jnp.stack(ridge)


def _edges(chances: Array, state: Array, own: list[Traits]) -> Array:
    """By role and cell: the mass at edges, that at poles, and the blame for missing bounds.

    An unbounded entry is left out once it is thin across a face that it shares with a bounded one.
    The entries beside one that is left out stand for what it hides.
    """
    is_used = functools.reduce(jnp.logical_and, [traits.is_used for traits in own])
    state = jnp.where(is_used, state, State.EMPTY.value)
    is_pole, overflows = state == State.POLE.value, state == State.OVERFLOWING.value
    is_open = is_pole | overflows
    for role, traits in enumerate(own):
        is_thin = traits.is_sliver | (overflows & traits.is_brink)
        is_open &= ~(is_thin & _beside(is_used & ~is_open, role))

    def around(mask: Array) -> Array:
        return functools.reduce(jnp.logical_or, [_beside(mask, role) for role in range(len(own))])

    stretched = chances * functools.reduce(jnp.maximum, [traits.stretch for traits in own])
    is_lost = (overflows & ~is_open) | (state == State.LOST.value)
    at_edge = (state == State.BROKEN.value) | around(is_lost)
    hidden = [jnp.where(mask, stretched, 0) for mask in (at_edge, around(is_pole & ~is_open))]
    sums = jnp.array(
        [[_by_cell(x, role) for role in range(len(own))] for x in (*hidden, is_open, is_used)]
    )
    shares = sums[2] / jnp.maximum(sums[3], 1)
    return sums[:3].at[2].set((shares > 0.75 * shares.max()).astype(sums.dtype))


def _beside(mask: Array, role: int) -> Array:
    def shifted(by: int) -> Array:
        return lax.pad(
            mask, False, [(by, -by, 0) if i == 2 - role else (0, 0, 0) for i in range(3)]
        )

    return shifted(1) | shifted(-1)
