"""The row queue: retry only the rows that a first, dense round left open.

Attempt a of row i is a fixed function of the key, i and a, and a row takes its first attempt that
is accepted. So the draws do not depend on the pool's size or on the other rows.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._arrays import PyTree, choose, put, take
from jaxreject._engine.control import lane_loop
from jaxreject._engine.counts import Count
from jaxreject._engine.outcome import Tally
from jaxreject._engine.ranks import Ranks
from jaxreject._status import Cause, Fault

_NEVER = np.int32(2**31 - 1)


class Attempts(NamedTuple):
    """One proposal per entry. `fault.point` holds every point, faulty or not."""

    fault: Fault
    accepted: Array
    evaluated: Array


class Rows(NamedTuple):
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


class _State(NamedTuple):
    active: Array
    admitted: Array  # how many of the pending rows have entered the pool
    size: Array
    rows: Array
    tried: Array
    tally: Tally
    faulty_row: Array


def settle(
    attempt: Callable[[Array, Array], Attempts],
    output: Rows,
    pending: Ranks,
    tally: Tally,
    schedule: Schedule,
    faulty_row: Any = _NEVER,
) -> tuple[Rows, Tally]:
    """Serve the pending rows with `attempt(rows, attempt_numbers)`, adding to `tally`.

    The fault returned is that of the lowest failed row; `faulty_row` is where `tally`'s was met.
    """
    pool, depth, first_attempt, limit, budget = schedule
    slots = jnp.arange(pool, dtype=jnp.int32)
    spent_before = tally.proposed

    def may_admit(admitted: Array, tally: Tally) -> Array:
        waiting = pending.total - admitted
        if budget is None:
            return waiting
        return jnp.where(tally.proposed.room_below(budget.plus(spent_before)) > 0, waiting, 0)

    def is_active(admitted: Array, size: Array, tally: Tally) -> Array:
        halted = tally.fault.found & (output.causes is None)
        return (size + may_admit(admitted, tally) > 0) & ~halted

    def step(state: _State, output: Rows) -> tuple[_State, Rows]:
        incoming = jnp.minimum(pool - state.size, may_admit(state.admitted, state.tally))
        size = jnp.where(state.active, state.size + incoming, 0)
        newcomers = pending.positions(state.admitted + slots - state.size)
        rows = jnp.where(slots < state.size, state.rows, jnp.where(slots < size, newcomers, 0))
        tried = jnp.where(slots < state.size, state.tried, first_attempt)

        # A part-empty pool is tiled with copies of its rows, each on later attempts.
        tile_bits = 32 - lax.clz(jnp.maximum(size, 1) - 1)
        entry = jnp.tile(slots & ((1 << tile_bits) - 1), depth)
        offset = jnp.tile(slots >> tile_bits, depth) * depth + jnp.repeat(
            slots[:1] + np.arange(depth, dtype=np.int32), pool
        )
        number = take(tried, entry) + offset
        made = attempt(take(rows, entry), number)
        live = (entry < size) & (number < limit)
        decisive = jnp.where(live & (made.accepted | made.fault.found), offset, _NEVER)
        by_slot = jnp.min(decisive.reshape(depth, pool), axis=0)
        winner = jnp.full(pool, _NEVER).at[entry[:pool]].min(by_slot, mode="promise_in_bounds")

        decided = winner < _NEVER
        used = jnp.where(
            decided, winner + 1, jnp.minimum((pool >> tile_bits) * depth, limit - tried)
        )
        used = jnp.where(slots < size, used, 0)
        finished = (slots < size) & (decided | (tried + used >= limit))
        place = winner % depth * pool + ((winner // depth) << tile_bits) + slots
        ending = take(made.fault, jnp.where(decided, place, slots))
        causes = jnp.where(decided, ending.cause, Cause.OUT_OF_PROPOSALS.value)
        succeeded = finished & (causes == Cause.NONE.value)
        output = _record(output, rows, finished, succeeded, ending.point, causes, tried + used)

        failed_rows = jnp.where(finished & ~succeeded, rows, _NEVER)
        # The pool is in row order, so the first failed slot holds the lowest failed row.
        lowest = jnp.minimum(jnp.min(jnp.where(finished & ~succeeded, slots, pool)), pool - 1)
        fault, faulty_row = take((ending._replace(cause=causes), failed_rows), lowest)
        evaluations = live & made.evaluated & (offset <= take(winner, entry))
        counts = (Count.of(jnp.sum(c, dtype=jnp.int32)) for c in (succeeded, used, evaluations))
        tally = state.tally.plus(Tally(*counts, fault))  # type: ignore[call-arg, arg-type]
        tally = tally._replace(
            fault=choose(faulty_row < state.faulty_row, fault, state.tally.fault)
        )

        staying = Ranks.of((slots < size) & ~finished)
        rows, tried = take((rows, tried + used), jnp.minimum(staying.positions(slots), pool - 1))
        admitted = state.admitted + incoming
        active = is_active(admitted, staying.total, tally)
        faulty_row = jnp.minimum(faulty_row, state.faulty_row)
        return _State(active, admitted, staying.total, rows, tried, tally, faulty_row), output

    zero, empty = jnp.int32(0), jnp.zeros_like(slots)
    start = _State(
        is_active(zero, zero, tally), zero, zero, empty, empty, tally, jnp.int32(faulty_row)
    )
    state, output = lane_loop(step, start, output, stragglers=False)
    return output, state.tally


def _record(
    output: Rows,
    rows: Array,
    finished: Array,
    succeeded: Array,
    points: PyTree,
    causes: Array,
    attempts: Array,
) -> Rows:
    ended = jnp.where(finished, rows, -1)
    if output.causes is not None:
        output = output._replace(causes=put(output.causes, ended, causes))
    if output.attempts is not None:
        output = output._replace(attempts=put(output.attempts, ended, attempts))
    return output._replace(samples=put(output.samples, jnp.where(succeeded, rows, -1), points))
