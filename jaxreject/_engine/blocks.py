"""The block loop: test a block of proposals, write the accepted ones in order, and repeat.

The number of proposals that n draws need is not known in advance, but XLA needs fixed shapes. So
proposals are made in blocks of a fixed size, and each accepted one goes to the row given by its
rank among those accepted so far. The order of acceptance says nothing about the points, so the rows
are independent draws.

The output is divided into segments of a fixed number of rows. Segment s is filled from its own fork
of the key, so a device or a stream can make any range of rows without those of earlier segments.
This layout determines users' draws, and must not change.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreject._engine.counts import Count
from jaxreject._engine.outcome import Outcome, Request, Tally
from jaxreject._jax.aliases import Numeric
from jaxreject._jax.arrays import (
    PyTree,
    invalid_points,
    power_of_two_above,
    put,
    take,
    tree_where,
)
from jaxreject._jax.random import HashKey, RandomWords
from jaxreject._jax.xla.device import on_accelerator
from jaxreject._jax.xla.layout import by_column, by_row
from jaxreject._jax.xla.loops import cond, in_every_lane, lane_loop, while_loop
from jaxreject._jax.xla.ranks import Ranks
from jaxreject._status import Cause, Fault

# Rejections in a row that end a run with no `max_proposals`: odds of e^-42 at acceptance 1e-5.
MOST_REJECTIONS = 1 << 22
_BLOCKS_PER_SEGMENT = 16
# Limits on what an accelerator is given in one step.
_MOST_PROPOSALS = 1 << 21
_MOST_NUMBERS = 1 << 23  # in all the proposals together
_MOST_SEGMENTS = 1024
_SPARSE_SHARE = 16  # below 1 accepted in this many, finding them beats scattering everything


class Block(NamedTuple):
    """A block of proposals, already tested."""

    points: PyTree  # (block size, *point)
    accepted: Array  # (block size,)
    evaluated: Array | None  # (block size,): whether it cost an evaluation; None if all did
    length: Array | None  # (): only this many of the first proposals count; None if all do
    fault: Fault


# The pytree that an adaptive envelope carries from block to block. It is None for other envelopes.
Learned: TypeAlias = Any
# Makes and tests a block.
Propose = Callable[[RandomWords, Learned], tuple[Block, Learned]]


class SegmentPart(NamedTuple):
    """The consecutive draws that are wanted from one segment."""

    skip: Array  # (): the segment's draws that come before them
    rows: Array  # (): how many are wanted
    offset: Array  # (): the row of the buffer to which the first is written


class SegmentCursor(NamedTuple):
    """How far the filling of a segment has got."""

    block: Array  # (): the number of the next block
    accepted: Array  # (): draws so far, skipped ones included
    rejections: Array  # (): proposals since the last block that had a draw


class _Filling(NamedTuple):
    """The state of the loop over one segment's blocks."""

    active: Array  # (): whether another block is needed
    cursor: SegmentCursor
    tally: Tally
    learned: Learned


class _Kept(NamedTuple):
    """The accepted points of a block that belong in the output, and where they go."""

    block: Block
    ranks: Ranks  # of the accepted points
    first: Array  # (): the first rank that is kept
    last: Array  # (): one past the last
    shift: Array  # (): added to a rank to give its row

    def rows(self, rank: Array, keep: Numeric, elsewhere: int) -> Array:
        """Return the row for each rank, or `elsewhere` for one that is not kept."""
        keep = keep & (rank >= self.first) & (rank < self.last)
        return jnp.where(keep, rank + self.shift, elsewhere)

    def row_of_each(self, elsewhere: int) -> Array:
        """Return the row for each proposal of the block."""
        accepted = self.block.accepted
        return self.rows(self.ranks.before_each(len(accepted)), accepted, elsewhere)


class _SideBySide(NamedTuple):
    """The state of several segments that are filled together."""

    segments: _Filling  # with a leading axis

    @property
    def active(self) -> Array:
        return jnp.any(self.segments.active, axis=-1)


def segment_size(block_size: int) -> int:
    """Return the rows in one segment, which is a power of two."""
    return max(_BLOCKS_PER_SEGMENT * power_of_two_above(block_size), 1 << 12)


def fill_rows(propose: Propose, request: Request, fault: Fault) -> Outcome:
    """Fill the requested rows from an envelope that does not adapt, unless `fault` is found."""
    rows, size = request.rows, segment_size(request.block_size)
    first, skip = _locate(request.start, size)
    segments = -(-rows // size) + (request.start is not None)
    window, source = min(size, rows), request.source()

    def segment(index: Array) -> tuple[HashKey, SegmentPart]:
        """Return a segment's key and its part of the output, which is empty past the last one."""
        segment_start = jnp.minimum(index, segments).astype(jnp.uint32) * size
        begin = jnp.clip(segment_start, skip, skip + rows)
        end = jnp.clip(segment_start + size, skip, skip + rows)
        fields = (v.astype(jnp.int32) for v in (begin % size, end - begin, begin - skip))
        return source.fork(first + index.astype(jnp.uint32)), SegmentPart(*fields)

    def fill_one(index: Array, tally: Tally) -> tuple[SegmentPart, Array, Outcome]:
        """Fill a segment into a buffer that stands for the output from `window_start` on."""
        source, part = segment(index)
        window_start = jnp.minimum(part.offset, rows - window)
        part = part._replace(offset=part.offset - window_start)
        outcome = fill_segment(propose, None, request, source, part, window, tally)[0]
        return part, window_start, outcome

    if segments == 1:
        return fill_one(jnp.int32(0), Tally.of(fault=fault))[2]
    # A budget is spent in row order, which segments running together could not follow.
    if on_accelerator() and request.max_proposals is None:
        return _fill_side_by_side(propose, request, fault, segment, segments)

    def fill_next(carry: tuple[Array, Outcome]) -> tuple[Array, Outcome]:
        index, (samples, tally, _) = carry
        part, window_start, made = fill_one(index, tally)
        return index + 1, Outcome(_paste(samples, part, window_start, made.samples), made.tally)

    return while_loop(
        lambda carry: (carry[0] < segments) & ~carry[1].tally.fault.found,
        fill_next,
        (jnp.int32(0), Outcome(invalid_points(fault.point, rows), Tally.of(fault=fault))),
    )[1]


def _fill_side_by_side(
    propose: Propose,
    request: Request,
    fault: Fault,
    segment: Callable[[Array], tuple[HashKey, SegmentPart]],
    segments: int,
) -> Outcome:
    """Fill groups of segments together: each step makes a block of each, and does one scatter."""
    numbers = max(sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(fault.point)), 1)
    widest = min(_MOST_PROPOSALS, _MOST_NUMBERS // numbers) // request.block_size
    groups = math.ceil(segments / min(max(widest, 1), _MOST_SEGMENTS))
    width = math.ceil(segments / groups)

    def advance(source: HashKey, part: SegmentPart, state: _Filling) -> tuple[_Filling, PyTree]:
        new, kept = _step(propose, request, source, part, state, MOST_REJECTIONS)
        return tree_where(state.active, new, state), (kept.row_of_each(-1), kept.block.points)

    def fill_group(carry: tuple[Array, Outcome]) -> tuple[Array, Outcome]:
        index, (samples, tally, _) = carry
        sources, parts = jax.vmap(segment)(index + jnp.arange(width, dtype=jnp.int32))

        def step(state: _SideBySide, samples: PyTree) -> tuple[_SideBySide, PyTree]:
            states, made = jax.vmap(advance)(sources, parts, state.segments)
            rows, points = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), made)
            return _SideBySide(states), put(samples, rows, by_column(points))

        states = jax.vmap(lambda part: _begin(part, Tally.of(fault=fault), None))(parts)
        end, samples = lane_loop(step, _SideBySide(states), samples, stragglers=False)
        return index + width, Outcome(samples, tally.plus(end.segments.tally.total()))

    def goes_on(carry: tuple[Array, Outcome]) -> Array:
        return (carry[0] < segments) & ~carry[1].tally.fault.found

    nothing = Outcome(by_column(invalid_points(fault.point, request.rows)), Tally.of(fault=fault))
    start = jnp.int32(0), nothing
    return by_row((fill_group(start) if groups == 1 else while_loop(goes_on, fill_group, start))[1])


def fill_segment(
    propose: Propose,
    learned: Learned,
    request: Request,
    source: HashKey,
    part: SegmentPart,
    buffer_rows: int,
    tally: Tally,
    most_rejections: int = MOST_REJECTIONS,
    resume: tuple[SegmentCursor, Array] | None = None,
) -> tuple[Outcome, Learned, SegmentCursor]:
    """Run blocks until `part` is filled, adding to `tally`.

    `resume` gives a cursor to start from, and the most blocks to run before returning. Beside the
    outcome, this returns what the envelope learned and the cursor from which to go on.
    """
    cursor, most_blocks = resume or (None, None)
    start = _begin(part, tally, learned, cursor)

    def step(state: _Filling, buffer: PyTree) -> tuple[_Filling, PyTree]:
        state, kept = _step(propose, request, source, part, state, most_rejections)
        if most_blocks is not None:
            may_go_on = state.cursor.block - start.cursor.block < most_blocks
            state = state._replace(active=state.active & may_go_on)
        return state, _compact(buffer, kept)

    buffer = by_column(invalid_points(tally.fault.point, buffer_rows + 1))
    state, buffer = lane_loop(step, start, buffer, stragglers=True)
    samples = by_row(jax.tree.map(lambda leaf: leaf[:-1], buffer))
    return Outcome(samples, state.tally), state.learned, state.cursor


def _begin(
    part: SegmentPart, tally: Tally, learned: Learned, cursor: SegmentCursor | None = None
) -> _Filling:
    cursor = cursor or SegmentCursor(jnp.uint32(0), jnp.int32(0), jnp.int32(0))
    return _Filling((part.rows > 0) & ~tally.fault.found, cursor, tally, learned)


def _step(
    propose: Propose,
    request: Request,
    source: HashKey,
    part: SegmentPart,
    state: _Filling,
    most_rejections: int,
) -> tuple[_Filling, _Kept]:
    """Make and count a segment's next block. Nothing is kept if the state is not active."""
    proposals, goal = jnp.arange(request.block_size, dtype=jnp.int32), part.skip + part.rows
    block, learned = propose(RandomWords(source, proposals, state.cursor.block), state.learned)
    length = jnp.int32(len(proposals)) if block.length is None else block.length
    first, last = part.skip - state.cursor.accepted, goal - state.cursor.accepted
    ranks = Ranks.of(block.accepted)
    # Only the proposals after the last skipped draw, up to the last draw needed, are counted.
    edges = jnp.stack([first, last])
    edges = jnp.where(edges > 0, ranks.positions(edges - 1) + 1, 0)
    begin = jnp.where(first > ranks.total, length, edges[0])
    end = jnp.where(last > ranks.total, length, edges[1])
    last = jnp.minimum(last, ranks.total)
    if request.max_proposals is not None:
        room = state.tally.proposed.room_below(request.max_proposals)
        end = begin + jnp.minimum(end - begin, room)
        last = jnp.sum(block.accepted & (proposals < end), dtype=jnp.int32)
    shift = part.offset - first
    first = jnp.clip(first, 0, last)
    kept = _Kept(block, ranks, first, jnp.where(state.active, last, 0), shift)

    evaluations = end - begin
    if block.evaluated is not None:
        evaluations = jnp.sum(block.evaluated & (proposals >= begin) & (proposals < end))
    tally = state.tally.plus(Tally.of(last - first, end - begin, evaluations, fault=block.fault))
    accepted = state.cursor.accepted + last
    rejections = jnp.where(ranks.total > 0, 0, state.cursor.rejections + length)
    if request.max_proposals is None:
        spent = rejections >= most_rejections
    else:
        spent = tally.proposed.room_below(request.max_proposals) == 0
        spent |= (accepted < part.skip) & (rejections >= most_rejections)
    exhausted = Fault.when(spent & (accepted < goal), Cause.OUT_OF_PROPOSALS, tally.fault.point)
    tally = tally._replace(fault=tally.fault.otherwise(exhausted))
    cursor = SegmentCursor(state.cursor.block + 1, accepted, rejections)
    return _Filling((accepted < goal) & ~tally.fault.found, cursor, tally, learned), kept


def _locate(start: Count | None, size: int) -> tuple[Array, Array]:
    """Return the segment that holds row `start`, and the row's offset in it."""
    if start is None:
        return jnp.uint32(0), jnp.uint32(0)
    bits = size.bit_length() - 1
    return (start.high << (32 - bits)) | (start.low >> bits), start.low & (size - 1)


def _compact(buffer: PyTree, kept: _Kept) -> PyTree:
    """Write the kept points into the buffer.

    The rest go to its last row, which is a spare: that is twice as fast as a branch to skip them.
    """
    size, spare = len(kept.block.accepted), len(jax.tree.leaves(buffer)[0]) - 1
    points = by_column(kept.block.points)

    def scatter_all() -> PyTree:
        return put(buffer, kept.row_of_each(spare), points)

    def gather_few() -> PyTree:
        rank = kept.first + jnp.arange(few, dtype=jnp.int32)
        found = take(points, jnp.minimum(kept.ranks.positions(rank), size - 1))
        return put(buffer, kept.rows(rank, True, spare), found)

    few = min(-(-size // _SPARSE_SHARE), spare)
    if few == spare:
        return gather_few()
    if size < 4096 or on_accelerator():  # where a branch would copy the buffer
        return scatter_all()
    return cond(in_every_lane(kept.last - kept.first <= few), gather_few, scatter_all)


def _paste(samples: PyTree, part: SegmentPart, window_start: Array, buffer: PyTree) -> PyTree:
    """Copy a segment's own rows from its buffer, which stands for the rows from `window_start`."""
    row = jnp.arange(len(jax.tree.leaves(buffer)[0]), dtype=jnp.int32) - part.offset
    is_own = (row >= 0) & (row < part.rows)

    def paste(whole: Array, new: Array) -> Array:
        if len(whole) == len(new):
            return tree_where(is_own, new, whole)
        old = lax.dynamic_slice_in_dim(whole, window_start, len(new))
        return lax.dynamic_update_slice_in_dim(whole, tree_where(is_own, new, old), window_start, 0)

    return jax.tree.map(paste, samples, buffer)
