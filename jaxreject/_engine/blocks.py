"""The block loop: judge a block of proposals, compact the accepted ones, repeat.

Output is cut into segments. Segment s is filled from its own fork of the key, block by block and in
order, so segments are independent units for devices and streams. This layout fixes users' draws.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreject._engine.counts import Count
from jaxreject._engine.outcome import Outcome, Request, Tally
from jaxreject._jax.arrays import (
    PyTree,
    blank,
    choose,
    on_accelerator,
    power_of_two_above,
    put,
    take,
)
from jaxreject._jax.loops import cond, in_every_lane, lane_loop, while_loop
from jaxreject._jax.ranks import Ranks
from jaxreject._jax.words import Source, Words
from jaxreject._status import Cause, Fault

# Rejections in a row that end a run with no `max_proposals`: odds of e^-42 at acceptance 1e-5.
PATIENCE = 1 << 22
_BLOCKS_PER_SEGMENT = 16
_ACCELERATOR_LANES = 1 << 21
_SPARSE_SHARE = 16  # below 1 accepted in this many, finding them beats scattering everything


class Block(NamedTuple):
    points: PyTree
    accepted: Array
    evaluated: Array | None  # None: every proposal cost an evaluation
    length: Array | None  # None: all of it counts; otherwise only this prefix
    fault: Fault


# Makes and judges a block. The second value is whatever the envelope learns as it goes.
Propose = Callable[[Words, Any], tuple[Block, Any]]


class Portion(NamedTuple):
    """The draws `skip` to `skip + rows` of a segment, bound for a buffer's row `offset`."""

    skip: Array
    rows: Array
    offset: Array


class Place(NamedTuple):
    """How far a segment has got."""

    block: Array
    seen: Array  # accepted so far, skipped ones included
    rejections: Array  # in a row


class _Filling(NamedTuple):
    active: Array
    place: Place
    tally: Tally
    learned: Any


def segment_size(block_size: int) -> int:
    return max(_BLOCKS_PER_SEGMENT * power_of_two_above(block_size), 1 << 12)


def segments_side_by_side(block_size: int) -> int:
    return min(max(_ACCELERATOR_LANES // block_size, 1), 1024) if on_accelerator() else 1


def fill_rows(propose: Propose, request: Request, fault: Fault) -> Outcome:
    """Fill the requested rows from an envelope that does not adapt, unless `fault` is found."""
    rows, size = request.rows, segment_size(request.block_size)
    first, skip = _locate(request.start, size)
    most_segments = -(-rows // size) + (request.start is not None)
    window = min(size, rows)

    def fill_one(index: Array, tally: Tally) -> tuple[Portion, Array, Outcome]:
        segment_start = jnp.minimum(index, most_segments).astype(jnp.uint32) * size
        begin = jnp.clip(segment_start, skip, skip + rows)
        end = jnp.clip(segment_start + size, skip, skip + rows)
        row = (begin - skip).astype(jnp.int32)
        corner = jnp.minimum(row, rows - window)
        portion = Portion(*(v.astype(jnp.int32) for v in (begin % size, end - begin, row - corner)))
        source = request.source.fork(first + index.astype(jnp.uint32))
        return (
            portion,
            corner,
            fill_segment(propose, None, request, source, portion, window, tally)[0],
        )

    if most_segments == 1:
        return fill_one(jnp.int32(0), Tally.of(fault=fault))[2]

    # A budget is spent in row order, which segments running together could not follow.
    width = segments_side_by_side(request.block_size) if request.max_proposals is None else 1
    width = min(width, most_segments)

    def fill_next(carry: tuple[Array, Outcome]) -> tuple[Array, Outcome]:
        index, (samples, tally, _) = carry
        if width == 1:
            portion, corner, part = fill_one(index, tally)
            return index + 1, Outcome(_paste(samples, portion, corner, part.samples), part.tally)
        indices = index + jnp.arange(width, dtype=jnp.int32)
        portions, corners, parts = jax.vmap(fill_one, (0, None))(indices, Tally.of(fault=fault))
        for_each = (portions, corners, parts.samples)
        _, samples = while_loop(
            lambda inner: inner[0] < width,
            lambda inner: (inner[0] + 1, _paste(inner[1], *take(for_each, inner[0]))),
            (jnp.int32(0), samples),
        )
        return index + width, Outcome(samples, tally.plus(parts.tally.total()))

    return while_loop(
        lambda carry: (carry[0] < most_segments) & ~carry[1].tally.fault.found,
        fill_next,
        (jnp.int32(0), Outcome(blank(fault.point, rows), Tally.of(fault=fault))),
    )[1]


def fill_segment(
    propose: Propose,
    learned: Any,
    request: Request,
    source: Source,
    portion: Portion,
    buffer_rows: int,
    tally: Tally,
    patience: int = PATIENCE,
    begin_at: Place | None = None,
    most_blocks: Array | None = None,
) -> tuple[Outcome, Any, Place]:
    """Run blocks until the portion is filled or `most_blocks` have run, adding to `tally`.

    Also returns what was learned, and the place from which to go on.
    """
    start = begin_at or Place(jnp.uint32(0), jnp.int32(0), jnp.int32(0))
    lanes = jnp.arange(request.block_size, dtype=jnp.int32)
    goal = portion.skip + portion.rows

    def step(state: _Filling, buffer: PyTree) -> tuple[_Filling, PyTree]:
        block, learned = propose(Words(source, lanes, state.place.block), state.learned)
        length = jnp.int32(len(lanes)) if block.length is None else block.length
        first, last = portion.skip - state.place.seen, goal - state.place.seen
        ranks = Ranks.of(block.accepted)
        # Proposals count from just after the last skipped draw up to the last one needed.
        edges = jnp.stack([first, last])
        edges = jnp.where(edges > 0, ranks.positions(edges - 1) + 1, 0)
        begin = jnp.where(first > ranks.total, length, edges[0])
        end = jnp.where(last > ranks.total, length, edges[1])
        last = jnp.minimum(last, ranks.total)
        if request.max_proposals is not None:
            end = begin + jnp.minimum(
                end - begin, state.tally.proposed.room_below(request.max_proposals)
            )
            last = jnp.sum(block.accepted & (lanes < end), dtype=jnp.int32)
        shift = portion.offset - first
        first = jnp.clip(first, 0, last)
        buffer = _compact(buffer, block, ranks, first, jnp.where(state.active, last, 0), shift)

        evaluations = end - begin
        if block.evaluated is not None:
            evaluations = jnp.sum(block.evaluated & (lanes >= begin) & (lanes < end))
        counts = Tally.of(last - first, end - begin, evaluations, fault=block.fault)
        tally = state.tally.plus(counts)
        seen = state.place.seen + last
        rejections = jnp.where(ranks.total > 0, 0, state.place.rejections + length)
        if request.max_proposals is None:
            spent = rejections >= patience
        else:
            spent = tally.proposed.room_below(request.max_proposals) == 0
            spent |= (seen < portion.skip) & (rejections >= patience)
        exhausted = Fault.when(spent & (seen < goal), Cause.OUT_OF_PROPOSALS, tally.fault.point)
        tally = tally._replace(fault=tally.fault.otherwise(exhausted))
        active = (seen < goal) & ~tally.fault.found
        place = Place(state.place.block + 1, seen, rejections)
        if most_blocks is not None:
            active &= place.block - start.block < most_blocks
        return _Filling(active, place, tally, learned), buffer

    state = _Filling((portion.rows > 0) & ~tally.fault.found, start, tally, learned)
    buffer = blank(tally.fault.point, buffer_rows + 1)
    state, buffer = lane_loop(step, state, buffer, stragglers=True)
    samples = jax.tree.map(lambda leaf: leaf[:-1], buffer)
    return Outcome(samples, state.tally), state.learned, state.place


def _locate(start: Count | None, size: int) -> tuple[Array, Array]:
    """The segment that holds row `start`, and the row's place in it."""
    if start is None:
        return jnp.uint32(0), jnp.uint32(0)
    bits = size.bit_length() - 1
    return (start.high << (32 - bits)) | (start.low >> bits), start.low & (size - 1)


def _compact(
    buffer: PyTree, block: Block, ranks: Ranks, first: Array, last: Array, shift: Array
) -> PyTree:
    """Write the accepted points of ranks `first` to `last` at rows `rank + shift`.

    The rest go to the buffer's last row, a spare: that is twice as fast as a branch to skip them.
    """
    size, spare = len(block.accepted), len(jax.tree.leaves(buffer)[0]) - 1

    def write(points: PyTree, rank: Array, keep: Any) -> PyTree:
        keep = keep & (rank >= first) & (rank < last)
        return put(buffer, jnp.where(keep, rank + shift, spare), points)

    def scatter_all() -> PyTree:
        return write(block.points, ranks.before_each(size), block.accepted)

    def gather_few() -> PyTree:
        rank = first + jnp.arange(few, dtype=jnp.int32)
        return write(take(block.points, jnp.minimum(ranks.positions(rank), size - 1)), rank, True)

    few = min(-(-size // _SPARSE_SHARE), spare)
    if few == spare:
        return gather_few()
    if size < 4096:
        return scatter_all()
    return cond(in_every_lane(last - first <= few), gather_few, scatter_all)


def _paste(samples: PyTree, portion: Portion, corner: Array, buffer: PyTree) -> PyTree:
    row = jnp.arange(len(jax.tree.leaves(buffer)[0]), dtype=jnp.int32) - portion.offset
    own = (row >= 0) & (row < portion.rows)
    return _overwrite(samples, corner, choose(own, buffer, _window(samples, corner, len(row))))


def _window(tree: PyTree, corner: Array, width: int) -> PyTree:
    return jax.tree.map(
        lambda leaf: leaf if len(leaf) == width else lax.dynamic_slice_in_dim(leaf, corner, width),
        tree,
    )


def _overwrite(tree: PyTree, corner: Array, window: PyTree) -> PyTree:
    def overwrite(leaf: Array, new: Array) -> Array:
        return (
            new if len(new) == len(leaf) else lax.dynamic_update_slice_in_dim(leaf, new, corner, 0)
        )

    return jax.tree.map(overwrite, tree, window)
