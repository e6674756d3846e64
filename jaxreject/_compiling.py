"""`jax.jit` for the library's top-level programs."""

import functools
import gc
import pathlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend.core import get_opaque_trace_state

from jaxreject._arrays import on_accelerator

T = TypeVar("T")

# XLA stops at 256 bits unless asked. Where the processor has 512, sampling gains about a fifth.
_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
_MOST_MAPPINGS_USED = 0.7


def compiled(
    *static_argnames: str, hot: bool = False
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """These programs use NaN as a marker, so `jax_debug_nans` must not stop them.

    A `hot` one gets wide vectors when it is called eagerly, the only place that takes options.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        @functools.wraps(function)
        def traced(*args: Any, **options: Any) -> T:
            _make_room()
            return function(*args, **options)

        plain = jax.jit(traced, static_argnames=static_argnames)
        wide = jax.jit(traced, static_argnames=static_argnames, compiler_options=_WIDE_VECTORS)

        @functools.wraps(function)
        def call(*args: Any, **options: Any) -> T:
            program = wide if hot and _is_eager() and _takes_wide_vectors() else plain
            with jax.debug_nans(False):
                return program(*args, **options)

        return call

    return decorate


def _make_room() -> None:
    """Drop JAX's compiled programs before the process runs out of memory mappings.

    XLA maps several for each CPU kernel, JAX keeps every program, and at Linux's limit the next
    compilation is a segmentation fault. About a hundred densities would get there.
    """
    if _share_of_mappings_used() > _MOST_MAPPINGS_USED:
        jax.clear_caches()
        gc.collect()


def _share_of_mappings_used() -> float:
    try:
        limit = int(pathlib.Path("/proc/sys/vm/max_map_count").read_text())
        return pathlib.Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except OSError:  # not Linux
        return 0.0


def _is_eager() -> bool:
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current == get_opaque_trace_state()


@functools.cache
def _takes_wide_vectors() -> bool:
    """XLA's options come and go between versions, so this one is tried first."""
    if on_accelerator():
        return False
    try:
        jax.jit(lambda x: x, compiler_options=_WIDE_VECTORS).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
