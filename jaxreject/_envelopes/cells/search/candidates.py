"""Split a cell in two along every axis, and choose the best of those splits.

A cell's *waste* is the mass between its upper bound and its squeeze. The best split is usually the
one that leaves the least waste, but a purely greedy choice can starve an axis whose first splits
gain nothing. `best_halves` guards against that. Any choice gives a valid envelope: it affects only
the acceptance rate.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._density.splits import magnitudes, spans_many_scales, split_points
from jaxreject._engine.acceptance import NEGLIGIBLE
from jaxreject._envelopes.cells.geometry import Cells
from jaxreject._jax.aliases import DType
from jaxreject._jax.arrays import is_float

_LEAST_GAIN = 0.05  # in the log of the waste, for a split to count as helping
_FIRST_SPLITS = 4  # an axis may show no gain until it has been halved so often
_MOST_LEAD = 2  # an axis is ahead if it has been halved this much more often than another
_WIDE_GAP = 8.0  # with bounds this far apart, an axis may show no gain even after its first splits
_NARROWED = 0.8  # a split narrows the gap between the bounds if it leaves at most this share
_TIE = 1e-6  # so that rounding does not choose between the axes of a symmetric target


class Candidates(NamedTuple):
    """Halves of cells. The n entries run over the parents, then the axes, then the two halves."""

    low: Array  # (n, d)
    high: Array  # (n, d)
    on_axis: Array  # (n, d): true on the axis that was split
    step: Array  # (n,): the parent's width along that axis; for integers, 1 if it has any

    @property
    def is_second(self) -> Array:
        return jnp.arange(len(self.low)) % 2 == 1

    @property
    def is_point(self) -> Array:
        return jnp.all(self.high == self.low, axis=1)

    @property
    def is_repeat(self) -> Array:
        """An axis of no width cannot be split, so its second half repeats the first."""
        return (self.step == 0) & self.is_second

    @property
    def halvings(self) -> Array:
        """For each axis, 1 if it was halved. A split in the exponent does not count."""
        if not is_float(self.low):
            return self.on_axis.astype(jnp.int32)
        width, step = self.high - self.low, self.step[:, None]
        return (self.on_axis & (abs(width - step / 2) <= step / 4)).astype(jnp.int32)

    @property
    def collapsed(self) -> Array:
        """Whether the split was between adjacent floats, so that this half is one of them."""
        is_flat = jnp.any(self.on_axis & (self.high == self.low), axis=1)
        return is_flat & (self.step > 0) & is_float(self.low)


def halves(parents: Cells, drawn: DType, cuts: tuple[Array, Array] | None = None) -> Candidates:
    """Split cells along each axis in turn, at `cuts` if given and else at `split_points`.

    `parents` repeats each cell 2 * d times, once for each of its candidates, and so does `cuts`.
    """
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
    """For each parent, the indices of the two candidates along its best axis.

    That is the axis which leaves the least waste. If none helps, it is the one halved least often.
    An axis must gain in proportion to the cell's gap in two cases, or its small gains would use up
    all the cells: when it is ahead of an axis that has yet to show a gain, as an angle may; and
    when it leaves the gap as it is while another axis narrows it.

    Every argument has one entry for each candidate. `before` is the parent's log waste, and `cuts`
    counts its halvings along each axis. `wastes` and `gaps` are the candidates' own.
    """
    dimension = cuts.shape[1]
    low, high, gap, before, cuts = (
        v[:: 2 * dimension] for v in (parents.low, parents.high, parents.gap, before, cuts)
    )
    wastes, gaps, step = (values.reshape(-1, dimension, 2) for values in (wastes, gaps, step))
    # An axis that spans many scales may show no gain for several splits, yet nothing else matters.
    vast = spans_many_scales(*magnitudes(low, high))
    is_allowed = jnp.where(jnp.any(vast, axis=1, keepdims=True), vast, step[..., 0] > 0)

    huge = float(np.finfo(wastes.dtype).max) / 4
    unbounded = jnp.sum(wastes == jnp.inf, axis=2).astype(wastes.dtype)
    remaining = jnp.where(
        unbounded > 0, huge * unbounded, jnp.logaddexp(wastes[..., 0], wastes[..., 1])
    )
    remaining = jnp.where(is_allowed, remaining, jnp.inf)
    most = np.iinfo(np.int32).max
    fewest = jnp.min(jnp.where(is_allowed, cuts, most), axis=1, keepdims=True)
    gap, before = gap[:, None], before[:, None]
    is_ahead = (cuts > fewest + _MOST_LEAD) & ((fewest < _FIRST_SPLITS) | (gap > _WIDE_GAP))
    settles_a_half = jnp.min(gaps, axis=2) < gap / 2  # as a split beside a jump does
    settles_a_half |= jnp.min(wastes, axis=2) < before + NEGLIGIBLE
    narrows = is_allowed & (jnp.mean(gaps, axis=2) < _NARROWED * gap)
    leaves_gap = ~narrows & jnp.any(narrows, axis=1, keepdims=True)
    must_gain_much = (is_ahead | leaves_gap) & (gap < jnp.inf) & ~settles_a_half
    needed = _LEAST_GAIN * jnp.where(must_gain_much, jnp.maximum(gap, 1), 1)
    helps = remaining < jnp.minimum(before - needed, 1.5 * huge)
    best = jnp.min(jnp.where(helps, remaining, jnp.inf), axis=1, keepdims=True)
    is_best = jnp.where(
        jnp.any(helps, axis=1, keepdims=True), helps & (remaining <= best + _TIE), is_allowed
    )
    axis = jnp.argmin(jnp.where(is_best, cuts, most), axis=1)
    pair = jnp.arange(len(axis)) * dimension + axis
    return (2 * pair[:, None] + jnp.arange(2)[None]).ravel()
