"""The row queue of an eager run, with its bookkeeping done in NumPy.

As in `queue.py`, each row takes the first of its numbered attempts that is accepted, so the draws
are the same. In each round every open row makes the same number of attempts: as many as fill a
pool, which is the fixed number of attempts that one call makes.
"""

from collections.abc import Callable

import jax
import numpy as np

from jaxreject._engine.blocks import MOST_REJECTIONS
from jaxreject._engine.host import HostOutput
from jaxreject._engine.queue import Attempts
from jaxreject._jax.x64.bridge import to_raw_bits
from jaxreject._status import Cause

_MOST_ATTEMPTS_IN_SMALL_POOL = 8  # a row that is still open is likely to need many more


def settle_on_host(
    attempt: Callable[[np.ndarray, np.ndarray], Attempts],
    filled: HostOutput,
    pending: np.ndarray,
    pools: tuple[int, int],
) -> None:
    """Fill the pending rows, or stop at a fault.

    `attempt(rows, numbers)` takes arrays whose length is one of the two `pools`. The first is the
    smaller, and is used when few rows remain.
    """
    tried = 0
    while len(pending):
        small = pools[0] if tried < _MOST_ATTEMPTS_IN_SMALL_POOL else pools[1]
        depth = (small if 4 * len(pending) <= small else pools[1]) // len(pending)
        depth = min(max(depth, 1), MOST_REJECTIONS - tried)
        tried, left = tried + depth, []
        for begin in range(0, len(pending), pools[1]):
            rows = pending[begin : begin + pools[1]]
            pool = small if len(rows) * depth <= small else pools[1]
            left.append(_attempt_rows(attempt, filled, rows, range(tried - depth, tried), pool))
            if filled.fault is not None:
                return
        pending = np.concatenate(left)


def _attempt_rows(
    attempt: Callable[[np.ndarray, np.ndarray], Attempts],
    filled: HostOutput,
    rows: np.ndarray,
    numbers: range,
    pool: int,
) -> np.ndarray:
    """Make these attempts for each row, and return the rows that are still open."""
    depth, size = len(numbers), len(rows) * len(numbers)
    counters = np.zeros((2, pool), np.int32)
    pairs = np.broadcast_arrays(rows[:, None], np.array(numbers))
    counters[:, :size].reshape(2, -1, depth)[:] = pairs
    fault, accepted, evaluated = attempt(*counters)
    decisive = (accepted | (fault.cause != 0))[:size].reshape(-1, depth)
    decided = decisive.any(axis=1)
    last = np.where(decided, decisive.argmax(axis=1), depth - 1)
    ends = np.arange(len(rows)) * depth + last
    causes = np.asarray(fault.cause)[ends]
    if numbers.stop >= MOST_REJECTIONS:
        causes = np.where(decided, causes, np.int32(Cause.OUT_OF_PROPOSALS))
    if causes.any():
        failed = np.argmax(causes != 0)
        found = jax.tree.map(lambda leaf: leaf[ends[failed]], fault)
        filled.is_in_order = False
        filled.fault = to_raw_bits(found._replace(cause=causes[failed]))
    done = decided & (causes == 0)
    filled.samples[rows[done]] = fault.point[ends[done]]
    needed = evaluated[:size].reshape(-1, depth) & (np.arange(depth) <= last[:, None])
    filled.count(int(done.sum()), int(last.sum()) + len(rows), int(needed.sum()))
    return rows[~decided]
