"""The halves that cutting a cell along each axis would give, and the choice among them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._density.cuts import magnitudes, spans_many_scales, split_points
from jaxreject._engine.acceptance import NEGLIGIBLE
from jaxreject._envelopes.cells.geometry import Cells
from jaxreject._jax.arrays import is_float

_LEAST_GAIN = 0.05  # in the log of the waste
_FIRST_CUTS, _MOST_LEAD = 4, 2
_WIDE_GAP = 8.0
_NARROWED = 0.8  # of the gap between the upper and the lower bound
_TIE = 1e-6  # so that rounding does not choose between the axes of a symmetric target


class Candidates(NamedTuple):
    """Entries run over parents, then axes, then the two halves."""

    low: Array
    high: Array
    on_axis: Array  # marks the axis that was cut
    step: Array  # the parent's width along it; for integers, 1 if it has any

    @property
    def is_second(self) -> Array:
        return jnp.arange(len(self.low)) % 2 == 1

    @property
    def is_point(self) -> Array:
        return jnp.all(self.high == self.low, axis=1)

    @property
    def is_repeat(self) -> Array:
        """An axis of no width cannot be cut, so its second half is the first again."""
        return (self.step == 0) & self.is_second

    @property
    def halvings(self) -> Array:
        """For each axis, 1 if the cut halved it. A cut that looks for its scale does not count."""
        if not is_float(self.low):
            return self.on_axis.astype(jnp.int32)
        width, step = self.high - self.low, self.step[:, None]
        return (self.on_axis & (abs(width - step / 2) <= step / 4)).astype(jnp.int32)

    @property
    def collapsed(self) -> Array:
        """Whether the cut was between adjacent floats, so that this half is one of them."""
        is_flat = jnp.any(self.on_axis & (self.high == self.low), axis=1)
        return is_flat & (self.step > 0) & is_float(self.low)


def halves(parents: Cells, drawn: Any, cuts: tuple[Array, Array] | None = None) -> Candidates:
    """`parents` repeats each cell once for each of its candidates, as `cuts` does if given."""
    low, high = parents.low, parents.high
    place, dimension = np.arange(len(low))[:, None], low.shape[1]
    on_axis = jnp.asarray(place // 2 % dimension == np.arange(dimension)[None])
    moves = on_axis & (high > low)
    lower_top, upper_bottom = cuts or split_points(low, high, drawn)
    widths = jnp.where(moves, high - low if is_float(low) else jnp.ones_like(low), 0)
    return Candidates(
        jnp.where(moves & (place % 2 == 1), upper_bottom, low),
        jnp.where(moves & (place % 2 == 0), lower_top, high),
        on_axis,
        jnp.sum(widths, axis=1),
    )


def best_halves(
    parents: Cells, before: Array, cuts: Array, step: Array, wastes: Array, gaps: Array
) -> Array:
    """The entries of each parent's best cut. When none saves waste yet, the axis cut least.

    An axis may show no gain in its first cuts, as an angle does. Until it has had them, one that is
    ahead must gain in proportion to the cell's gap, or its small gains would use up all the cells.
    So must an axis that leaves the gap as it is, when another narrows it.
    """
    dimension = cuts.shape[1]
    low, high, gap, before, cuts = (
        v[:: 2 * dimension] for v in (parents.low, parents.high, parents.gap, before, cuts)
    )
    wastes, gaps, step = (values.reshape(-1, dimension, 2) for values in (wastes, gaps, step))
    # An axis that spans many scales may show no gain for several cuts, yet nothing else matters.
    vast = spans_many_scales(*magnitudes(low, high))
    possible = jnp.where(jnp.any(vast, axis=1, keepdims=True), vast, step[..., 0] > 0)

    huge = float(np.finfo(wastes.dtype).max) / 4
    unbounded = jnp.sum(wastes == jnp.inf, axis=2).astype(wastes.dtype)
    left = jnp.where(unbounded > 0, huge * unbounded, jnp.logaddexp(wastes[..., 0], wastes[..., 1]))
    left = jnp.where(possible, left, jnp.inf)
    most = np.iinfo(np.int32).max
    fewest = jnp.min(jnp.where(possible, cuts, most), axis=1, keepdims=True)
    gap, before = gap[:, None], before[:, None]
    is_ahead = (cuts > fewest + _MOST_LEAD) & ((fewest < _FIRST_CUTS) | (gap > _WIDE_GAP))
    settles_a_half = jnp.min(gaps, axis=2) < gap / 2  # as a cut beside a jump does
    settles_a_half |= jnp.min(wastes, axis=2) < before + NEGLIGIBLE
    narrows = possible & (jnp.mean(gaps, axis=2) < _NARROWED * gap)
    is_idle = ~narrows & jnp.any(narrows, axis=1, keepdims=True)
    must_gain_much = (is_ahead | is_idle) & (gap < jnp.inf) & ~settles_a_half
    needed = _LEAST_GAIN * jnp.where(must_gain_much, jnp.maximum(gap, 1), 1)
    helps = left < jnp.minimum(before - needed, 1.5 * huge)
    best = jnp.min(jnp.where(helps, left, jnp.inf), axis=1, keepdims=True)
    among = jnp.where(
        jnp.any(helps, axis=1, keepdims=True), helps & (left <= best + _TIE), possible
    )
    axis = jnp.argmin(jnp.where(among, cuts, most), axis=1)
    pair = jnp.arange(len(axis)) * dimension + axis
    return (2 * pair[:, None] + jnp.arange(2)[None]).ravel()
