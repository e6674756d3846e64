"""Run work on several threads. It gains only if it releases Python's global lock, as XLA does."""

import collections
import contextlib
import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from jaxreject._jax.x64.bridge import has_x64
from jaxreject._jax.xla.debugging import checks_off

S = TypeVar("S")
T = TypeVar("T")

_MOST_THREADS = 16  # more would only wait for the lock
_TASKS_PER_BATCH = 32
_CONFIG: Any = jax.config  # whose options type checkers cannot see


def on_every_core(work: Callable[[S], T], tasks: Iterable[S]) -> Iterator[T]:
    """`map`, in parallel, a batch at a time. No thread is at work while the caller has a result."""
    rest = iter(tasks)
    while batch := list(itertools.islice(rest, _TASKS_PER_BATCH)):
        threads = min(len(batch), _cores(), _MOST_THREADS) - 1
        yield from (_map_in_threads(work, batch, threads) if threads else map(work, batch))


def _map_in_threads(work: Callable[[S], T], tasks: list[S], threads: int) -> list[T]:
    """Share the tasks among new threads and the calling one, whose core is already awake."""
    waiting, results = collections.deque(enumerate(tasks)), {}

    def serve() -> None:
        while True:
            try:
                place, task = waiting.popleft()
            except IndexError:
                return
            results[place] = work(task)

    begun: list[Future[None]] = []
    with ThreadPoolExecutor(threads, "jaxreject") as pool:
        try:
            with contextlib.suppress(RuntimeError):  # no thread may start, as when Python exits
                begun.extend(pool.submit(_with_callers_settings(serve)) for _ in range(threads))
            serve()
        finally:
            waiting.clear()
    for future in begun:
        future.result()
    return [results[place] for place in range(len(tasks))]


def in_background(work: Callable[[], T]) -> Callable[[], T]:
    """Start `work` once a core is free, and return a function that waits for its result."""
    work = _with_callers_settings(work)

    def in_turn() -> T:
        with _free_cores:
            return work()

    pool = ThreadPoolExecutor(1, "jaxreject")
    try:
        return pool.submit(in_turn).result
    except RuntimeError:  # no thread may start
        return functools.cache(work)
    finally:
        pool.shutdown(wait=False)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


_free_cores = threading.Semaphore(min(_cores(), _MOST_THREADS))


def _with_callers_settings(work: Callable[[], T]) -> Callable[[], T]:
    """Wrap `work` to run with this thread's x64 and device, since JAX's contexts are per thread."""
    x64, device = has_x64(), _CONFIG.jax_default_device

    def call() -> T:
        with jax.enable_x64(x64), jax.default_device(device), checks_off():
            return work()

    return call
