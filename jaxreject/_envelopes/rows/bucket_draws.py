"""Draw each row under its bucket's envelope. Rows that it does not serve are left open.

One pass over all rows makes their first proposals, and keeps those under the lower bound. The queue
tests the rest against the density. A row that runs out of attempts is later served alone.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._density.cuts import finest_width
from jaxreject._density.family import Family, Row
from jaxreject._engine.outcome import Tally
from jaxreject._engine.queue import Attempts, QueueOutput, Schedule, empty_queue, settle
from jaxreject._envelopes.cells.drawing.attempts import WeightedCells
from jaxreject._envelopes.rows.buckets import Buckets, parameters_of
from jaxreject._envelopes.rows.cover import flat_domains
from jaxreject._envelopes.rows.output import Sheet, Stage, Streams
from jaxreject._envelopes.rows.table import attempt_in
from jaxreject._jax.arrays import (
    invalid_points,
    is_float,
    power_of_two_above,
    take,
    tree_where,
)
from jaxreject._jax.random import RandomWords
from jaxreject._jax.xla.device import on_accelerator
from jaxreject._jax.xla.fences import fenced, materialize
from jaxreject._jax.xla.loops import cond, while_loop
from jaxreject._jax.xla.ranks import Ranks, count_at_most
from jaxreject._status import Cause

_SHARED_WORDS = 0
_MOST_ATTEMPTS = 64
_OPEN, _UNSERVED = -1, -2


@fenced
def _locate(buckets: Buckets, family: Family, rows: Row) -> tuple[Array, Array]:
    """Each row's bucket, and whether that serves it."""
    bucket: Any = 0
    is_served: Any = True
    for values, thresholds in zip(parameters_of(rows), buckets.thresholds, strict=True):
        bucket = bucket * (len(thresholds) - 1) + count_at_most(thresholds[1:], values)
        is_served &= (values >= thresholds[0]) & (values <= thresholds[-1])
    is_served &= take(buckets.is_usable, bucket)
    if family.domain_of is not None:
        shear, outer, inner = take((buckets.shear, buckets.outer, buckets.inner), bucket)
        own = shear.seen(flat_domains(family, rows), rows)
        is_between = (outer.low <= own.low) & (own.low <= inner.low)
        is_served &= jnp.all(is_between & (inner.high <= own.high) & (own.high <= outer.high), 1)
    return bucket, is_served


def concerns_of(buckets: Buckets, family: Family, rows: Row) -> Array:
    bucket, is_served = _locate(buckets, family, rows)
    return jnp.where(is_served, take(buckets.concern, bucket), 0)


def _pick(buckets: Buckets, bucket: Array, words: RandomWords) -> tuple[WeightedCells, Array]:
    """A cell of each bucket, and whether the proposal is from its core."""
    slots = buckets.alias.columns.shape[1] // 2
    entry = fenced(buckets.alias.pick)(materialize(words.bits()), bucket)
    return take(buckets.weighed, bucket * slots + (entry & (slots - 1))), entry < slots


def _attempt(
    buckets: Buckets, family: Family, streams: Streams, indices: Array, numbers: Array
) -> Attempts:
    rows, words = family.take(indices), streams.words(_SHARED_WORDS, indices, numbers)
    bucket = _locate(buckets, family, rows)[0]
    shear, gradient = take((buckets.shear, buckets.gradient), bucket)
    shifts = sum(x * rate for x, rate in zip(shear.departures(rows), gradient.T, strict=True))
    return attempt_in(family, rows, *_pick(buckets, bucket, words), words, shear, shifts)


def _shortcut(
    buckets: Buckets, family: Family, streams: Streams, indices: Array
) -> tuple[Array, Array]:
    """Each row's first attempt, where that is a draw with no evaluation; and the row's state."""
    rows, words = family.take(indices), streams.words(_SHARED_WORDS, indices, jnp.int32(0))
    bucket, is_served = _locate(buckets, family, rows)
    (cells, *_), is_drawn = _pick(buckets, bucket, words)
    drawn = family.target.drawn
    if is_float(drawn):
        slope = fenced(cells.slope.astype)(drawn.dtype)
        unit = cells._replace(low=jnp.zeros_like(slope), high=jnp.ones_like(slope), slope=slope)
        share, width = fenced(unit.draw)(words).astype(cells.low.dtype), cells.high - cells.low
        points = take(buckets.shear, bucket).moved(cells.low + width * share, rows)
        # Rounding could take a point beside a face out of its cell, and so off the support.
        rounding = 2 * float(np.finfo(drawn.dtype).eps) * abs(points) + finest_width(drawn.dtype)
        is_drawn &= jnp.all(jnp.minimum(share, 1 - share) * width > rounding, axis=1)
    else:
        points = cells.draw(words)
    states = materialize(jnp.where(is_served, jnp.where(is_drawn, 0, _OPEN), _UNSERVED))
    draws = points.astype(drawn.dtype).reshape(-1, *drawn.shape)
    return tree_where(states == 0, draws, invalid_points(draws)), states.astype(jnp.int32)


def serve_from_buckets(buckets: Buckets, family: Family, streams: Streams, sheet: Sheet) -> Sheet:
    """A dense pass settles most rows, and the queue makes the others' attempts in full."""
    size = min(family.size, 1 << 22 if on_accelerator() else 1 << 16)

    def fill(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        start = jnp.minimum(carry[0], family.size - size)  # the last chunk overlaps
        made = _shortcut(buckets, family, streams, start + jnp.arange(size, dtype=jnp.int32))
        paste = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return start + size, jax.tree.map(paste, carry[1], materialize(made))

    def serve() -> Sheet:
        start = (jnp.int32(0), sheet[:2])
        samples, states = while_loop(lambda carry: carry[0] < family.size, fill, start)[1]
        settled = jnp.sum(states == 0, dtype=jnp.int32)
        pool = min(power_of_two_above(family.size / 64), 1 << 17 if on_accelerator() else 4096)
        output, end = settle(
            functools.partial(_attempt, buckets, family, streams),
            QueueOutput(samples, states),
            Ranks.of(states == _OPEN),
            empty_queue(pool, Tally.of(settled, settled, fault=sheet.tally.fault)),
            Schedule(pool, 1, 0, _MOST_ATTEMPTS, passes_on=True),
        )
        assert output.causes is not None
        is_left = (output.causes < 0) | (output.causes == Cause.OUT_OF_PROPOSALS.value)
        causes = jnp.where(is_left, Stage.OWN_CELLS.value, output.causes).astype(jnp.int32)
        # One violation puts in doubt every draw that was made under the shared envelopes.
        is_violated = jnp.any(causes == Cause.OUTSIDE_CELL_BOUNDS.value)
        samples = tree_where(is_violated, invalid_points(output.samples), output.samples)
        causes = jnp.where(is_violated, Cause.OUTSIDE_CELL_BOUNDS.value, causes)
        accepted = jax.tree.map(lambda word: jnp.where(is_violated, 0, word), end.tally.accepted)
        tally = end.tally._replace(accepted=accepted)
        return Sheet(samples, causes, tally, end.faulty_row, sheet.concern)

    return cond(jnp.any(buckets.is_usable), serve, lambda: sheet)
