"""Eager searches on the CPU, without compiling their bookkeeping.

A `compiled_or_interpreted` function is traced once and run by the interpreter. Its `xla_kernel`s,
which hold the user's code and the bounds on it, still go to XLA, so they compute what they would in
any program. Its `traced_once` parts do not depend on the density, and are traced once for all
densities. Under a trace or on an accelerator the function is one compiled program, and the two
marks do nothing.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun, jaxprs_in_params

from jaxreject._jax.arrays import PyTree
from jaxreject._jax.eager.interpreter import Script, to_host
from jaxreject._jax.eager.threads import in_background
from jaxreject._jax.pytrees import flatten
from jaxreject._jax.tracing.jaxprs import open_jaxpr
from jaxreject._jax.tracing.programs import cost_of
from jaxreject._jax.x64.bridge import has_x64
from jaxreject._jax.xla.cache import cached_program
from jaxreject._jax.xla.compiling import (
    LOW_EFFORT,
    MEDIUM_EFFORT,
    Flat,
    compiled,
    is_eager,
    jit_with,
)
from jaxreject._jax.xla.debugging import checks_off
from jaxreject._jax.xla.device import on_accelerator

T = TypeVar("T")

_KERNEL, _SHARED = "jaxreject_kernel", "jaxreject_shared"
_WORTH_OPTIMISING = 1 << 19  # operations in one call: about a millisecond of quick code

_SMALL = 1 << 16
_LIGHT = 0.15  # of a whole compiled program, in memory

_for_host = contextvars.ContextVar("for_host", default=False)


def will_be_interpreted() -> bool:
    """Whether what is being traced will be interpreted."""
    return _for_host.get()


def can_run_on_host(args: PyTree) -> bool:
    """Whether the call is eager, on the CPU, and with nothing placed on another device."""
    if on_accelerator() or not is_eager() or not jax.sharding.get_abstract_mesh().empty:
        return False
    return is_on_default_device(args)


def is_on_default_device(tree: PyTree) -> bool:
    return all(map(_is_at_home, jax.tree.leaves(tree)))


def _is_at_home(leaf: Any) -> bool:
    if isinstance(leaf, jax.core.Tracer):
        return False
    return not getattr(leaf, "committed", False) or leaf.devices() == {jax.local_devices()[0]}


def from_host(array: np.ndarray) -> jax.Array:
    """`device_put`. A small array goes five times as fast as the argument of an empty program."""
    if array.size > _SMALL:
        return jax.device_put(array)
    make = functools.partial(jit_with, LOW_EFFORT, lambda array: jax.numpy.asarray(array))
    return cached_program((from_host, array.shape), make, _LIGHT)(array)


def compiled_or_interpreted(function: Callable[..., T]) -> Callable[..., T]:
    """`compiled`, but interpreted wherever it can be."""
    on_host, on_device = interpreted(function), compiled(function)

    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> T:
        if can_run_on_host(args):
            return jax.device_put(on_host(*args, **options))
        return on_device(*args, **options)

    return call


def interpreted(function: Callable[..., T]) -> Callable[..., T]:
    """`compiled`, for concrete arguments. The results are NumPy arrays."""

    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> T:
        leaves, structure = flatten(args)
        leaves = list(map(to_host, leaves))
        types = tuple([(leaf.shape, leaf.dtype) for leaf in leaves])
        key = (_Interpreted, function, structure, types, has_x64(), *options.items())
        return cached_program(key, lambda: _Interpreted(Flat(function, args, options)), _LIGHT)(
            leaves
        )

    return call


def xla_kernel(function: Callable[..., T]) -> Callable[..., T]:
    """Have XLA run `function`, whose arguments are arrays. It may close over traced values."""
    return _marked(function, _KERNEL) if will_be_interpreted() else function


def traced_once(function: Callable[..., T], name: str = _SHARED) -> Callable[..., T]:
    """Trace `function` once for each structure of its arguments. Keyword arguments are static."""

    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> T:
        if not will_be_interpreted():
            return function(*args, **options)
        fixed = functools.partial(function, **options)
        key = (function, jax.tree.structure(args), *options.items())
        with jax.disable_jit(False):
            return cached_program(key, lambda: _marked(fixed, name), _LIGHT)(*args)

    return call


def xla_kernel_compiled_once(function: Callable[..., T]) -> Callable[..., T]:
    """For bookkeeping that runs too often to interpret: XLA compiles it once for all densities."""
    return traced_once(function, _KERNEL)


def _marked(function: Callable[..., T], name: str) -> Any:
    """A call that the interpreter knows by its name."""

    def call(*args: Any) -> T:
        # Without their own `jit`s, the functions of jax.numpy trace a third faster.
        with _tracing_for_host(name == _SHARED), jax.disable_jit(name == _SHARED):
            return function(*args)

    call.__name__ = name
    return jax.jit(call)


@contextlib.contextmanager
def _tracing_for_host(value: bool) -> Iterator[None]:
    token = _for_host.set(value)
    try:
        yield
    finally:
        _for_host.reset(token)


class _Interpreted:
    def __init__(self, flat: Flat) -> None:
        self.flat = flat
        self.script: Script | None = None

    def __call__(self, leaves: list[Any]) -> Any:
        with jax.enable_x64(self.flat.widens or has_x64()), jax.disable_jit(False), checks_off():
            if (script := self.script) is None:
                with _tracing_for_host(True):
                    closed = jax.make_jaxpr(self.flat.function)(*leaves)
                script = self.script = Script(closed, _link)
            with np.errstate(all="ignore"):
                return self.flat.unflatten(map(to_host, script(*leaves)))


def _link(eqn: Any) -> Callable[..., Sequence[Any]] | None:
    name, closed = eqn.params.get("name"), eqn.params.get("jaxpr")
    if name not in (_KERNEL, _SHARED):
        return None
    if name == _SHARED:
        return cached_program((Script, closed), lambda: Script(closed, _link), _LIGHT)
    return cached_program((_compile, closed), lambda: _compile(closed), _LIGHT)


def _compile(closed: Any) -> Callable[..., Sequence[Any]]:
    """A search has many kernels, so they compile side by side while its script is written."""
    is_small = cost_of(closed) < _WORTH_OPTIMISING and not _has_open_loop(closed)
    effort = LOW_EFFORT if is_small else MEDIUM_EFFORT
    jitted = jit_with(effort, lambda *operands: jaxpr_as_fun(closed)(*operands))
    with jax.default_device(jax.local_devices()[0]):
        lowered = jitted.lower(*[jax.ShapeDtypeStruct(x.shape, x.dtype) for x in closed.in_avals])
        executable = in_background(lowered.compile)
    jitted.clear_cache()
    return lambda *operands: list(map(to_host, executable()(*operands)))


def _has_open_loop(jaxpr: Any) -> bool:
    """Such as a solver's, whose cost no count of operations shows."""
    return any(
        eqn.primitive.name == "while" or any(map(_has_open_loop, jaxprs_in_params(eqn.params)))
        for eqn in open_jaxpr(jaxpr).eqns
    )
