import itertools
import threading

import jax
import pytest

from jaxreject._jax.eager import threads
from jaxreject._jax.x64.bridge import has_x64


@pytest.fixture(autouse=True)
def three_cores(monkeypatch):
    monkeypatch.setattr(threads, "_cores", lambda: 3)


def test_results_come_in_order_and_endless_tasks_are_taken_lazily():
    squares = threads.on_every_core(lambda x: x * x, itertools.count())
    assert list(itertools.islice(squares, 100)) == [x * x for x in range(100)]


@pytest.mark.parametrize("x64", [False, True])
def test_every_core_works_in_the_callers_precision(x64):
    together = threading.Barrier(3, timeout=60)

    def work(_):
        together.wait()
        return threading.get_ident(), has_x64()

    with jax.enable_x64(x64):
        workers, settings = zip(*threads.on_every_core(work, range(3)), strict=True)
    assert len(set(workers)) == 3
    assert settings == (x64,) * 3


@pytest.mark.parametrize("in_caller", [False, True])
def test_an_error_in_any_thread_is_raised_and_leaves_none_running(in_caller):
    together, caller = threading.Barrier(3, timeout=60), threading.get_ident()
    before = set(threading.enumerate())

    def work(_):
        together.wait()
        if (threading.get_ident() == caller) == in_caller:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        list(threads.on_every_core(work, range(3)))
    assert set(threading.enumerate()) <= before


def test_the_caller_does_it_all_where_no_thread_can_start(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert list(threads.on_every_core(abs, range(-3, 0))) == [3, 2, 1]
    assert threads.in_background(threading.get_ident)() == threading.get_ident()


def test_background_work_begins_unasked_and_its_error_waits():
    begun = threading.Event()
    result = threads.in_background(lambda: begun.set() or 1 / 0)
    assert begun.wait(60)
    with pytest.raises(ZeroDivisionError):
        result()
