"""An eager run under a cell table, which gives the same draws as `CellTable.fill`.

The dense pass writes the first attempts into a NumPy array, on every core. The host collects the
rows that it left blank, and settles them with full attempts in batches of a few fixed sizes.
"""

import functools

import numpy as np
from jax import Array

from jaxreject._density.target import Target
from jaxreject._engine.host import HostOutput
from jaxreject._engine.host_queue import settle_on_host
from jaxreject._engine.outcome import Request
from jaxreject._engine.progress import Bar
from jaxreject._engine.queue import Attempts
from jaxreject._envelopes.cells.drawing.alias import Alias
from jaxreject._envelopes.cells.drawing.attempts import SMALL_POOL, PackedWeightedCells, attempt
from jaxreject._envelopes.cells.drawing.dense_pass import dense_pass
from jaxreject._envelopes.cells.drawing.first_attempt import FirstAttemptTable, is_blank
from jaxreject._jax.arrays import power_of_two_above
from jaxreject._jax.eager.hosting import interpreted
from jaxreject._jax.eager.threads import on_every_core
from jaxreject._jax.random import HashKey
from jaxreject._jax.x64.bridge import from_raw_bits

_GROUP_ROWS = 1 << 11  # rows that are searched for a blank by one minimum
_MOST_WAITING = 1 << 14  # blank rows that may collect before they are settled
# Pairs of the most blank rows expected and the attempts to make at once. The first size was
# compiled when the table was audited.
_POOLS = ((1 << 8, SMALL_POOL), (1 << 13, 1 << 10), (np.inf, 1 << 14))
_POOL_OPERATIONS = 1 << 24  # roughly the most scalar operations in one batch of attempts


def fill_rows_on_host(
    target: Target,
    packed: PackedWeightedCells,
    first_attempts: FirstAttemptTable,
    blank_share: float,
    request: Request,
    bar: Bar,
    filled: HostOutput,
) -> None:
    """Fill the rows of `filled` from `filled.accepted` on, or stop at a fault.

    `blank_share` is the expected share of first attempts that are blank.
    """
    dense, start = dense_pass(first_attempts, request.rows), request.first_row

    def make(rows: range) -> tuple[slice, np.ndarray, Array]:
        part = slice(rows.start - start, rows.stop - start)
        source = dense.write(filled.samples[part], first_attempts, request.key, rows.start)
        return part, _blank_rows(filled.samples[part], blank_share) + part.start, source

    def retry(source: Array, rows: np.ndarray, numbers: np.ndarray) -> Attempts:
        places = rows.astype(np.int64) + start
        counters = np.stack([places, numbers, places >> 32]).astype(np.uint32)
        alias = first_attempts.alias
        return from_raw_bits(_interpreted_attempt(target, packed, alias, source, counters))

    calls = dense.calls(start + filled.accepted, start + request.rows)
    waiting = np.zeros(0, np.intp)
    for part, blanks, source in on_every_core(make, calls):
        before, settled = filled.accepted, part.stop - part.start - len(blanks)
        filled.count(settled, settled, 0)
        waiting = np.concatenate([waiting, blanks])
        if len(waiting) > (0 if part.stop == request.rows else _MOST_WAITING):
            pools = SMALL_POOL, _pool_size(target, request.rows * blank_share)
            settle_on_host(functools.partial(retry, source), filled, waiting, pools)
            waiting = waiting[:0]
        bar.update(filled.accepted - before)
        if filled.fault is not None:
            return


def _blank_rows(draws: np.ndarray, share: float) -> np.ndarray:
    """Return the indices of the blank rows, whose expected share is `share`.

    A group's minimum is blank if any of its rows is. Where blanks are rare, searching only such
    groups is several times as fast as making a mask of all the rows.
    """
    whole = len(draws) - len(draws) % _GROUP_ROWS
    if not whole or share * _GROUP_ROWS > 0.25:
        return is_blank(draws).nonzero()[0]
    groups = draws[:whole].reshape(whole // _GROUP_ROWS, -1)
    marked = is_blank(groups.min(axis=1)).nonzero()[0]
    places = is_blank(groups[marked].reshape(-1, *draws.shape[1:])).nonzero()[0]
    last = is_blank(draws[whole:]).nonzero()[0]
    return np.concatenate(
        [marked[places // _GROUP_ROWS] * _GROUP_ROWS + places % _GROUP_ROWS, whole + last]
    )


def _pool_size(target: Target, blank_rows: float) -> int:
    """How many attempts to make at once, in a run that expects this many blank rows."""
    wanted = next(pool for most, pool in _POOLS if blank_rows <= most)
    affordable = power_of_two_above(_POOL_OPERATIONS / target.cost_per_point)
    return max(min(wanted, affordable), SMALL_POOL)


@interpreted
def _interpreted_attempt(
    target: Target, packed: PackedWeightedCells, alias: Alias, key: Array, counters: Array
) -> Attempts:
    return attempt(target, packed, alias, HashKey(key[0], key[1]), counters)
