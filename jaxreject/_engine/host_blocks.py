"""Run the block loop in slices, so that an eager call answers Ctrl-C and any n shares a program.

A *slice* is some consecutive blocks of one segment. Its size and its starting place are arguments
of the program, and the host carries the place from one slice to the next. The blocks and their
random words are those of `blocks.py`, so the draws are the same.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._engine.blocks import (
    MOST_REJECTIONS,
    Place,
    Propose,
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
_SEGMENT_START = (0, 0, 0)


class Slice(NamedTuple):
    """What one slice made."""

    samples: PyTree  # (buffer rows, *point)
    figures: Array  # (10,): any fault's cause, three counts of two words, and the place reached
    point: PyTree  # of the fault
    amount: Array  # (), of the fault

    @staticmethod
    def of(outcome: Outcome, place: Place) -> "Slice":
        *counts, fault = outcome.tally
        figures = [x.astype(jnp.uint32) for x in jax.tree.leaves((fault.cause, counts, place))]
        return Slice(outcome.samples, jnp.stack(figures), fault.point, fault.amount)


def slice_limits(
    rows: int,
    segment: int = 0,
    skip: int = 0,
    place: tuple[int, ...] = _SEGMENT_START,
    most_blocks: int = 2**30,
) -> np.ndarray:
    """Where a slice begins and ends. It is one array, since each argument of a call takes time."""
    return np.array([rows, segment, skip, *place, most_blocks], np.uint32)


def run_slice(
    propose: Propose,
    learned: Any,
    request: Request,
    limits: Array,
    tally: Tally,
    patience: int = MOST_REJECTIONS,
) -> tuple[Outcome, Any, Place]:
    """`fill_segment` within `slice_limits`, into a buffer of `request.rows` rows."""
    _, segment, _, block, _, _, most_blocks = limits
    rows, _, skip, _, seen, rejections, _ = limits.astype(jnp.int32)
    source, portion = request.source().fork(segment), SegmentPart(skip, rows, jnp.int32(0))
    place = Place(block, seen, rejections)
    return fill_segment(
        propose,
        learned,
        request,
        source,
        portion,
        request.rows,
        tally,
        patience,
        place,
        most_blocks,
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
    pace, place = Pace(_FIRST_OPERATIONS // (cost * request.block_size)), _SEGMENT_START
    while (done := filled.accepted) < request.rows and filled.fault is None:
        segment, skip = divmod(request.first_row + done, size)
        rows = min(size - skip, request.rows - done)
        left = budget and Count.of(int(budget) - filled.proposed)
        part = dataclasses.replace(request, rows=buffer_rows, start=None, max_proposals=left)
        reached = add_slice(filled, run(part, slice_limits(rows, segment, skip, place, pace.steps)))
        pace.adjust(reached[0] - place[0])
        place = reached if filled.accepted - done < rows else _SEGMENT_START
        bar.update(filled.accepted - done)
    return filled


def add_slice(filled: HostOutput, made: Slice) -> tuple[int, int, int]:
    """Add a slice's rows, counts and fault. Returns the place that it reached."""
    cause, *words, block, seen, rejections = np.asarray(made.figures).tolist()
    row = filled.accepted
    filled.count(*map(int, map(Count, words[::2], words[1::2])))
    for output, leaf in zip(*map(jax.tree.leaves, (filled.samples, made.samples)), strict=True):
        output[row : filled.accepted] = np.asarray(leaf)[: filled.accepted - row]
    if cause:
        filled.fault = Fault(np.int32(cause), made.point, made.amount)  # type: ignore[arg-type]
    return block, seen, rejections
