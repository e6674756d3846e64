"""The distribution function as one polynomial for each panel, and its inverse.

A panel in the lower half of the mass holds F(x), and one in the upper half holds 1 - F(x), so both
tails keep their relative accuracy. A quantile is found by a binary search for its panel, and then
by Newton's method on that panel's polynomial. Neither direction evaluates the density.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._autodiff.quadrature.rule import PanelMap, basis
from jaxreject._jax.arrays import take
from jaxreject._jax.xla.fences import fenced, in_chunks, materialize
from jaxreject._jax.xla.loops import while_loop
from jaxreject._jax.xla.ranks import count_at_most

_MOST_STEPS = 64  # of Newton's method
_CHUNK = 2048  # points that iterate together, so that a slow one holds up few others


class Tails(NamedTuple):
    """For each panel, the share of the mass that lies beyond a point, on the lighter side."""

    edges: Array  # (panels + 1,)
    rows: Array  # (panels, 1 + ORDER): the share beyond the panel, then its `running_mean`
    maps: PanelMap  # (panels,): from the panel's outer edge inwards
    is_lower: Array  # (panels,): whether the lighter side is below the panel

    def beyond(self, x: Array) -> tuple[Array, Array]:
        """Return the share of the mass on each point's lighter side, and whether that is below."""
        index = fenced(count_at_most)(self.edges[1:], x)
        share = take(self.maps, index).share(x)
        terms = jnp.stack([jnp.ones_like(share), *(share * term for term in basis(share))], axis=1)
        return jnp.sum(take(self.rows, index) * terms, axis=1), take(self.is_lower, index)

    def minus_cdf(self, x: Array) -> Array:
        """Return -F(x) up to a constant, so that its derivative is accurate in both tails."""
        tail, is_lower = self.beyond(x)
        return jnp.where(is_lower, -tail, tail)

    def quantiles(self, u: Array, tolerance: float) -> Array:
        """Solve F(x) = u, to a `tolerance` that is relative to the lesser of u and 1 - u."""
        if not len(u):
            return u
        # Each side gets ascending keys, for which the upper panels' shares are negated. The other
        # side's panels get a key of 2 or -2, which no share can match.
        outer, is_empty = self.rows[:, 0], self.edges[1:] == self.edges[:-1]
        lower_keys = jax.lax.cummax(jnp.where(self.is_lower, outer, 2))
        upper_keys = jax.lax.cummax(jnp.where(self.is_lower, -2, jnp.where(is_empty, 0, -outer)))
        last_lower = jnp.sum(self.is_lower, dtype=jnp.int32) - 1
        inner = _polynomial(self.rows.T, jnp.ones_like(outer))
        lower_mass = jnp.where(last_lower < 0, 0, take(inner, jnp.maximum(last_lower, 0)))

        def chunk(rows: Array) -> Array:
            share = take(u, jnp.minimum(rows, len(u) - 1))
            is_lower = share < lower_mass
            tail = jnp.where(is_lower, share, 1 - share)
            index = _find_panel(lower_keys, upper_keys, is_lower, tail)
            index, tail = materialize((index, tail))
            place = _solve(take(self.rows, index).T, tail, tolerance)
            low, high = take((self.edges[:-1], self.edges[1:]), index)
            return jnp.clip(take(self.maps, index).at(place), low, high)

        return in_chunks(chunk, jax.ShapeDtypeStruct((), u.dtype), len(u), _CHUNK)


def _find_panel(lower_keys: Array, upper_keys: Array, is_lower: Array, tail: Array) -> Array:
    """Return each point's panel, by one binary search in the keys of its own side."""
    size = len(lower_keys)
    keys, value = jnp.append(lower_keys, upper_keys), jnp.where(is_lower, tail, -tail)
    first, count = jnp.where(is_lower, 0, size), jnp.zeros(tail.shape, jnp.int32)
    for step in reversed(range(size.bit_length())):
        trial = jnp.minimum(count + (1 << step), size)
        count = jnp.where(take(keys, first + trial - 1) < value, trial, count)
        count = materialize(count) if step % 3 == 0 else count
    return jnp.clip(count - is_lower, 0, size - 1).astype(jnp.int32)


def _polynomial(columns: Array, share: Array) -> Array:
    """Return the tail's mass at this share of each panel. `columns` is `Tails.rows`, transposed."""
    return columns[0] + share * sum(c * t for c, t in zip(columns[1:], basis(share), strict=True))


def _solve(columns: Array, tail: Array, tolerance: float) -> Array:
    """Return the share of each panel at which its polynomial equals `tail`.

    It uses Newton's method, and bisects if a step leaves the bracket. A point stops moving once it
    has converged, so its result does not depend on the others in its chunk.
    """
    zero, one = jnp.zeros_like(tail), jnp.ones_like(tail)
    start = jnp.nan_to_num((tail - columns[0]) / (_polynomial(columns, one) - columns[0]))
    finest = 4 * float(np.finfo(tail.dtype).eps)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        steps, _, share, low, high = state
        value, slope = jax.jvp(lambda s: _polynomial(columns, s), (share,), (one,))
        miss = value - tail
        low, high = jnp.where(miss < 0, share, low), jnp.where(miss > 0, share, high)
        is_open = (abs(miss) > tolerance * tail) & (high - low > finest * high)
        newton = share - miss / slope
        moved = jnp.where((low < newton) & (newton < high), newton, (low + high) / 2)
        return steps + 1, jnp.any(is_open), jnp.where(is_open, moved, share), low, high

    first: tuple[Array, ...] = (jnp.int32(0), jnp.array(True), jnp.clip(start, 0, 1), zero, one)
    return while_loop(lambda state: state[1] & (state[0] < _MOST_STEPS), step, first)[2]
