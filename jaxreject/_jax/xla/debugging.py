"""Keep JAX's debugging checks from stopping the library's own work.

NaN marks an unfilled row and infinity an empty cell, so `jax_debug_nans` and `jax_debug_infs` would
stop every call. An eager call also sends a few numbers to the device and reads its status back,
which `jax.transfer_guard` would refuse. The checks stay on for the caller's own code.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")

_CONFIG: Any = jax.config  # whose options type checkers cannot see
_UNGUARDED = (None, "allow")


@contextlib.contextmanager
def checks_off() -> Iterator[None]:
    with jax.debug_nans(False), jax.debug_infs(False), jax.transfer_guard("allow"):
        yield


def with_checks_off(function: Callable[P, T]) -> Callable[P, T]:
    """`checks_off` as a decorator, which costs almost nothing when no check is on."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if not _has_checks():
            return function(*args, **kwargs)
        with checks_off():
            return function(*args, **kwargs)

    return call


def _has_checks() -> bool:
    return (
        _CONFIG.jax_debug_nans
        or _CONFIG.jax_debug_infs
        or _CONFIG.jax_transfer_guard_host_to_device not in _UNGUARDED
        or _CONFIG.jax_transfer_guard_device_to_host not in _UNGUARDED
        or _CONFIG.jax_transfer_guard_device_to_device not in _UNGUARDED
    )
