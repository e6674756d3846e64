"""Trace with x64 on for a user who has it off, and leave no trace of that.

For as long as any jaxpr holds JAX's converted form of a NumPy array, JAX hands that form to every
other trace, whatever the x64 setting. Our 64-bit form would then break the user's later code, and
their 32-bit form may turn up in our trace, in equations whose dtypes no longer agree.
"""

import gc
import weakref
from typing import Any

import numpy as np

from jaxreject._jax.tracing.jaxprs import is_jaxpr, open_jaxpr


def release(closed: Any) -> list[weakref.ref[np.ndarray]]:
    """Put copies in place of a fresh trace's 64-bit arrays, since JAX caches its inner jaxprs.

    Returns references to the originals, for `release_rest`.
    """
    constants = getattr(closed, "consts", [])
    found = [weakref.ref(value) for value in constants if _is_wide_view(value)]
    if found:
        constants[:] = [value.copy() if _is_wide_view(value) else value for value in constants]
    inner = [jaxpr for eqn in open_jaxpr(closed).eqns for jaxpr in _inner(eqn)]
    return found + [reference for jaxpr in inner for reference in release(jaxpr)]


def release_rest(references: list[weakref.ref[np.ndarray]]) -> None:
    """The cached body of a loop keeps its constants out of reach of the trace. This is rare."""
    held = {id(value): value for reference in references if (value := reference()) is not None}
    for holder in gc.get_referrers(*held.values()) if held else ():
        if isinstance(holder, list):
            holder[:] = [value.copy() if id(value) in held else value for value in holder]


def _inner(eqn: Any) -> list[Any]:
    return [x for x in (*eqn.params.values(), *eqn.params.get("branches", ())) if is_jaxpr(x)]


def _is_wide_view(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.itemsize >= 8 and not value.flags.owndata


def has_narrow_parts(closed: Any) -> bool:
    """Whether it computes in float32 anywhere, or holds an array of 32-bit integers."""
    jaxpr = open_jaxpr(closed)
    if any(var.aval.dtype in (np.float32, np.int32) for var in jaxpr.constvars):
        return True
    return any(
        any(getattr(var.aval, "dtype", None) == np.float32 for var in eqn.outvars)
        or any(map(has_narrow_parts, _inner(eqn)))
        for eqn in jaxpr.eqns
    )
