"""Build an envelope while the caller is being traced, when no traced value enters it.

Inside `jit` every operation is staged into the caller's program, so a fixed density would be proved
again on each call. A constructor marked `built_ahead` steps out of the trace and runs as an eager
call does. The caller's program then holds only the finished tables and the draw.
"""

import collections
import contextlib
import contextvars
import functools
import hashlib
import itertools
import sys
import traceback
import warnings
from collections.abc import Callable, Hashable, Iterator
from typing import ParamSpec, TypeVar

import jax
import numpy as np
from jax import lax

from jaxreject._jax.aliases import JaxprLike, Numeric
from jaxreject._jax.arrays import is_traced
from jaxreject._jax.pytrees import flatten
from jaxreject._jax.xla import device
from jaxreject._jax.xla.compiling import is_eager
from jaxreject._jax.xla.meshes import outside_any_trace

P = ParamSpec("P")
T = TypeVar("T")

_MOST_CACHED_RESULTS = 4

# None unless a build has stepped out of a trace. Then, whether that trace makes a program, as `jit`
# and `scan` do. A bare `vmap` or `grad` makes none.
_caller_is_staged = contextvars.ContextVar[bool | None]("ahead", default=None)


class _NotFixed(BaseException):
    """The user's function holds a traced value or an effect, so it needs the caller's trace.

    This is not an `Exception`, so that the handlers around a user's function let it pass.
    """


def built_ahead(build: Callable[P, T]) -> Callable[P, T]:
    """Decorate a constructor to try it outside the trace first, and inside if that fails."""

    @functools.wraps(build)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if not is_eager() and not is_traced((args, kwargs)):
            # A function may need the trace in other ways, as for its mesh. Any error that has
            # another cause is raised again below.
            with contextlib.suppress(_NotFixed, Exception), _building_ahead():
                return build(*args, **kwargs)
        return build(*args, **kwargs)

    return call


@contextlib.contextmanager
def _building_ahead() -> Iterator[None]:
    """Leave the caller's trace, and record whether it makes a program.

    It does if even an operation on a constant gives a tracer.
    """
    token = _caller_is_staged.set(is_staged() or is_traced(lax.optimization_barrier(np.False_)))
    try:
        with outside_any_trace():
            yield
    finally:
        _caller_is_staged.reset(token)


def require_fixed(closed: JaxprLike) -> None:
    """Give up building ahead if this traced function may compute something else on each call."""
    if _caller_is_staged.get() is not None and (closed.effects or is_traced(closed.consts)):
        raise _NotFixed


def is_staged() -> bool:
    """Whether the build is for a program, where a fault must become a status and nothing warns."""
    return bool(_caller_is_staged.get())


def warn(message: str) -> None:
    """Warn at the line of the user's own call, unless the build is for a program."""
    if not is_staged():
        frames = traceback.walk_stack(sys._getframe())
        modules = (frame.f_globals.get("__name__", "") for frame, _ in frames)
        own = itertools.takewhile(lambda name: name.startswith("jaxreject"), modules)
        warnings.warn(message, stacklevel=1 + len(list(own)))


def cached_by_value(search: Callable[P, T]) -> Callable[P, T]:
    """When building ahead, keep the last few results by the values of their inputs.

    A `vmap` or `grad` with no `jit` around it traces its function anew on every call.
    """
    results: collections.OrderedDict[Hashable, T] = collections.OrderedDict()

    @functools.wraps(search)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if _caller_is_staged.get() is not False:
            return search(*args, **kwargs)
        leaves, structure = flatten((args, kwargs))
        key = (structure, device.current(), *map(_fingerprint, leaves))
        result = results.pop(key, None)
        if result is None or any(map(_was_donated, jax.tree.leaves(result))):
            result = search(*args, **kwargs)
        results[key] = result
        if len(results) > _MOST_CACHED_RESULTS:
            results.popitem(last=False)
        return result

    return call


def _fingerprint(leaf: Numeric) -> Hashable:
    """Return a key for an array's contents."""
    is_key = isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    array = np.asarray(jax.random.key_data(leaf) if is_key else leaf)
    return array.shape, getattr(leaf, "dtype", None), hashlib.sha256(array.tobytes()).digest()


def _was_donated(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and leaf.is_deleted()
