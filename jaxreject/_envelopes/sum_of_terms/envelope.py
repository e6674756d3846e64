"""Draw from a product of small tables: each coordinate's cell given its parents', then the point.

The coordinates are visited in the reverse of their elimination order, so a coordinate's parents
already have their cells. Its own is found by binary search in a row of cumulative probabilities,
which are whole numbers so that the law of the draw is known exactly. Within the chosen cells the
log of the envelope is linear, so each coordinate is an independent truncated exponential, whose
slope is the sum over the cliques that hold it.
"""

import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._density.target import Target
from jaxreject._engine.acceptance import NEGLIGIBLE
from jaxreject._envelopes.cells.geometry import Cells
from jaxreject._envelopes.joint import JointEnvelope
from jaxreject._envelopes.sum_of_terms.elimination import CliqueTables
from jaxreject._envelopes.sum_of_terms.entries import AxisGrids, EntryState
from jaxreject._envelopes.sum_of_terms.ordering import EliminationOrder
from jaxreject._jax.arrays import PyTree, default_float, is_float, take
from jaxreject._jax.random import RandomWords
from jaxreject._jax.xla.fences import fenced, materialize
from jaxreject._jax.xla.loops import repeat
from jaxreject._jax.xla.ranks import run_binary_search
from jaxreject._jax.xla.sums import Groups

_UNITS = 1 << 30  # The probabilities of a coordinate's cells are multiples of 1 / _UNITS.


class TableProduct(JointEnvelope):
    """The envelope of a sum of terms, numbered as in `EliminationOrder` and `Entries`."""

    grids: AxisGrids
    log_widths: Array  # (d, cells)
    cliques: Array  # (d, 3): each coordinate and its parents.
    positions: Array  # (d,): the position of each of the user's coordinates.
    # (entries,): twice the units up to and including the entry, among those with the same parents'
    # cells, plus 1 if the arithmetic may fail in it.
    cumulative: Array
    slopes: Array  # (entries * width,)
    children: list[Groups]  # The cliques whose first, then second, parent each coordinate is.

    @classmethod
    def of(
        cls, target: Target, order: EliminationOrder, grids: AxisGrids, tables: CliqueTables
    ) -> Self:
        """Make the envelope from the finished tables. Its trial is yet to run."""
        cumulative, log_mass = _cumulative_units(tables)
        numbering = jnp.asarray(order.cliques), jnp.asarray(order.positions, jnp.int32)
        children = [Groups.of(each, target.dimension) for each in order.cliques.T[1 : order.width]]
        children = jax.tree.map(jnp.asarray, children)
        fields = grids, tables.log_widths, *numbering, cumulative, tables.entries.slopes, children
        return cls.before_trial(target, log_mass, order.description, *fields)

    @property
    def width(self) -> int:
        return 1 + len(self.children)

    def draw(self, target: Target, words: RandomWords) -> tuple[Array, Array, Array]:
        size, cells = self.log_widths.shape
        words = words.for_parts(size)
        own, entries, units = self._choose(materialize(words.bits() >> 2))
        index = own + cells * jnp.arange(size, dtype=jnp.int32)[:, None]
        ends = [x.ravel() for x in (self.grids.low, self.grids.high, self.log_widths)]
        low, high, log_widths = take(materialize(ends), index)
        slope = self._summed_slopes(entries) if is_float(low) else jnp.zeros_like(log_widths)
        boxes = Cells(
            low[..., None], high[..., None], slope[..., None], log_widths, slope, log_widths, own
        )
        points = fenced(boxes.draw)(words)
        shares = (units >> 1).astype(default_float()) / _UNITS
        flatness = -jnp.expm1(-boxes.decay[..., 0]) / boxes.decay[..., 0]
        log_q = jnp.log(shares / flatness) - log_widths - boxes.descent(points)
        return points[self.positions, :, 0].T, jnp.sum(log_q, axis=0), jnp.any(units & 1, axis=0)

    def _choose(self, words: Array) -> tuple[Array, Array, Array]:
        """Choose each coordinate's cell, from 30-bit words of shape (d, n).

        Return the cells, their entries, and those entries' own units in the encoding of
        `cumulative`.
        """
        (size, cells), width = self.log_widths.shape, self.width

        def choose(clique: Array, word: Array, parents: list[Array]) -> tuple[Array, Array, Array]:
            first = clique * cells**width + sum(x * cells ** (i + 1) for i, x in enumerate(parents))
            first, steps = jnp.broadcast_to(first, word.shape), (cells - 1).bit_length()

            def halve(done: Array, found: Array) -> Array:
                ahead = jnp.minimum(found + (1 << (steps - 1 - done)), cells - 1)
                is_past = take(self.cumulative, first + ahead - 1) >> 1 <= word
                return jnp.where(is_past, ahead, found)

            start = 0 * (first + word.astype(jnp.int32))  # Zeros with the result's type.
            own = run_binary_search(steps, halve, start)
            before = jnp.where(own > 0, take(self.cumulative, first + jnp.maximum(own - 1, 0)), 0)
            return own, first + own, take(self.cumulative, first + own) - (before >> 1 << 1)

        if width == 1:
            return choose(jnp.arange(size, dtype=jnp.int32)[:, None], words, [])

        def descend(step: Array, chosen: PyTree) -> PyTree:
            clique = size - 1 - step
            parents = [chosen[0][self.cliques[clique, member]] for member in range(1, width)]
            new = materialize(choose(clique, words[clique], materialize(parents)))
            return tuple(
                lax.dynamic_update_index_in_dim(a, b, clique, 0)
                for a, b in zip(chosen, new, strict=True)
            )

        zeros = jnp.zeros((size + 1, words.shape[1]), jnp.int32)
        own, entries, units = repeat(size, descend, (zeros, zeros, zeros.astype(jnp.uint32)))
        return own[:-1], entries[:-1], units[:-1]

    @fenced
    def _summed_slopes(self, entries: Array) -> Array:
        """Add up each coordinate's slopes in the chosen entries of all the cliques that hold it."""
        own, *others = (
            take(self.slopes, entries * self.width + member).astype(default_float())
            for member in range(self.width)
        )
        pairs = zip(self.children, materialize(others), strict=True)
        return sum((groups.sum(slopes) for groups, slopes in pairs), own)


def _cumulative_units(tables: CliqueTables) -> tuple[Array, Array]:
    """Round the probabilities to whole units, and return `cumulative` and the log of the mass.

    Each probability that is not negligible is scaled down a little and rounded up, and the spare
    units go to the heaviest cell. The mass is raised to make up for that scaling.
    """
    size, cells = tables.log_widths.shape
    epsilon = float(jnp.finfo(default_float()).eps)
    scale = (_UNITS - cells) * (1 - 64 * epsilon)

    def count(clique: Array, ends: Array) -> Array:
        chances = tables.conditional(clique)[0]
        units = (chances * scale).astype(jnp.uint32) + 1
        units = materialize(jnp.where(chances > np.exp(NEGLIGIBLE).item(), units, 0))
        is_heaviest = jnp.arange(cells)[None, None] == jnp.argmax(units, axis=2, keepdims=True)
        units += jnp.where(is_heaviest, _UNITS - jnp.sum(units, 2, jnp.uint32, keepdims=True), 0)
        may_fail = tables.of(tables.entries.state, clique) == EntryState.MAY_FAIL.value
        new = (jnp.cumsum(units, axis=2, dtype=jnp.uint32) << 1) | may_fail.astype(jnp.uint32)
        return lax.dynamic_update_slice_in_dim(ends, new.ravel(), clique * new.size, 0)

    ends = repeat(size, count, jnp.zeros(len(tables.entries.log_height), jnp.uint32))
    rounding = size * (math.log(_UNITS / scale) + 2 * epsilon * (16 + abs(tables.log_mass)))
    return ends, tables.log_mass + rounding
