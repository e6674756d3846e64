"""An eager run under a cell table. Its dense pass is one program for all densities and every n."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._density.target import Target
from jaxreject._engine.host import Filled, Job
from jaxreject._engine.host_queue import settle_on_host
from jaxreject._engine.queue import Attempts
from jaxreject._envelopes.cells.alias import Alias
from jaxreject._envelopes.cells.attempts import SMALL_POOL, Roofs, attempt
from jaxreject._envelopes.cells.shortcut import Shortcut, is_blank
from jaxreject._jax.arrays import power_of_two_above
from jaxreject._jax.compiling import FAST_CODE, jit_with
from jaxreject._jax.fences import in_chunks
from jaxreject._jax.hosting import interpreted
from jaxreject._jax.wide import unseal
from jaxreject._jax.words import Source, Words

# Numbers made by one step of the dense pass, and by one call. Long steps use every core.
_SHORT, _LONG = (1 << 8, 1 << 16), (1 << 17, 1 << 20)
_LONG_RUN = 1 << 18
_GROUP = 1 << 11
# The queue's pool, for up to so many open rows. The first was compiled with the table.
_SHORT_POOLS = ((1 << 8, SMALL_POOL), (1 << 13, 1 << 10), (np.inf, 1 << 14))
_LONG_POOLS = ((1 << 4, SMALL_POOL), (1 << 7, 1 << 8), *_SHORT_POOLS[1:])
_POOL_OPERATIONS = 1 << 24


def first_attempts(shortcut: Shortcut, key: Array, rows: int) -> np.ndarray | None:
    """The rows, if one short call settles them all."""
    step, size = _sizes(1, shortcut.limits.size // 2)
    if rows > size:
        return None
    order = np.array([0, 0, rows], np.uint32)
    draws = np.asarray(_dense_program(step, size)(shortcut, key, order)[0])[:rows]
    return None if np.count_nonzero(is_blank(draws)) else draws


def fill_rows_on_host(
    target: Target, roofs: Roofs, shortcut: Shortcut, open_share: float, job: Job, filled: Filled
) -> None:
    """Fill the rows from `filled.accepted` on."""
    step, size = _sizes(job.rows, target.dimension)

    def dispatch(row: int) -> tuple[Array, Array, int] | None:
        """Ends where the row's upper word changes, so that the kernel needs only one."""
        if row == job.rows:
            return None
        high, low = divmod(job.start + row, 1 << 32)
        count = min(size, job.rows - row, (1 << 32) - low)
        order = np.array([high, low, count], np.uint32)
        return *_dense_program(step, size)(shortcut, job.key, order), row + count

    waiting: list[np.ndarray] = []
    row = filled.accepted
    ahead = dispatch(row)
    while ahead is not None and filled.fault is None:
        draws, source, stop = ahead
        ahead = dispatch(stop)
        before = filled.accepted
        filled.samples[row:stop] = part = np.asarray(draws)[: stop - row]
        waiting.append(_blank_rows(part) + row)
        settled = stop - row - len(waiting[-1])
        filled.count(settled, settled, 0)
        if sum(map(len, waiting)) > (0 if ahead is None else 1 << 14):
            pool = _pool(target, job.rows, open_share)
            run = _attempts(target, roofs, shortcut.alias, source, job)
            settle_on_host(run, filled, np.concatenate(waiting), pool)
            waiting.clear()
        job.bar.update(filled.accepted - before)
        row = stop


def _blank_rows(draws: np.ndarray) -> np.ndarray:
    """Blanks are rare, and the least of a group shows them several times as fast as a mask does."""
    if len(draws) % _GROUP or draws.ndim > 1:
        return is_blank(draws).nonzero()[0]
    groups = draws.reshape(-1, _GROUP)
    marked = is_blank(groups.min(axis=1)).nonzero()[0]
    if not len(marked):
        return marked
    places = is_blank(groups[marked].ravel()).nonzero()[0]
    return marked[places // _GROUP] * _GROUP + places % _GROUP


def _is_long(rows: int, dimension: int) -> bool:
    return rows * dimension >= _LONG_RUN


@functools.lru_cache
def _sizes(rows: int, dimension: int) -> tuple[int, int]:
    width = power_of_two_above(dimension)
    step, size = _LONG if _is_long(rows, dimension) else _SHORT
    return max(step // width, 8), max(size // width, 8)


@functools.cache
def _dense_program(step: int, size: int) -> Callable[..., tuple[Array, Array]]:
    """Not `compiled`, whose look-up takes longer than a few draws. It holds no density."""
    return jit_with(FAST_CODE, functools.partial(_dense, step=step, size=size))


def _dense(
    shortcut: Shortcut, key: Array, order: Array, *, step: int, size: int
) -> tuple[Array, Array]:
    """`order` holds the first row, in two words, and how many rows are wanted."""
    source = Source.from_key(key)
    own_key = jnp.stack([source.key0, source.key1])
    given = jnp.concatenate([own_key, order])

    def make(rows: Array) -> Array:
        # Adding a zero that varies keeps the scalar work in the loop. Hoisted, it makes so many
        # small kernels that XLA wakes its threads for them, which takes longer than a few draws.
        key0, key1, high, low, _ = given + (rows[0] >> 31).astype(jnp.uint32)
        return shortcut.draws(Words(Source(key0, key1), low + rows.astype(jnp.uint32), 0, high))

    return in_chunks(make, shortcut.limits[0], size, step, order[2].astype(jnp.int32)), own_key


def _attempts(
    target: Target, roofs: Roofs, alias: Alias, source: Array, job: Job
) -> Callable[[np.ndarray, np.ndarray], Attempts]:
    def run(rows: np.ndarray, numbers: np.ndarray) -> Attempts:
        places = rows.astype(np.int64) + job.start
        counters = np.stack([places, numbers, places >> 32]).astype(np.uint32)
        return unseal(_attempt(target, roofs, alias, source, counters))

    return run


def _pool(target: Target, rows: int, open_share: float) -> int:
    pools = _LONG_POOLS if _is_long(rows, target.dimension) else _SHORT_POOLS
    wanted = next(pool for most, pool in pools if rows * open_share <= most)
    affordable = power_of_two_above(_POOL_OPERATIONS / target.cost_per_point)
    return max(min(wanted, affordable), SMALL_POOL)


@interpreted
def _attempt(target: Target, roofs: Roofs, alias: Alias, key: Array, counters: Array) -> Attempts:
    return attempt(target, roofs, alias, Source(key[0], key[1]), counters)
