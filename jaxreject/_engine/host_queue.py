"""The row queue, kept by the host. As in `queue.py`, a row takes its first accepted attempt."""

from collections.abc import Callable

import jax
import numpy as np

from jaxreject._engine.blocks import MOST_REJECTIONS
from jaxreject._engine.host import HostOutput
from jaxreject._engine.queue import Attempts
from jaxreject._jax.x64.bridge import to_raw_bits
from jaxreject._status import Cause

_SOON = 8  # attempts, after which a row is likely to need many more


def settle_on_host(
    attempt: Callable[[np.ndarray, np.ndarray], Attempts],
    filled: HostOutput,
    pending: np.ndarray,
    pools: tuple[int, int],
) -> None:
    """Fill the pending rows, or stop at a fault.

    `attempt` takes as many rows and numbers as one of the `pools`. The small one serves remainders.
    """
    tried = 0
    while len(pending):
        small = pools[0] if tried < _SOON else pools[1]
        depth = (small if 4 * len(pending) <= small else pools[1]) // len(pending)
        depth = min(max(depth, 1), MOST_REJECTIONS - tried)
        tried, left = tried + depth, []
        for begin in range(0, len(pending), pools[1]):
            rows = pending[begin : begin + pools[1]]
            pool = small if len(rows) * depth <= small else pools[1]
            left.append(_serve(attempt, filled, rows, range(tried - depth, tried), pool))
            if filled.fault is not None:
                return
        pending = np.concatenate(left)


def _serve(
    attempt: Callable[[np.ndarray, np.ndarray], Attempts],
    filled: HostOutput,
    rows: np.ndarray,
    numbers: range,
    pool: int,
) -> np.ndarray:
    """Make these attempts for each row, and return the rows that are still open."""
    depth, size = len(numbers), len(rows) * len(numbers)
    lanes = np.zeros((2, pool), np.int32)
    lanes[:, :size].reshape(2, -1, depth)[:] = np.broadcast_arrays(rows[:, None], np.array(numbers))
    fault, accepted, evaluated = attempt(*lanes)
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
