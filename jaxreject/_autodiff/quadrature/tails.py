"""The distribution function as one polynomial for each panel, and its inverse.

Each panel measures the mass from the nearer end of the domain, so both tails keep their relative
accuracy. No point costs an evaluation of the density.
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

_MOST_STEPS = 64
_CHUNK = 2048  # points that iterate together, so that a slow one holds up few others


class Tails(NamedTuple):
    edges: Array
    rows: Array  # the share beyond each panel, and then its coefficients
    maps: PanelMap  # from the panel's outer edge inwards
    is_lower: Array

    def beyond(self, x: Array) -> tuple[Array, Array]:
        """The share of the mass beyond each point on its lighter side, and if that is below."""
        index = fenced(count_at_most)(self.edges[1:], x)
        share = take(self.maps, index).share(x)
        terms = jnp.stack([jnp.ones_like(share), *(share * term for term in basis(share))], axis=1)
        return jnp.sum(take(self.rows, index) * terms, axis=1), take(self.is_lower, index)

    def quantiles(self, u: Array, tolerance: float) -> Array:
        """`tolerance` is relative to the lesser of u and 1 - u."""
        if not len(u):
            return u
        # Negated, the upper panels' shares ascend too. The other side's keys are out of reach.
        outer, is_empty = self.rows[:, 0], self.edges[1:] == self.edges[:-1]
        lower_keys = jax.lax.cummax(jnp.where(self.is_lower, outer, 2))
        upper_keys = jax.lax.cummax(jnp.where(self.is_lower, -2, jnp.where(is_empty, 0, -outer)))
        last_lower = jnp.sum(self.is_lower, dtype=jnp.int32) - 1
        seam = take(_polynomial(self.rows.T, jnp.ones_like(outer)), jnp.maximum(last_lower, 0))
        seam = jnp.where(last_lower < 0, 0, seam)

        def chunk(rows: Array) -> Array:
            share = take(u, jnp.minimum(rows, len(u) - 1))
            is_lower = share < seam
            tail = jnp.where(is_lower, share, 1 - share)
            index = _panel(lower_keys, upper_keys, is_lower, tail)
            index, tail = materialize((index, tail))
            place = _solve(take(self.rows, index).T, tail, tolerance)
            low, high = take((self.edges[:-1], self.edges[1:]), index)
            return jnp.clip(take(self.maps, index).at(place), low, high)

        return in_chunks(chunk, jax.ShapeDtypeStruct((), u.dtype), len(u), _CHUNK)


def _panel(lower_keys: Array, upper_keys: Array, is_lower: Array, tail: Array) -> Array:
    """By one bisection, in the keys of each point's own side."""
    size = len(lower_keys)
    keys, value = jnp.append(lower_keys, upper_keys), jnp.where(is_lower, tail, -tail)
    first, count = jnp.where(is_lower, 0, size), jnp.zeros(tail.shape, jnp.int32)
    for step in reversed(range(size.bit_length())):
        trial = jnp.minimum(count + (1 << step), size)
        count = jnp.where(take(keys, first + trial - 1) < value, trial, count)
        count = materialize(count) if step % 3 == 0 else count
    return jnp.clip(count - is_lower, 0, size - 1).astype(jnp.int32)


def _polynomial(columns: Array, share: Array) -> Array:
    return columns[0] + share * sum(c * t for c, t in zip(columns[1:], basis(share), strict=True))


def _solve(columns: Array, tail: Array, tolerance: float) -> Array:
    """Newton's method within a bracket. A point stops by itself, whatever its neighbours do."""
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
