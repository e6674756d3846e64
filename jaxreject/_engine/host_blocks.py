"""Run the block loop in slices, so that an eager call answers Ctrl-C and any n shares a program.

A *slice* is some consecutive blocks of one segment. Its size and its starting point are arguments
of the program, and the host carries the cursor from one slice to the next. The blocks and their
random words are those of `blocks.py`, so the draws are the same.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._engine.blocks import (
    MOST_REJECTIONS,
    Learned,
    Propose,
    SegmentCursor,
    SegmentPart,
    fill_segment,
    segment_size,
)
from jaxreject._engine.counts import Count
from jaxreject._engine.host import HostOutput, Pace
from jaxreject._engine.outcome import Outcome, Request, Tally
from jaxreject._engine.progress import Bar
from jaxreject._jax.arrays import PyTree
from jaxreject._status import Fault

_FIRST_OPERATIONS = 1 << 26  # in the first slice, before any has been timed
_SEGMENT_START = (0, 0, 0)  # the fields of a `SegmentCursor` before the first block


class Slice(NamedTuple):
    """What one slice made."""

    samples: PyTree  # (buffer rows, *point)
    figures: Array  # (10,): any fault's cause, three counts of two words, and the cursor reached
    point: PyTree  # of the fault
    amount: Array  # (), of the fault

    @staticmethod
    def of(outcome: Outcome, cursor: SegmentCursor) -> "Slice":
        *counts, fault = outcome.tally
        figures = [x.astype(jnp.uint32) for x in jax.tree.leaves((fault.cause, counts, cursor))]
        return Slice(outcome.samples, jnp.stack(figures), fault.point, fault.amount)


def slice_limits(
    rows: int,
    segment: int = 0,
    skip: int = 0,
    cursor: tuple[int, ...] = _SEGMENT_START,
    most_blocks: int = 2**30,
) -> np.ndarray:
    """Pack where a slice begins and ends into one array, since each argument takes time to pass."""
    return np.array([rows, segment, skip, *cursor, most_blocks], np.uint32)


def run_slice(
    propose: Propose,
    learned: Learned,
    request: Request,
    limits: Array,
    tally: Tally,
    most_rejections: int = MOST_REJECTIONS,
) -> tuple[Outcome, Learned, SegmentCursor]:
    """Run `fill_segment` within `slice_limits`, into a buffer of `request.rows` rows."""
    _, segment, _, block, _, _, most_blocks = limits
    rows, _, skip, _, accepted, rejections, _ = limits.astype(jnp.int32)
    source, part = request.source().fork(segment), SegmentPart(skip, rows, jnp.int32(0))
    resume = SegmentCursor(block, accepted, rejections), most_blocks
    return fill_segment(
        propose, learned, request, source, part, request.rows, tally, most_rejections, resume
    )


def fill_in_slices(
    run: Callable[[Request, np.ndarray], Slice],
    request: Request,
    filled: HostOutput,
    bar: Bar,
    buffer_rows: int,
    cost: int,
) -> HostOutput:
    """Call `run` until the rows are filled. `cost` is a guess at the operations in one proposal."""
    size, budget = segment_size(request.block_size), request.max_proposals
    pace, cursor = Pace(_FIRST_OPERATIONS // (cost * request.block_size)), _SEGMENT_START
    while (done := filled.accepted) < request.rows and filled.fault is None:
        segment, skip = divmod(request.first_row + done, size)
        rows = min(size - skip, request.rows - done)
        left = budget and Count.of(int(budget) - filled.proposed)
        part = dataclasses.replace(request, rows=buffer_rows, start=None, max_proposals=left)
        limits = slice_limits(rows, segment, skip, cursor, pace.steps)
        reached = add_slice(filled, run(part, limits))
        pace.adjust(reached[0] - cursor[0])
        cursor = reached if filled.accepted - done < rows else _SEGMENT_START
        bar.update(filled.accepted - done)
    return filled


def add_slice(filled: HostOutput, made: Slice) -> tuple[int, int, int]:
    """Add a slice's rows, counts and fault. Returns the cursor that it reached."""
    cause, *words, block, accepted, rejections = np.asarray(made.figures).tolist()
    row = filled.accepted
    filled.count(*map(int, map(Count, words[::2], words[1::2])))
    for output, leaf in zip(*map(jax.tree.leaves, (filled.samples, made.samples)), strict=True):
        output[row : filled.accepted] = np.asarray(leaf)[: filled.accepted - row]
    if cause:
        filled.fault = Fault(np.int32(cause), made.point, made.amount)  # type: ignore[arg-type]
    return block, accepted, rejections
