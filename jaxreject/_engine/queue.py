"""The row queue: retry only the rows that a first, dense round left open.

Attempt a of row i is a fixed function of the key, i and a, and a row takes its first attempt that
is accepted. So the draws do not depend on the pool's size or on the other rows.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._engine.counts import Count
from jaxreject._engine.outcome import Tally
from jaxreject._jax.arrays import PyTree, put, take, tree_where
from jaxreject._jax.xla.fences import materialize
from jaxreject._jax.xla.folds import first, fold, total
from jaxreject._jax.xla.layout import by_column, by_row
from jaxreject._jax.xla.loops import lane_loop
from jaxreject._jax.xla.ranks import Ranks
from jaxreject._status import Cause, Fault

_NEVER = np.int32(2**31 - 1)


class Attempts(NamedTuple):
    """One proposal per entry. `fault.point` holds every point, faulty or not."""

    fault: Fault
    accepted: Array
    evaluated: Array


class QueueOutput(NamedTuple):
    """The output, and optional records with one entry per row."""

    samples: PyTree
    causes: Array | None = None  # if kept, a row fails alone; if not, a fault ends the run
    attempts: Array | None = None


class Schedule(NamedTuple):
    pool: int  # rows served at once, a power of two
    depth: int  # attempts made per slot and step, which spreads the cost of the bookkeeping
    first_attempt: int
    attempt_limit: Any
    max_proposals: Count | None = None  # no new row is begun once the queue has spent this
    most_steps: Any = None  # after which it pauses
    passes_on: bool = False  # a row that runs out of attempts is then no fault in the tally


class _Pool(NamedTuple):
    """The first `size` slots hold rows, in row order."""

    size: Array
    rows: Array
    tried: Array


class _Round(NamedTuple):
    """What one step came to, per slot."""

    used: Array
    evaluations: Array
    finished: Array
    ending: Fault  # of a finished row: its point, and why it failed if it did


class QueueState(NamedTuple):
    """The queue's state. If it `is_paused`, `settle` can go on from it."""

    active: Array
    is_paused: Array
    steps: Array
    admitted: Array  # how many of the pending rows have entered the pool
    pool: _Pool
    tally: Tally
    faulty_row: Array


def empty_queue(pool: int, tally: Tally, faulty_row: Any = _NEVER) -> QueueState:
    """`faulty_row` is where the fault in `tally` was met."""
    zero, no, slots = jnp.int32(0), jnp.array(False), jnp.zeros(pool, jnp.int32)
    return QueueState(no, no, zero, zero, _Pool(zero, slots, slots), tally, jnp.int32(faulty_row))


def settle(
    attempt: Callable[[Array, Array], Attempts],
    output: QueueOutput,
    pending: Ranks,
    start: QueueState,
    schedule: Schedule,
) -> tuple[QueueOutput, QueueState]:
    """Serve the pending rows with `attempt(rows, attempt_numbers)`.

    The fault in the final tally is that of the lowest failed row.
    """
    slots = jnp.arange(schedule.pool, dtype=jnp.int32)
    budget = schedule.max_proposals and schedule.max_proposals.plus(start.tally.proposed)

    def waiting(admitted: Array, tally: Tally) -> Array:
        affordable = budget is None or tally.proposed.room_below(budget) > 0
        return jnp.where(affordable, pending.total - admitted, 0)

    def is_active(admitted: Array, pool: _Pool, tally: Tally) -> Array:
        halted = tally.fault.found & (output.causes is None)
        return (pool.size + waiting(admitted, tally) > 0) & ~halted

    def step(state: QueueState, output: QueueOutput) -> tuple[QueueState, QueueOutput]:
        kept = state.pool
        incoming = jnp.minimum(len(slots) - kept.size, waiting(state.admitted, state.tally))
        size = jnp.where(state.active, kept.size + incoming, 0)
        newcomers = jnp.where(
            slots < size, pending.positions(state.admitted + slots - kept.size), 0
        )
        rows = materialize(jnp.where(slots < kept.size, kept.rows, newcomers))
        tried = jnp.where(slots < kept.size, kept.tried, schedule.first_attempt)

        used, evaluations, finished, ending = _serve(attempt, _Pool(size, rows, tried), schedule)
        succeeded, failed = finished & ~ending.found, finished & ending.found
        if schedule.passes_on:
            failed &= ending.cause != Cause.OUT_OF_PROPOSALS.value
        output = _record(
            output, rows, finished, succeeded, ending.point, ending.cause, tried + used
        )
        *counts, slot = fold(total(succeeded), total(used), total(evaluations), first(failed))
        fault, row = take((ending, jnp.where(failed, rows, _NEVER)), slot)
        tally = state.tally.plus(Tally.of(*counts, fault=fault))
        tally = tally._replace(fault=tree_where(row < state.faulty_row, fault, state.tally.fault))

        staying = Ranks.of((slots < size) & ~finished)
        places = jnp.minimum(staying.positions(slots), len(slots) - 1)
        pool = _Pool(staying.total, *take((rows, tried + used), places))
        admitted, lowest = state.admitted + incoming, jnp.minimum(row, state.faulty_row)
        is_open, steps = is_active(admitted, pool, tally), state.steps + 1
        pauses = is_open & (schedule.most_steps is not None and steps >= schedule.most_steps)
        return QueueState(is_open & ~pauses, pauses, steps, admitted, pool, tally, lowest), output

    active = is_active(start.admitted, start.pool, start.tally)
    state = start._replace(active=active, steps=jnp.int32(0))
    state, output = lane_loop(step, state, by_column(output), stragglers=False)
    return by_row(output), state


def _serve(attempt: Callable[[Array, Array], Attempts], pool: _Pool, schedule: Schedule) -> _Round:
    """Spend every slot's attempts. A part-empty pool is tiled with its rows, on later attempts."""
    width, depth, limit = schedule.pool, schedule.depth, schedule.attempt_limit
    slots = jnp.arange(width, dtype=jnp.int32)
    tile_bits = 32 - lax.clz(jnp.maximum(pool.size, 1) - 1)
    owner = slots & ((1 << tile_bits) - 1)
    offsets = (slots >> tile_bits)[None] * depth + jnp.arange(depth, dtype=jnp.int32)[:, None]
    rows, tried = take((pool.rows, pool.tried), owner)
    numbers = tried[None] + offsets
    made = attempt(*materialize((jnp.tile(rows, depth), numbers.ravel())))
    live = (owner < pool.size)[None] & (numbers < limit)

    decisive = live & materialize(made.accepted | made.fault.found).reshape(depth, width)
    earliest = jnp.min(jnp.where(decisive, offsets, _NEVER), axis=0)
    winner = jnp.full(width, _NEVER).at[owner].min(earliest, mode="promise_in_bounds")
    decided, occupied = winner < _NEVER, slots < pool.size
    offered = jnp.minimum((width >> tile_bits) * depth, limit - pool.tried)
    used = jnp.where(occupied, jnp.where(decided, winner + 1, offered), 0)

    place = winner % depth * width + ((winner // depth) << tile_bits) + slots
    ending = take(made.fault, jnp.where(decided, place, slots))
    needed = live & made.evaluated.reshape(depth, width) & (offsets <= take(winner, owner)[None])
    return _Round(
        used,
        jnp.sum(needed, axis=0, dtype=jnp.int32),
        occupied & (decided | (pool.tried + used >= limit)),
        ending._replace(cause=jnp.where(decided, ending.cause, Cause.OUT_OF_PROPOSALS.value)),
    )


def _record(
    output: QueueOutput,
    rows: Array,
    finished: Array,
    succeeded: Array,
    points: PyTree,
    causes: Array,
    attempts: Array,
) -> QueueOutput:
    ended = jnp.where(finished, rows, -1)
    if output.causes is not None:
        output = output._replace(causes=put(output.causes, ended, causes))
    if output.attempts is not None:
        output = output._replace(attempts=put(output.attempts, ended, attempts))
    samples = put(output.samples, jnp.where(succeeded, rows, -1), by_column(points))
    return output._replace(samples=samples)
