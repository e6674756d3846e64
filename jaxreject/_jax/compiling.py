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
import jax.numpy as jnp
from jax.extend.core import get_opaque_trace_state

from jaxreject._jax.arrays import on_accelerator
from jaxreject._jax.pytrees import flatten
from jaxreject._jax.wide import call_with_x64, has_x64, needs_x64, seal, unseal

T = TypeVar("T")

# XLA stops at 256 bits unless asked. Where the processor has 512, sampling gains about a fifth.
_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
_MOST_PROGRAMS = 96  # a density takes two or three, of about 20 MB each
_CROWDED, _NEARLY_FULL = 0.5, 0.8  # shares of the limit on mappings

_programs: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.Lock()


def compiled(function: Callable[..., T], hot: bool = False) -> Callable[..., T]:
    """Keyword arguments are static. NaN is a marker here, so `jax_debug_nans` must not stop it.

    Sealed arguments arrive opened. If one needs x64, it is on and the results are sealed.
    """

    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> T:
        leaves, structure = flatten(args)
        is_hot = hot and is_eager() and _takes_wide_vectors()
        shapes = tuple([getattr(leaf, "shape", ()) for leaf in leaves])
        key = (function, structure, shapes, is_hot, has_x64(), *options.items())
        with _lock:
            if key not in _programs:
                _make_room()
                _programs[key] = _Compiled(function, args, options, is_hot)
            _programs.move_to_end(key)
            program = _programs[key]
        return program(leaves)

    return call


def compiled_hot(function: Callable[..., T]) -> Callable[..., T]:
    """With wide vectors when it is called eagerly, the only place that takes options."""
    return compiled(function, hot=True)


class _Compiled:
    def __init__(self, function: Any, args: Any, options: Any, is_hot: bool) -> None:
        structure = flatten(args)[1]
        output: list[Any] = []
        widens = needs_x64(args) and not has_x64()

        def flat(*leaves: Any) -> list[Any]:
            result = function(*unseal(structure.unflatten(leaves)), **options)
            results, shape = flatten(seal(jax.tree.map(jnp.asarray, result)) if widens else result)
            output[:] = [shape]
            return results

        flat.__name__ = function.__name__
        self.jitted = jax.jit(flat, compiler_options=_WIDE_VECTORS if is_hot else None)
        self.widens, self.output = widens, output

    def __call__(self, leaves: list[Any]) -> Any:
        if self.widens and not is_eager():
            results = call_with_x64(self.jitted, *leaves)
        else:
            with jax.enable_x64(self.widens or has_x64()), jax.debug_nans(False):
                results = self.jitted(*leaves)
        return self.output[0].unflatten(results)


def _make_room() -> None:
    used = _share_of_mappings_used()
    if used > _CROWDED or len(_programs) >= _MOST_PROGRAMS:
        for _ in range(-(-len(_programs) // 4)):
            _programs.popitem(last=False)[1].jitted.clear_cache()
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


def is_eager() -> bool:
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
