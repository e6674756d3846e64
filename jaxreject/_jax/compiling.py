"""`jax.jit` for the library's top-level programs, with a cache that is bounded.

XLA maps several regions of memory for each CPU kernel, and at Linux's limit on them the next
compilation is a segmentation fault. JAX keeps a compiled program for as long as its function
lives. So each program here is a function of its own, and the least recently used are let go.
"""

import collections
import functools
import gc
import pathlib
import threading
import warnings
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
from jax.extend.core import get_opaque_trace_state

from jaxreject._jax.arrays import on_accelerator
from jaxreject._jax.pytrees import flatten

T = TypeVar("T")

# XLA stops at 256 bits unless asked. Where the processor has 512, sampling gains about a fifth.
_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
_MOST_PROGRAMS = 96  # a density takes two or three, of about 10 MB each
_CROWDED, _NEARLY_FULL = 0.5, 0.8  # shares of the limit on mappings

_programs: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.Lock()


def compiled(function: Callable[..., T], hot: bool = False) -> Callable[..., T]:
    """Keyword arguments are static. NaN is a marker here, so `jax_debug_nans` must not stop it."""

    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> T:
        leaves, structure = flatten(args)
        is_wide = hot and _is_eager() and _takes_wide_vectors()
        shapes = tuple([getattr(leaf, "shape", ()) for leaf in leaves])
        key = (function, structure, shapes, is_wide, *options.items())
        with _lock:
            if key not in _programs:
                _make_room()
                _programs[key] = _jit(function, structure, options, is_wide)
            _programs.move_to_end(key)
            program = _programs[key]
        with jax.debug_nans(False):
            return program(*leaves)

    return call


def compiled_hot(function: Callable[..., T]) -> Callable[..., T]:
    """With wide vectors when it is called eagerly, the only place that takes options."""
    return compiled(function, hot=True)


def _jit(function: Callable[..., T], structure: Any, options: Any, is_wide: bool) -> Any:
    def flat(*leaves: Any) -> T:
        return function(*structure.unflatten(leaves), **options)

    flat.__name__ = function.__name__
    return jax.jit(flat, compiler_options=_WIDE_VECTORS if is_wide else None)


def _make_room() -> None:
    used = _share_of_mappings_used()
    if used > _CROWDED or len(_programs) >= _MOST_PROGRAMS:
        for _ in range(-(-len(_programs) // 4)):
            _programs.popitem(last=False)[1].clear_cache()
        gc.collect()
    if used > _NEARLY_FULL:
        warnings.warn(
            f"Compiled programs hold {used:.0%} of the memory mappings that Linux allows, and XLA "
            "crashes at the limit. Drop jitted functions that you no longer need, call "
            "jax.clear_caches(), or raise vm.max_map_count.",
            RuntimeWarning,
            stacklevel=2,
        )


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
