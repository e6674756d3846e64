"""`jax.jit` for the library's top-level programs.

Beyond `jax.jit`, `compiled` keeps its programs in the bounded cache, turns x64 on for arguments
that are held as raw bits, and chooses how hard XLA works on an eager call.
"""

import functools
from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import get_opaque_trace_state

from jaxreject._jax.aliases import Numeric, Params, TreeDef
from jaxreject._jax.arrays import PyTree
from jaxreject._jax.pytrees import flatten
from jaxreject._jax.x64.bridge import call_with_x64, from_raw_bits, has_x64, needs_x64, to_raw_bits
from jaxreject._jax.xla import device
from jaxreject._jax.xla.cache import cached_program
from jaxreject._jax.xla.debugging import with_checks_off
from jaxreject._jax.xla.meshes import mesh_made_explicit

T = TypeVar("T")
Options = tuple[tuple[str, int | str], ...]  # names and values of options of XLA

# XLA stops at 256 bits unless asked. Where the processor has 512, sampling gains about a fifth.
WIDE_VECTORS: Options = (("xla_cpu_prefer_vector_width", 512),)
# Keeps XLA from splitting a kernel among the cores.
ONE_CORE: Options = (("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),)
# Compiles two or three times as fast, into code that is several times slower.
LOW_EFFORT: Options = (
    ("xla_backend_optimization_level", 0),
    ("xla_cpu_use_fusion_emitters", False),
)
# Nearly as fast as the default, at up to half the time to compile.
MEDIUM_EFFORT: Options = (
    ("xla_backend_optimization_level", 1),
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_llvm_disable_expensive_passes", True),
)


def compiled(function: Callable[..., T], eager_effort: Options = ()) -> Callable[..., T]:
    """Compile `function`, whose keyword arguments are static.

    `RawBits` among the arguments reach the function as arrays. If one needs x64 and the caller has
    it off, the function runs with x64 on, and its 64-bit results come back as `RawBits`.
    `eager_effort` applies to eager calls alone, since a nested `jit` takes no options.
    """

    @functools.wraps(function)
    def call(*args: PyTree, **options: Hashable) -> T:
        (leaves, structure), effort = flatten(args), eager_effort if is_eager() else ()
        shapes = tuple([getattr(leaf, "shape", ()) for leaf in leaves])
        key = (function, structure, shapes, effort, has_x64(), *options.items())
        program = cached_program(
            key, lambda: _Compiled(FlatFunction(function, args, options), effort)
        )
        return program(leaves)

    return call


def compiled_for_speed(function: Callable[..., T]) -> Callable[..., T]:
    """`compiled`, with wide vectors in an eager call."""
    return compiled(function, WIDE_VECTORS)


def compiled_with_medium_effort(function: Callable[..., T]) -> Callable[..., T]:
    """`compiled`, for a long program that is seldom run twice."""
    return compiled(function, MEDIUM_EFFORT)


def compiled_with_low_effort(function: Callable[..., T]) -> Callable[..., T]:
    """`compiled`, for work too small to be worth optimising."""
    return compiled(function, LOW_EFFORT)


class FlatFunction:
    """A function of pytrees as one from leaves to leaves, for arguments of one structure.

    `function` converts from and to raw bits. `widens` says that x64 must be turned on to call it.
    """

    def __init__(self, function: Callable[..., PyTree], args: PyTree, options: Params) -> None:
        structure = flatten(args)[1]
        output: list[TreeDef] = []  # filled in by tracing
        widens = needs_x64(args) and not has_x64()

        def flat(*leaves: Numeric) -> list[Numeric]:
            with jax.numpy_dtype_promotion("standard"), mesh_made_explicit():
                result = function(*from_raw_bits(structure.unflatten(leaves)), **options)
            results, shape = flatten(
                to_raw_bits(jax.tree.map(jnp.asarray, result)) if widens else result
            )
            output[:] = [shape]
            return results

        flat.__name__ = function.__name__
        self.function, self.widens, self._output = flat, widens, output

    def unflatten(self, results: Iterable[Numeric]) -> PyTree:
        """Give the results their structure. The function must have been traced."""
        return self._output[0].unflatten(results)


class _Compiled:
    """A jitted `FlatFunction`, as the cache holds it."""

    def __init__(self, flat: FlatFunction, effort: Options) -> None:
        self.flat, self.jitted = flat, jit_with(effort, flat.function)
        self.clear_cache = self.jitted.clear_cache

    @with_checks_off
    def __call__(self, leaves: list[Numeric]) -> PyTree:
        if self.flat.widens and not is_eager():
            results = call_with_x64(self.jitted, *leaves)
        else:
            with jax.enable_x64(self.flat.widens or has_x64()):
                results = self.jitted(*leaves)
        return self.flat.unflatten(results)


def jit_with(effort: Options, function: Callable[..., PyTree], **settings: Any) -> Any:
    """`jax.jit`, with those of the options that this XLA knows. They apply only on a CPU."""
    options = None if device.on_accelerator() else dict(filter(_is_known, effort))
    return jax.jit(function, compiler_options=options or None, **settings)


@functools.cache
def _is_known(option: tuple[str, int | str]) -> bool:
    """Whether XLA accepts the option. Options come and go between versions, so it is tried."""
    try:
        jax.jit(lambda x: x, compiler_options=dict([option])).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def is_eager() -> bool:
    """Whether the caller is outside every JAX transformation."""
    return get_opaque_trace_state() == _EAGER


with jax.core.eval_context():
    _EAGER = get_opaque_trace_state()
