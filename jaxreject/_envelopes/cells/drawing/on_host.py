"""An eager run under a cell table: the dense pass, and then the rows that it left open."""

from collections.abc import Callable

import numpy as np
from jax import Array

from jaxreject._density.target import Target
from jaxreject._engine.host import HostOutput
from jaxreject._engine.host_queue import settle_on_host
from jaxreject._engine.outcome import Request
from jaxreject._engine.progress import Bar
from jaxreject._engine.queue import Attempts
from jaxreject._envelopes.cells.drawing.alias import Alias
from jaxreject._envelopes.cells.drawing.attempts import SMALL_POOL, Roofs, attempt
from jaxreject._envelopes.cells.drawing.dense_pass import dense_pass
from jaxreject._envelopes.cells.drawing.first_attempt import FirstAttemptTable, is_blank
from jaxreject._jax.arrays import power_of_two_above
from jaxreject._jax.eager.hosting import interpreted
from jaxreject._jax.eager.threads import on_every_core
from jaxreject._jax.random import HashKey
from jaxreject._jax.x64.bridge import from_raw_bits

_GROUP = 1 << 11
_MOST_WAITING = 1 << 14
# The queue's pool, for up to so many open rows. The first was compiled with the table.
_POOLS = ((1 << 8, SMALL_POOL), (1 << 13, 1 << 10), (np.inf, 1 << 14))
_POOL_OPERATIONS = 1 << 24


def fill_rows_on_host(
    target: Target,
    roofs: Roofs,
    shortcut: FirstAttemptTable,
    open_share: float,
    request: Request,
    bar: Bar,
    filled: HostOutput,
) -> None:
    """Fill the rows from `filled.accepted` on."""
    dense, start = dense_pass(shortcut, request.rows), request.first_row

    def make(rows: range) -> tuple[slice, np.ndarray, Array]:
        part = slice(rows.start - start, rows.stop - start)
        source = dense.write(filled.samples[part], shortcut, request.key, rows.start)
        return part, _blank_rows(filled.samples[part], open_share) + part.start, source

    calls = dense.calls(start + filled.accepted, start + request.rows)
    waiting = np.zeros(0, np.intp)
    for part, blanks, source in on_every_core(make, calls):
        before, settled = filled.accepted, part.stop - part.start - len(blanks)
        filled.count(settled, settled, 0)
        waiting = np.concatenate([waiting, blanks])
        if len(waiting) > (0 if part.stop == request.rows else _MOST_WAITING):
            run = _attempts(target, roofs, shortcut.alias, source, start)
            settle_on_host(
                run, filled, waiting, (SMALL_POOL, _pool(target, request.rows * open_share))
            )
            waiting = waiting[:0]
        bar.update(filled.accepted - before)
        if filled.fault is not None:
            return


def _blank_rows(draws: np.ndarray, share: float) -> np.ndarray:
    """Where blanks are rare, the least of a group shows them several times as fast as a mask."""
    whole = len(draws) - len(draws) % _GROUP
    if not whole or share * _GROUP > 0.25:
        return is_blank(draws).nonzero()[0]
    groups = draws[:whole].reshape(whole // _GROUP, -1)
    marked = is_blank(groups.min(axis=1)).nonzero()[0]
    places = is_blank(groups[marked].reshape(-1, *draws.shape[1:])).nonzero()[0]
    last = is_blank(draws[whole:]).nonzero()[0]
    return np.concatenate([marked[places // _GROUP] * _GROUP + places % _GROUP, whole + last])


def _attempts(
    target: Target, roofs: Roofs, alias: Alias, source: Array, first_row: int
) -> Callable[[np.ndarray, np.ndarray], Attempts]:
    def run(rows: np.ndarray, numbers: np.ndarray) -> Attempts:
        places = rows.astype(np.int64) + first_row
        counters = np.stack([places, numbers, places >> 32]).astype(np.uint32)
        return from_raw_bits(_attempt(target, roofs, alias, source, counters))

    return run


def _pool(target: Target, open_rows: float) -> int:
    wanted = next(pool for most, pool in _POOLS if open_rows <= most)
    affordable = power_of_two_above(_POOL_OPERATIONS / target.cost_per_point)
    return max(min(wanted, affordable), SMALL_POOL)


@interpreted
def _attempt(target: Target, roofs: Roofs, alias: Alias, key: Array, counters: Array) -> Attempts:
    return attempt(target, roofs, alias, HashKey(key[0], key[1]), counters)
