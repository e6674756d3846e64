"""Draw each row under its bucket's envelope, and leave open the rows that this does not serve.

One pass over all rows makes their first proposals, and keeps those from under the squeeze (a cell's
*core*) with no evaluation of the density. The row queue makes that attempt again in full for the
other rows, and then their later ones. A row with no usable bucket, or that runs out of attempts,
goes on to cells of its own.
"""

import functools
import math
from collections.abc import Hashable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._density.family import Family, Row
from jaxreject._density.splits import finest_width
from jaxreject._engine.outcome import Outcome, Tally
from jaxreject._engine.queue import Attempts, QueueOutput, Schedule, empty_queue, run_queue
from jaxreject._envelopes.cells.drawing.attempts import WeightedCells
from jaxreject._envelopes.rows.attempts import attempt_in
from jaxreject._envelopes.rows.buckets import SAMPLED_ROWS, Buckets, make_buckets
from jaxreject._envelopes.rows.lanes import flat_domains, parameters_of
from jaxreject._envelopes.rows.state import RowRandomness, RowsOutput, Stage
from jaxreject._jax.aliases import Numeric
from jaxreject._jax.arrays import (
    invalid_points,
    is_float,
    power_of_two_above,
    take,
    tree_where,
    tree_zeros,
)
from jaxreject._jax.random import RandomWords
from jaxreject._jax.xla.device import on_accelerator
from jaxreject._jax.xla.fences import fenced, materialize
from jaxreject._jax.xla.loops import cond, while_loop
from jaxreject._jax.xla.ranks import Ranks, count_at_most
from jaxreject._status import Cause

_BUCKETS_FORK = 0  # of the key
_MOST_ATTEMPTS = 64  # of a row under its bucket's envelope
# A row's state after the first pass, if it has no draw.
_QUEUED = -1
_UNSERVED = -2
_GOLDEN = (math.sqrt(5) - 1) / 2


def serve_from_buckets(
    family: Family, randomness: RowRandomness, rows: int, axes: tuple[Hashable, ...]
) -> RowsOutput:
    """Build the buckets and draw under them. `rows` counts those on all devices along `axes`."""
    sample, places = _sample_rows(family, randomness.first_row, rows, axes)
    buckets = make_buckets(family, sample, rows)
    bucket, is_served = _locate(buckets, family, sample)
    levels = jnp.where(is_served, take(buckets.warning_level, bucket), 0)
    output = RowsOutput.empty(family.target, family.size)
    output = output._replace(rounding=output.rounding.including(levels, places))
    serve = functools.partial(_serve, buckets, family, randomness, output)
    return cond(jnp.any(buckets.is_usable), serve, lambda: output)


def _sample_rows(
    family: Family, first_row: Numeric, rows: int, axes: tuple[Hashable, ...]
) -> tuple[Row, Array]:
    """Return a sample of the rows of all devices, and their places counted from `first_row`.

    The places are spread evenly but with no period, in case the parameters have one. They include
    the first and the last row, in case the parameters are sorted.
    """
    places = (np.arange(SAMPLED_ROWS) + np.arange(SAMPLED_ROWS) * _GOLDEN % 1) / SAMPLED_ROWS
    places = np.append(places[:-1] * rows, rows - 1).astype(np.int32) - first_row
    entries = take(family.columns, jnp.clip(places, 0, family.size - 1))
    if axes:
        is_own = (places >= 0) & (places < family.size)
        entries = lax.psum(tree_where(is_own, entries, tree_zeros(entries)), axes)
    return family.decoded(entries), jnp.asarray(places, jnp.int32)


@fenced
def _locate(buckets: Buckets, family: Family, rows: Row) -> tuple[Array, Array]:
    """Return each row's bucket, and whether that bucket's envelope holds for the row."""
    bucket: Numeric = 0
    is_served: Numeric = True
    for values, thresholds in zip(parameters_of(rows), buckets.thresholds, strict=True):
        bucket = bucket * (len(thresholds) - 1) + count_at_most(thresholds[1:], values)
        is_served &= (values >= thresholds[0]) & (values <= thresholds[-1])
    is_served &= take(buckets.is_usable, bucket)
    if family.domain_of is not None:
        frame, outer, inner = take((buckets.frame, buckets.outer, buckets.inner), bucket)
        own = frame.domain_in_frame(flat_domains(family, rows), rows)
        is_between = (outer.low <= own.low) & (own.low <= inner.low)
        is_served &= jnp.all(is_between & (inner.high <= own.high) & (own.high <= outer.high), 1)
    return bucket, is_served


def _pick(buckets: Buckets, bucket: Array, words: RandomWords) -> tuple[WeightedCells, Array]:
    """Pick a cell of each bucket, and whether the proposal is from its core."""
    slots = buckets.alias.columns.shape[1] // 2
    entry = fenced(buckets.alias.pick)(materialize(words.bits()), bucket)
    return take(buckets.weighed, bucket * slots + (entry & (slots - 1))), entry < slots


def _attempt(
    buckets: Buckets, family: Family, randomness: RowRandomness, indices: Array, numbers: Array
) -> Attempts:
    """Make the attempts with these numbers at these rows, and test them against the density."""
    rows, words = family.take(indices), randomness.words(_BUCKETS_FORK, indices, numbers)
    bucket = _locate(buckets, family, rows)[0]
    frame, gradient = take((buckets.frame, buckets.gradient), bucket)
    shifts = sum(x * rate for x, rate in zip(frame.departures(rows), gradient.T, strict=True))
    return attempt_in(family, rows, *_pick(buckets, bucket, words), words, frame, shifts)


def _first_pass(
    buckets: Buckets, family: Family, randomness: RowRandomness, indices: Array
) -> tuple[Array, Array]:
    """Make each row's first proposal, and accept it at once if it is from under the squeeze.

    Returns the draws, and each row's state: 0 for a draw, or else `_QUEUED` or `_UNSERVED`.
    """
    rows, words = family.take(indices), randomness.words(_BUCKETS_FORK, indices, jnp.int32(0))
    bucket, is_served = _locate(buckets, family, rows)
    (cells, *_), is_drawn = _pick(buckets, bucket, words)
    drawn = family.target.drawn
    if is_float(drawn):
        slope = fenced(cells.slope.astype)(drawn.dtype)
        unit = cells._replace(low=jnp.zeros_like(slope), high=jnp.ones_like(slope), slope=slope)
        share, width = fenced(unit.draw)(words).astype(cells.low.dtype), cells.high - cells.low
        points = take(buckets.frame, bucket).moved(cells.low + width * share, rows)
        # Rounding could take a point near a face out of its cell, and so off the support.
        rounding = 2 * float(np.finfo(drawn.dtype).eps) * abs(points) + finest_width(drawn.dtype)
        is_drawn &= jnp.all(jnp.minimum(share, 1 - share) * width > rounding, axis=1)
    else:
        points = cells.draw(words)
    states = materialize(jnp.where(is_served, jnp.where(is_drawn, 0, _QUEUED), _UNSERVED))
    draws = points.astype(drawn.dtype).reshape(-1, *drawn.shape)
    return tree_where(states == 0, draws, invalid_points(draws)), states.astype(jnp.int32)


def _serve(
    buckets: Buckets, family: Family, randomness: RowRandomness, output: RowsOutput
) -> RowsOutput:
    """Make the first pass over all rows, a chunk at a time, and then run the queue."""
    size = min(family.size, 1 << 22 if on_accelerator() else 1 << 16)

    def fill(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        start = jnp.minimum(carry[0], family.size - size)  # the last chunk overlaps
        made = _first_pass(buckets, family, randomness, start + jnp.arange(size, dtype=jnp.int32))
        paste = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        samples, states = map(paste, carry[1:], materialize(made))
        return start + size, samples, states

    start = (jnp.int32(0), output.samples, output.causes)
    _, samples, states = while_loop(lambda carry: carry[0] < family.size, fill, start)
    settled = jnp.sum(states == 0, dtype=jnp.int32)
    pool = min(power_of_two_above(family.size / 64), 1 << 17 if on_accelerator() else 4096)
    (samples, causes, _), end = run_queue(
        functools.partial(_attempt, buckets, family, randomness),
        QueueOutput(samples, states),
        Ranks.of(states == _QUEUED),
        empty_queue(pool, Tally.of(settled, settled, fault=output.tally.fault)),
        Schedule(pool, 1, 0, _MOST_ATTEMPTS, may_run_out=True),
    )
    assert causes is not None
    is_left = (causes < 0) | (causes == Cause.OUT_OF_PROPOSALS.value)
    causes = jnp.where(is_left, Stage.OWN_CELLS.value, causes).astype(jnp.int32)
    # One violation puts in doubt every draw that was made under the shared envelopes.
    is_violated = jnp.any(causes == Cause.OUTSIDE_CELL_BOUNDS.value)
    samples, tally, _ = Outcome(samples, end.tally).blanked_if(is_violated)
    causes = jnp.where(is_violated, Cause.OUTSIDE_CELL_BOUNDS.value, causes)
    return RowsOutput(samples, causes, tally, end.faulty_row, output.rounding)
