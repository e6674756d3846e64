"""A product of small tables: draw each cell given its parents', then the point."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._density.target import Target
from jaxreject._engine.acceptance import NEGLIGIBLE
from jaxreject._envelopes.cells.geometry import Cells
from jaxreject._envelopes.joint import JointEnvelope
from jaxreject._envelopes.sum_of_terms.elimination import Tables
from jaxreject._envelopes.sum_of_terms.entries import Axes, State
from jaxreject._jax.arrays import default_float, is_float, take
from jaxreject._jax.random import RandomWords
from jaxreject._jax.xla.fences import fenced, materialize
from jaxreject._jax.xla.loops import repeat
from jaxreject._jax.xla.ranks import search
from jaxreject._jax.xla.sums import Groups

_UNITS = 1 << 30


class TableProduct(JointEnvelope):
    """Coordinates and entries are numbered as in `Forest` and `Entries`."""

    axes: Axes
    log_widths: Array
    cliques: Array
    places: Array
    ends: Array  # twice the units up to and including each entry, plus 1 if it is broken
    slopes: Array
    children: list[Groups]  # for each parent's role, the cliques in which a coordinate has it

    @property
    def width(self) -> int:
        return 1 + len(self.children)

    def draw(self, target: Target, words: RandomWords) -> tuple[Array, Array, Any]:
        size, cells = self.log_widths.shape
        words = words.spread(size)
        own, entries, units = self._choose(materialize(words.bits() >> 2))
        index = own + cells * jnp.arange(size, dtype=jnp.int32)[:, None]
        ends = [x.ravel() for x in (self.axes.low, self.axes.high, self.log_widths)]
        low, high, log_widths = take(materialize(ends), index)
        slope = self._summed_slopes(entries) if is_float(low) else jnp.zeros_like(log_widths)
        boxes = Cells(
            low[..., None], high[..., None], slope[..., None], log_widths, slope, log_widths, own
        )
        points = fenced(boxes.draw)(words)
        shares = (units >> 1).astype(default_float()) / _UNITS
        flatness = -jnp.expm1(-boxes.decay[..., 0]) / boxes.decay[..., 0]
        log_q = jnp.log(shares / flatness) - log_widths - boxes.descent(points)
        return points[self.places, :, 0].T, jnp.sum(log_q, axis=0), jnp.any(units & 1, axis=0)

    def _choose(self, words: Array) -> tuple[Array, Array, Array]:
        """Each coordinate's cell and entry, and its units written as `ends` are."""
        (size, cells), width = self.log_widths.shape, self.width

        def choose(clique: Array, word: Array, parents: list[Array]) -> tuple[Array, Array, Array]:
            first = clique * cells**width + sum(x * cells ** (i + 1) for i, x in enumerate(parents))
            first, steps = jnp.broadcast_to(first, word.shape), (cells - 1).bit_length()

            def halve(done: Array, found: Array) -> Array:
                ahead = jnp.minimum(found + (1 << (steps - 1 - done)), cells - 1)
                return jnp.where(take(self.ends, first + ahead - 1) >> 1 <= word, ahead, found)

            start = 0 * (first + word.astype(jnp.int32))  # typed as the result is
            own = search(steps, halve, start)
            before = jnp.where(own > 0, take(self.ends, first + jnp.maximum(own - 1, 0)), 0)
            return own, first + own, take(self.ends, first + own) - (before >> 1 << 1)

        if width == 1:
            return choose(jnp.arange(size, dtype=jnp.int32)[:, None], words, [])

        def descend(step: Array, chosen: Any) -> Any:
            clique = size - 1 - step
            parents = [chosen[0][self.cliques[clique, role]] for role in range(1, width)]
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
        own, *others = (
            take(self.slopes, entries * self.width + role).astype(default_float())
            for role in range(self.width)
        )
        pairs = zip(self.children, materialize(others), strict=True)
        return sum((groups.sum(slopes) for groups, slopes in pairs), own)


def whole_units(tables: Tables) -> tuple[Array, Array]:
    """`TableProduct.ends`, and the log of the mass, raised for rounding each chance up."""
    size, cells = tables.log_widths.shape
    epsilon = float(jnp.finfo(default_float()).eps)
    scale = (_UNITS - cells) * (1 - 64 * epsilon)

    def count(clique: Array, ends: Array) -> Array:
        chances = tables.conditional(clique)[0]
        units = (chances * scale).astype(jnp.uint32) + 1
        units = materialize(jnp.where(chances > np.exp(NEGLIGIBLE).item(), units, 0))
        is_heaviest = jnp.arange(cells)[None, None] == jnp.argmax(units, axis=2, keepdims=True)
        units += jnp.where(is_heaviest, _UNITS - jnp.sum(units, 2, jnp.uint32, keepdims=True), 0)
        is_broken = tables.of(tables.entries.state, clique) == State.BROKEN.value
        new = (jnp.cumsum(units, axis=2, dtype=jnp.uint32) << 1) | is_broken.astype(jnp.uint32)
        return lax.dynamic_update_slice_in_dim(ends, new.ravel(), clique * new.size, 0)

    ends = repeat(size, count, jnp.zeros(len(tables.entries.top), jnp.uint32))
    rounding = size * (math.log(_UNITS / scale) + 2 * epsilon * (16 + abs(tables.log_mass)))
    return ends, tables.log_mass + rounding
