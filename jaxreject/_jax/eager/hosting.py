"""Run an eager search on the CPU without compiling its bookkeeping.

Compiling a search takes far longer than running it. So a `compiled_or_interpreted` function is
traced once and run by the NumPy interpreter. The calls in it that were marked with `xla/marks.py`
are treated apart: kernels go to XLA, and parts that are traced once get one script for all
densities. Under a trace or on an accelerator the function is one compiled program.
"""

import functools
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun, jaxprs_in_params

from jaxreject._jax.aliases import Equation, JaxprLike, Numeric
from jaxreject._jax.arrays import PyTree
from jaxreject._jax.eager.interpreter import Script, to_host
from jaxreject._jax.eager.operation import Function
from jaxreject._jax.eager.threads import in_background
from jaxreject._jax.pytrees import flatten
from jaxreject._jax.tracing.jaxprs import open_jaxpr
from jaxreject._jax.tracing.programs import cost_of
from jaxreject._jax.x64.bridge import has_x64
from jaxreject._jax.xla.cache import cached_program
from jaxreject._jax.xla.compiling import (
    LOW_EFFORT,
    MEDIUM_EFFORT,
    FlatFunction,
    compiled,
    is_eager,
    jit_with,
)
from jaxreject._jax.xla.debugging import checks_off
from jaxreject._jax.xla.device import is_on_default_device, on_accelerator
from jaxreject._jax.xla.marks import (
    KERNEL,
    PART_WEIGHT,
    SHARED,
    tracing_for_interpreter,
)

T = TypeVar("T")

_WORTH_OPTIMISING = 1 << 19  # operations in one call: about a millisecond of quick code
_MOST_ENTRIES_AS_ARGUMENT = 1 << 16  # see `from_host`


def can_run_on_host(args: PyTree) -> bool:
    """Whether the call is eager, on the CPU, and with nothing placed on another device."""
    if on_accelerator() or not is_eager() or not jax.sharding.get_abstract_mesh().empty:
        return False
    return is_on_default_device(args)


def from_host(array: np.ndarray) -> jax.Array:
    """Copy an array to the device.

    For a small one, a call of a compiled identity is five times as fast as `device_put`.
    """
    if array.size > _MOST_ENTRIES_AS_ARGUMENT:
        return jax.device_put(array)
    make = functools.partial(jit_with, LOW_EFFORT, lambda array: jax.numpy.asarray(array))
    return cached_program((from_host, array.shape), make, PART_WEIGHT)(array)


def compiled_or_interpreted(function: Callable[..., T]) -> Callable[..., T]:
    """`compiled`, but interpreted wherever it can be."""
    on_host, on_device = interpreted(function), compiled(function)

    @functools.wraps(function)
    def call(*args: PyTree, **options: Hashable) -> T:
        if can_run_on_host(args):
            return jax.device_put(on_host(*args, **options))
        return on_device(*args, **options)

    return call


def interpreted(function: Callable[..., T]) -> Callable[..., T]:
    """Like `compiled`, but always interpreted. Arguments are concrete, and results are in NumPy."""

    @functools.wraps(function)
    def call(*args: PyTree, **options: Hashable) -> T:
        leaves, structure = flatten(args)
        leaves = list(map(to_host, leaves))
        types = tuple([(leaf.shape, leaf.dtype) for leaf in leaves])
        key = (_Interpreted, function, structure, types, has_x64(), *options.items())
        program = cached_program(
            key, lambda: _Interpreted(FlatFunction(function, args, options)), PART_WEIGHT
        )
        return program(leaves)

    return call


class _Interpreted:
    """A `FlatFunction`, which is traced and made into a script on its first call."""

    def __init__(self, flat: FlatFunction) -> None:
        self.flat = flat
        self.script: Script | None = None

    def __call__(self, leaves: list[Numeric]) -> PyTree:
        with jax.enable_x64(self.flat.widens or has_x64()), jax.disable_jit(False), checks_off():
            if (script := self.script) is None:
                with tracing_for_interpreter(True):
                    closed = jax.make_jaxpr(self.flat.function)(*leaves)
                script = self.script = Script(closed, _link)
            with np.errstate(all="ignore"):
                return self.flat.unflatten(map(to_host, script(*leaves)))


def _link(eqn: Equation) -> Function | None:
    """Return the function to run for a marked call, or None for any other, which is inlined."""
    name, closed = eqn.params.get("name"), eqn.params.get("jaxpr")
    if name not in (KERNEL, SHARED):
        return None
    if name == SHARED:
        return cached_program((Script, closed), lambda: Script(closed, _link), PART_WEIGHT)
    return cached_program((_compile, closed), lambda: _compile(closed), PART_WEIGHT)


def _compile(closed: JaxprLike) -> Function:
    """Start compiling a kernel, and return a function that waits for it and runs it.

    A search has many kernels, so they compile side by side while its script is written.
    """
    is_small = cost_of(closed) < _WORTH_OPTIMISING and not _has_while_loop(closed)
    effort = LOW_EFFORT if is_small else MEDIUM_EFFORT
    jitted = jit_with(effort, lambda *operands: jaxpr_as_fun(closed)(*operands))
    with jax.default_device(jax.local_devices()[0]):
        lowered = jitted.lower(*[jax.ShapeDtypeStruct(x.shape, x.dtype) for x in closed.in_avals])
        executable = in_background(lowered.compile)
    jitted.clear_cache()
    return lambda *operands: list(map(to_host, executable()(*operands)))


def _has_while_loop(jaxpr: JaxprLike) -> bool:
    """Whether it holds a loop, such as a solver's, whose cost no count of operations shows."""
    return any(
        eqn.primitive.name == "while" or any(map(_has_while_loop, jaxprs_in_params(eqn.params)))
        for eqn in open_jaxpr(jaxpr).eqns
    )
