"""The row queue: retry only the rows that a first pass over all rows left open.

When most first proposals are accepted, it is fastest to write one for every row, and then return to
the few that failed. The queue holds those in a pool of a fixed number of slots. Each step makes
attempts for the rows in the pool, writes the rows that finished, and admits waiting ones.

Attempt a of row i is a fixed function of the key, i and a, and a row takes its first attempt that
is accepted. So each row is plain rejection sampling, and the draws do not depend on the pool's size
or on the other rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._engine.counts import Count
from jaxreject._engine.outcome import Tally
from jaxreject._jax.aliases import Numeric
from jaxreject._jax.arrays import PyTree, put, take, tree_where
from jaxreject._jax.xla.fences import materialize
from jaxreject._jax.xla.folds import first, fold, total
from jaxreject._jax.xla.layout import by_column, by_row
from jaxreject._jax.xla.loops import lane_loop
from jaxreject._jax.xla.ranks import Ranks
from jaxreject._status import Cause, Fault

NO_INDEX = np.int32(2**31 - 1)  # stands for no row or attempt, and loses to any in a minimum


class Attempts(NamedTuple):
    """A batch of proposals, already tested."""

    fault: Fault  # (attempts, ...): `fault.point` holds every point, faulty or not
    accepted: Array  # (attempts,)
    evaluated: Array  # (attempts,): whether it cost an evaluation of the density


class QueueOutput(NamedTuple):
    """The draws, and optional records of how each row ended."""

    samples: PyTree  # (rows, *point)
    causes: Array | None = None  # (rows,): if kept, a row fails alone; if not, a fault ends the run
    attempts: Array | None = None  # (rows,): how many each row made


class Schedule(NamedTuple):
    """How much work a step of the queue does, and when the queue stops."""

    pool: int  # rows served at once, a power of two
    depth: int  # attempts made per slot and step, which spreads the cost of the bookkeeping
    first_attempt: int  # the number of a row's first attempt in the queue
    attempt_limit: Numeric  # (): a row fails when its next attempt would have this number
    max_proposals: Count | None = None  # no new row is begun once the queue has spent this
    most_steps: Array | None = None  # (): the queue pauses after this many
    may_run_out: bool = False  # whether a row may run out of attempts with no fault in the tally


class _Pool(NamedTuple):
    """The rows being served."""

    size: Array  # (): this many of the first slots hold rows
    rows: Array  # (slots,): in ascending order
    tried: Array  # (slots,): the number of each row's next attempt


class _Round(NamedTuple):
    """The result of one step's attempts."""

    used: Array  # (slots,): the row's attempts, up to the one that decided it
    evaluations: Array  # (slots,): those that count, by the slot that made them
    finished: Array  # (slots,): whether the row was accepted, failed or ran out of attempts
    ending: Fault  # (slots, ...): a finished row's point, and why it failed if it did


class QueueState(NamedTuple):
    """The queue's state. If it `is_paused`, `run_queue` can go on from it."""

    active: Array  # (): whether to take another step
    is_paused: Array  # (): whether it stopped at `most_steps` with rows still open
    steps: Array  # (): taken in this call of `run_queue`
    admitted: Array  # (): how many of the pending rows have entered the pool
    pool: _Pool
    tally: Tally
    faulty_row: Array  # (): the lowest row that has failed, or `NO_INDEX`


def empty_queue(pool: int, tally: Tally, faulty_row: Numeric = NO_INDEX) -> QueueState:
    """Return a queue of `pool` free slots. `faulty_row` is the row of any fault in `tally`."""
    zero, no, slots = jnp.int32(0), jnp.array(False), jnp.zeros(pool, jnp.int32)
    return QueueState(no, no, zero, zero, _Pool(zero, slots, slots), tally, jnp.int32(faulty_row))


def run_queue(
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
        """Count the pending rows that may still enter the pool."""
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

        filled = _Pool(size, rows, tried)
        used, evaluations, finished, ending = _make_attempts(attempt, filled, schedule)
        succeeded, failed = finished & ~ending.found, finished & ending.found
        if schedule.may_run_out:
            failed &= ending.cause != Cause.OUT_OF_PROPOSALS.value
        output = _record(output, rows, finished, ending, tried + used)
        *counts, slot = fold(total(succeeded), total(used), total(evaluations), first(failed))
        fault, row = take((ending, jnp.where(failed, rows, NO_INDEX)), slot)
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


def _make_attempts(
    attempt: Callable[[Array, Array], Attempts], pool: _Pool, schedule: Schedule
) -> _Round:
    """Make `depth` attempts in every slot, and find each row's first that is accepted or faulty.

    So that no slot is idle, the rows of a part-empty pool are repeated across it in tiles whose
    size is a power of two. Each tile makes later attempts than the one before.
    """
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
    earliest = jnp.min(jnp.where(decisive, offsets, NO_INDEX), axis=0)
    winner = jnp.full(width, NO_INDEX).at[owner].min(earliest, mode="promise_in_bounds")
    decided, occupied = winner < NO_INDEX, slots < pool.size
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
    output: QueueOutput, rows: Array, finished: Array, ending: Fault, attempts: Array
) -> QueueOutput:
    """Write the draws and the records of the rows that have finished."""
    ended, drawn = jnp.where(finished, rows, -1), jnp.where(finished & ~ending.found, rows, -1)
    return QueueOutput(
        put(output.samples, drawn, by_column(ending.point)),
        None if output.causes is None else put(output.causes, ended, ending.cause),
        None if output.attempts is None else put(output.attempts, ended, attempts),
    )
