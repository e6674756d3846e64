"""The block loop in slices, between which the host keeps its place."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._engine.blocks import PATIENCE, Place, Portion, Propose, fill_segment, segment_size
from jaxreject._engine.counts import Count
from jaxreject._engine.host import Filled, Job, Pace, empty_rows
from jaxreject._engine.outcome import Outcome, Request, Tally
from jaxreject._jax.arrays import PyTree
from jaxreject._jax.compiling import QUICK_CODE, jit_with
from jaxreject._jax.words import Source
from jaxreject._status import Fault

_FIRST_OPERATIONS = 1 << 26


class Order(NamedTuple):
    """One slice of work. It travels as one array, since each argument of a call takes time."""

    segment: Any = 0
    skip: Any = 0
    rows: Any = 0
    block: Any = 0
    seen: Any = 0
    rejections: Any = 0
    most_blocks: Any = 2**30
    restarts: Any = 0
    budget_high: Any = 0
    budget_low: Any = 0


class Slice(NamedTuple):
    samples: PyTree
    figures: Array  # the cause of any fault, three counts of two words, and the place reached
    point: PyTree
    amount: Array

    @staticmethod
    def of(outcome: Outcome, place: Place) -> "Slice":
        *counts, fault = outcome.tally
        figures = [x.astype(jnp.uint32) for x in jax.tree.leaves((fault.cause, counts, place))]
        return Slice(outcome.samples, jnp.stack(figures), fault.point, fault.amount)


def run_order(
    propose: Propose,
    learned: Any,
    source: Source,
    words: Array,
    tally: Tally,
    *,
    block_size: int,
    buffer_rows: int,
    has_budget: bool,
    patience: int = PATIENCE,
) -> tuple[Outcome, Any, Place]:
    """`fill_segment`, for the `Order` in `words`."""
    order, signed = Order(*words), Order(*words.astype(jnp.int32))
    budget = Count(order.budget_high, order.budget_low) if has_budget else None
    request = Request(source, None, budget, jnp.array(False), buffer_rows, block_size)
    return fill_segment(
        propose,
        learned,
        request,
        source.fork(order.segment),
        Portion(signed.skip, signed.rows, jnp.int32(0)),
        buffer_rows,
        tally,
        patience,
        Place(order.block, signed.seen, signed.rejections),
        order.most_blocks,
    )


def buffer_rows_for(job: Job) -> int:
    """Enough for one segment's share, in one of two sizes for each block size."""
    size = segment_size(job.block_size)
    return job.block_size if job.rows <= job.block_size < 1 << 12 else size


def first_order(job: Job, cost: int) -> Order:
    """For a job that fits in one segment."""
    return Order(rows=job.rows, most_blocks=_first_blocks(job, cost))


def _first_blocks(job: Job, cost: int) -> int:
    """`cost` is a first guess at the operations in one proposal."""
    return max(_FIRST_OPERATIONS // (cost * job.block_size), 1)


def whole_slice(made: Slice, rows: int, log_mass: Any, bounds: Any = None) -> Filled | None:
    """None unless this one slice holds all the rows."""
    samples = _cutter(rows)(made.samples)  # set going while the slice is still being made
    cause, accepted, proposed, evaluations, _ = _read(made)
    if cause or accepted < rows:
        return None
    return Filled(samples, log_mass, accepted, proposed, evaluations, log_mass_bounds=bounds)


@functools.lru_cache(256)
def _cutter(rows: int) -> Callable[[PyTree], PyTree]:
    return jit_with(QUICK_CODE, lambda samples: jax.tree.map(lambda leaf: leaf[:rows], samples))


def fill_in_slices(
    run: Callable[[np.ndarray], Slice], job: Job, point: PyTree, log_mass: Any, cost: int
) -> Filled:
    filled = Filled(jax.tree.map(lambda leaf: empty_rows(leaf, job.rows), point), log_mass)
    size = segment_size(job.block_size)
    pace, place = Pace(_first_blocks(job, cost)), (0, 0, 0)
    while filled.accepted < job.rows and filled.fault is None:
        segment, skip = divmod(job.start + filled.accepted, size)
        rows = min(size - skip, job.rows - filled.accepted)
        budget = divmod(0 if job.budget is None else job.budget - filled.proposed, 1 << 32)
        order = Order(segment, skip, rows, *place, pace.steps, job.restarts, *budget)
        made, row = run(np.array(order, np.uint32)), filled.accepted
        reached = add_slice(filled, made)
        pace.adjust(reached[0] - place[0])
        place = reached if filled.accepted - row < rows else (0, 0, 0)
        job.bar.update(filled.accepted - row)
    return filled


def add_slice(filled: Filled, made: Slice) -> tuple[int, int, int]:
    """Add its rows, counts and fault. Returns the place that it reached."""
    (cause, *counts, place), row = _read(made), filled.accepted
    filled.count(*counts)
    for output, leaf in zip(*map(jax.tree.leaves, (filled.samples, made.samples)), strict=True):
        output[row : filled.accepted] = np.asarray(leaf)[: filled.accepted - row]
    if cause:
        filled.fault = Fault(np.int32(cause), made.point, made.amount)  # type: ignore[arg-type]
    return place


def _read(made: Slice) -> tuple[Any, ...]:
    """The cause of any fault, the three counts, and the place reached."""
    cause, *words, block, seen, rejections = np.asarray(made.figures).tolist()
    counts = [(high << 32) + low for high, low in zip(words[::2], words[1::2], strict=True)]
    return cause, *counts, (block, seen, rejections)
