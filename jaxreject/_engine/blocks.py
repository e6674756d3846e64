"""The block loop: judge a block of proposals, compact the accepted ones, repeat.

Output is cut into segments. Segment s is filled from its own fork of the key, block by block and in
order, so segments are independent units for devices and streams. This layout fixes users' draws.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreject._engine.counts import Count
from jaxreject._engine.outcome import Outcome, Request, Tally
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
# What an accelerator is given in one step, at most: proposals, the numbers in them, and segments.
_MOST_PROPOSALS, _MOST_NUMBERS, _MOST_SEGMENTS = 1 << 21, 1 << 23, 1024
_SPARSE_SHARE = 16  # below 1 accepted in this many, finding them beats scattering everything


class Block(NamedTuple):
    points: PyTree
    accepted: Array
    evaluated: Array | None  # None: every proposal cost an evaluation
    length: Array | None  # None: all of it counts; otherwise only this prefix
    fault: Fault


# Makes and judges a block. The second value is whatever the envelope learns as it goes.
Propose = Callable[[RandomWords, Any], tuple[Block, Any]]


class SegmentPart(NamedTuple):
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


class _Kept(NamedTuple):
    """The accepted points of ranks `first` to `last` in a block, bound for rows `rank + shift`."""

    block: Block
    ranks: Ranks
    first: Array
    last: Array
    shift: Array

    def rows(self, rank: Array, keep: Any, elsewhere: int) -> Array:
        keep = keep & (rank >= self.first) & (rank < self.last)
        return jnp.where(keep, rank + self.shift, elsewhere)

    def row_of_each(self, elsewhere: int) -> Array:
        accepted = self.block.accepted
        return self.rows(self.ranks.before_each(len(accepted)), accepted, elsewhere)


class _SideBySide(NamedTuple):
    segments: _Filling  # with a leading axis

    @property
    def active(self) -> Array:
        return jnp.any(self.segments.active, axis=-1)


def segment_size(block_size: int) -> int:
    return max(_BLOCKS_PER_SEGMENT * power_of_two_above(block_size), 1 << 12)


def fill_rows(propose: Propose, request: Request, fault: Fault) -> Outcome:
    """Fill the requested rows from an envelope that does not adapt, unless `fault` is found."""
    rows, size = request.rows, segment_size(request.block_size)
    first, skip = _locate(request.start, size)
    segments = -(-rows // size) + (request.start is not None)
    window, source = min(size, rows), request.source()

    def segment(index: Array) -> tuple[HashKey, SegmentPart]:
        """Its offset is a row of the whole output. One beyond the last segment has no rows."""
        segment_start = jnp.minimum(index, segments).astype(jnp.uint32) * size
        begin = jnp.clip(segment_start, skip, skip + rows)
        end = jnp.clip(segment_start + size, skip, skip + rows)
        portion = SegmentPart(
            *(v.astype(jnp.int32) for v in (begin % size, end - begin, begin - skip))
        )
        return source.fork(first + index.astype(jnp.uint32)), portion

    def fill_one(index: Array, tally: Tally) -> tuple[SegmentPart, Array, Outcome]:
        source, portion = segment(index)
        corner = jnp.minimum(portion.offset, rows - window)
        portion = portion._replace(offset=portion.offset - corner)
        part = fill_segment(propose, None, request, source, portion, window, tally)[0]
        return portion, corner, part

    if segments == 1:
        return fill_one(jnp.int32(0), Tally.of(fault=fault))[2]
    # A budget is spent in row order, which segments running together could not follow.
    if on_accelerator() and request.max_proposals is None:
        return _fill_side_by_side(propose, request, fault, segment, segments)

    def fill_next(carry: tuple[Array, Outcome]) -> tuple[Array, Outcome]:
        index, (samples, tally, _) = carry
        portion, corner, part = fill_one(index, tally)
        return index + 1, Outcome(_paste(samples, portion, corner, part.samples), part.tally)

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
    """Each step runs a block of many segments, and one scatter writes them into the output."""
    numbers = max(sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(fault.point)), 1)
    widest = min(_MOST_PROPOSALS, _MOST_NUMBERS // numbers) // request.block_size
    groups = math.ceil(segments / min(max(widest, 1), _MOST_SEGMENTS))
    width = math.ceil(segments / groups)

    def advance(source: HashKey, portion: SegmentPart, state: _Filling) -> Any:
        new, kept = _step(propose, request, source, portion, state, MOST_REJECTIONS)
        return tree_where(state.active, new, state), (kept.row_of_each(-1), kept.block.points)

    def fill_group(carry: tuple[Array, Outcome]) -> tuple[Array, Outcome]:
        index, (samples, tally, _) = carry
        sources, portions = jax.vmap(segment)(index + jnp.arange(width, dtype=jnp.int32))

        def step(state: _SideBySide, samples: PyTree) -> tuple[_SideBySide, PyTree]:
            states, made = jax.vmap(advance)(sources, portions, state.segments)
            rows, points = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), made)
            return _SideBySide(states), put(samples, rows, by_column(points))

        states = jax.vmap(lambda portion: _begin(portion, Tally.of(fault=fault), None))(portions)
        end, samples = lane_loop(step, _SideBySide(states), samples, stragglers=False)
        return index + width, Outcome(samples, tally.plus(end.segments.tally.total()))

    def goes_on(carry: tuple[Array, Outcome]) -> Array:
        return (carry[0] < segments) & ~carry[1].tally.fault.found

    nothing = Outcome(by_column(invalid_points(fault.point, request.rows)), Tally.of(fault=fault))
    start = jnp.int32(0), nothing
    return by_row((fill_group(start) if groups == 1 else while_loop(goes_on, fill_group, start))[1])


def fill_segment(
    propose: Propose,
    learned: Any,
    request: Request,
    source: HashKey,
    portion: SegmentPart,
    buffer_rows: int,
    tally: Tally,
    patience: int = MOST_REJECTIONS,
    begin_at: Place | None = None,
    most_blocks: Array | None = None,
) -> tuple[Outcome, Any, Place]:
    """Run blocks until the portion is filled or `most_blocks` have run, adding to `tally`.

    Also returns what was learned, and the place from which to go on.
    """
    start = _begin(portion, tally, learned, begin_at)

    def step(state: _Filling, buffer: PyTree) -> tuple[_Filling, PyTree]:
        state, kept = _step(propose, request, source, portion, state, patience)
        if most_blocks is not None:
            may_go_on = state.place.block - start.place.block < most_blocks
            state = state._replace(active=state.active & may_go_on)
        return state, _compact(buffer, kept)

    buffer = by_column(invalid_points(tally.fault.point, buffer_rows + 1))
    state, buffer = lane_loop(step, start, buffer, stragglers=True)
    samples = by_row(jax.tree.map(lambda leaf: leaf[:-1], buffer))
    return Outcome(samples, state.tally), state.learned, state.place


def _begin(
    portion: SegmentPart, tally: Tally, learned: Any, place: Place | None = None
) -> _Filling:
    place = place or Place(jnp.uint32(0), jnp.int32(0), jnp.int32(0))
    return _Filling((portion.rows > 0) & ~tally.fault.found, place, tally, learned)


def _step(
    propose: Propose,
    request: Request,
    source: HashKey,
    portion: SegmentPart,
    state: _Filling,
    patience: int,
) -> tuple[_Filling, _Kept]:
    """Make and count a segment's next block. Nothing is kept if the state is not active."""
    lanes, goal = jnp.arange(request.block_size, dtype=jnp.int32), portion.skip + portion.rows
    block, learned = propose(RandomWords(source, lanes, state.place.block), state.learned)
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
        room = state.tally.proposed.room_below(request.max_proposals)
        end = begin + jnp.minimum(end - begin, room)
        last = jnp.sum(block.accepted & (lanes < end), dtype=jnp.int32)
    shift = portion.offset - first
    first = jnp.clip(first, 0, last)
    kept = _Kept(block, ranks, first, jnp.where(state.active, last, 0), shift)

    evaluations = end - begin
    if block.evaluated is not None:
        evaluations = jnp.sum(block.evaluated & (lanes >= begin) & (lanes < end))
    tally = state.tally.plus(Tally.of(last - first, end - begin, evaluations, fault=block.fault))
    seen = state.place.seen + last
    rejections = jnp.where(ranks.total > 0, 0, state.place.rejections + length)
    if request.max_proposals is None:
        spent = rejections >= patience
    else:
        spent = tally.proposed.room_below(request.max_proposals) == 0
        spent |= (seen < portion.skip) & (rejections >= patience)
    exhausted = Fault.when(spent & (seen < goal), Cause.OUT_OF_PROPOSALS, tally.fault.point)
    tally = tally._replace(fault=tally.fault.otherwise(exhausted))
    place = Place(state.place.block + 1, seen, rejections)
    return _Filling((seen < goal) & ~tally.fault.found, place, tally, learned), kept


def _locate(start: Count | None, size: int) -> tuple[Array, Array]:
    """The segment that holds row `start`, and the row's place in it."""
    if start is None:
        return jnp.uint32(0), jnp.uint32(0)
    bits = size.bit_length() - 1
    return (start.high << (32 - bits)) | (start.low >> bits), start.low & (size - 1)


def _compact(buffer: PyTree, kept: _Kept) -> PyTree:
    """Write the kept points.

    The rest go to the buffer's last row, a spare: that is twice as fast as a branch to skip them.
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


def _paste(samples: PyTree, portion: SegmentPart, corner: Array, buffer: PyTree) -> PyTree:
    row = jnp.arange(len(jax.tree.leaves(buffer)[0]), dtype=jnp.int32) - portion.offset
    own = (row >= 0) & (row < portion.rows)
    return _overwrite(samples, corner, tree_where(own, buffer, _window(samples, corner, len(row))))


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
