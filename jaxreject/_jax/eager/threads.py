"""Threads of the host, for work that lets go of the interpreter's lock."""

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
_BATCH = 32  # tasks
_CONFIG: Any = jax.config  # whose options type checkers cannot see


def on_every_core(work: Callable[[S], T], tasks: Iterable[S]) -> Iterator[T]:
    """`map`, a batch at a time. No thread is at work while the caller has a result."""
    rest = iter(tasks)
    while batch := list(itertools.islice(rest, _BATCH)):
        helpers = min(len(batch), _cores(), _MOST_THREADS) - 1
        yield from _shared_out(work, batch, helpers) if helpers else map(work, batch)


def _shared_out(work: Callable[[S], T], tasks: list[S], helpers: int) -> list[T]:
    """The caller works too, since its core is already awake."""
    waiting, results = collections.deque(enumerate(tasks)), {}

    def serve() -> None:
        while True:
            try:
                place, task = waiting.popleft()
            except IndexError:
                return
            results[place] = work(task)

    begun: list[Future[None]] = []
    with ThreadPoolExecutor(helpers, "jaxreject") as pool:
        try:
            with contextlib.suppress(RuntimeError):  # no thread may start, as when Python exits
                begun.extend(pool.submit(_in_this_setting(serve)) for _ in range(helpers))
            serve()
        finally:
            waiting.clear()
    for helper in begun:
        helper.result()
    return [results[place] for place in range(len(tasks))]


def in_background(work: Callable[[], T]) -> Callable[[], T]:
    """Begin `work` once a core is free. What is returned waits for its result."""
    work = _in_this_setting(work)

    def in_turn() -> T:
        with _turns:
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


_turns = threading.Semaphore(min(_cores(), _MOST_THREADS))


def _in_this_setting(work: Callable[[], T]) -> Callable[[], T]:
    """JAX's contexts belong to the thread that opened them."""
    x64, device = has_x64(), _CONFIG.jax_default_device

    def call() -> T:
        with (
            jax.enable_x64(x64),
            jax.default_device(device),
            checks_off(),
        ):
            return work()

    return call
