"""Mark the parts of a function that need special treatment if it is interpreted.

An eager search on the CPU is interpreted and not compiled (see `eager/hosting.py`). Its
`xla_kernel`s, which hold the user's code and the bounds on it, still go to XLA, so they compute
what they would in any program. Its `traced_once` parts do not depend on the density, and are traced
once for all densities. A mark is only a `jit` with a known name, so code that uses one need not
know the interpreter. In a trace that will be compiled, the marks do nothing.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import TypeVar

import jax

from jaxreject._jax.arrays import PyTree
from jaxreject._jax.xla.cache import cached_program

T = TypeVar("T")

KERNEL = "jaxreject_kernel"  # the name of a call that XLA runs
SHARED = "jaxreject_shared"  # the name of a call that is traced once, and interpreted
PART_WEIGHT = 0.15  # the memory of a kernel or a script, relative to a whole compiled program

_for_interpreter = contextvars.ContextVar("for_interpreter", default=False)


def will_be_interpreted() -> bool:
    """Whether what is being traced will be interpreted."""
    return _for_interpreter.get()


def xla_kernel(function: Callable[..., T]) -> Callable[..., T]:
    """Have XLA run `function`, whose arguments are arrays. It may close over traced values."""
    return _marked(function, KERNEL) if will_be_interpreted() else function


def traced_once(function: Callable[..., T], name: str = SHARED) -> Callable[..., T]:
    """Trace `function` once for each structure of its arguments. Keyword arguments are static."""

    @functools.wraps(function)
    def call(*args: PyTree, **options: Hashable) -> T:
        if not will_be_interpreted():
            return function(*args, **options)
        fixed = functools.partial(function, **options)
        key = (function, jax.tree.structure(args), *options.items())
        with jax.disable_jit(False):
            return cached_program(key, lambda: _marked(fixed, name), PART_WEIGHT)(*args)

    return call


def xla_kernel_compiled_once(function: Callable[..., T]) -> Callable[..., T]:
    """Mark bookkeeping that runs too often to interpret. XLA compiles it once for all densities."""
    return traced_once(function, KERNEL)


def _marked(function: Callable[..., T], name: str) -> Callable[..., T]:
    """Wrap `function` in a `jit` with this name."""

    def call(*args: PyTree) -> T:
        # Without their own `jit`s, the functions of jax.numpy trace a third faster.
        with tracing_for_interpreter(name == SHARED), jax.disable_jit(name == SHARED):
            return function(*args)

    call.__name__ = name
    return jax.jit(call)


@contextlib.contextmanager
def tracing_for_interpreter(value: bool) -> Iterator[None]:
    """Set what `will_be_interpreted` returns."""
    token = _for_interpreter.set(value)
    try:
        yield
    finally:
        _for_interpreter.reset(token)
