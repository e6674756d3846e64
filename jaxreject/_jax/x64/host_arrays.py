"""Keep a 64-bit trace of the user's function from affecting the user's own 32-bit code.

JAX converts a NumPy array to the default dtype when it first meets it, and remembers the converted
form for as long as both are alive. That memory is keyed on the array alone, and not on the x64
setting. So while our 64-bit form lives, the user's later traces receive it and fail. Likewise their
32-bit form may turn up in our trace, in equations whose dtypes then disagree.

JAX has no public way to avoid or empty that memory, so the 64-bit form must be freed. It is held by
the lists of constants of our trace and of the inner traces that JAX has cached.
`copy_converted_constants` and `copy_cached_constants` put an equal copy in its place, which changes
no result. `has_narrow_parts` detects the opposite leak, so that the caller can run the trace again
in float64.
"""

import gc
import weakref

import numpy as np

from jaxreject._jax.aliases import Equation, JaxprLike
from jaxreject._jax.tracing.jaxprs import is_jaxpr, open_jaxpr


def copy_converted_constants(closed: JaxprLike) -> list[weakref.ref[np.ndarray]]:
    """Replace the converted 64-bit constants of a new trace and its inner jaxprs by copies.

    Returns weak references to the originals, for `copy_cached_constants`.
    """
    constants = getattr(closed, "consts", [])
    found = [weakref.ref(value) for value in constants if _is_converted_form(value)]
    if found:
        constants[:] = [value.copy() if _is_converted_form(value) else value for value in constants]
    inner = [jaxpr for eqn in open_jaxpr(closed).eqns for jaxpr in _inner_jaxprs(eqn)]
    return found + [reference for jaxpr in inner for reference in copy_converted_constants(jaxpr)]


def copy_cached_constants(references: list[weakref.ref[np.ndarray]]) -> None:
    """Replace the converted forms that are still alive, in whichever lists hold them.

    This is rarely needed. JAX caches the trace of a loop body or a branch, with its constants, for
    as long as the Python function lives. The equation holds another jaxpr, without the constants,
    so only the garbage collector can find the cached list.
    """
    held = {id(value): value for reference in references if (value := reference()) is not None}
    for holder in gc.get_referrers(*held.values()) if held else ():
        if isinstance(holder, list):
            holder[:] = [value.copy() if id(value) in held else value for value in holder]


def _inner_jaxprs(eqn: Equation) -> list[JaxprLike]:
    """Return the equation's jaxprs with their constants, which `jaxprs_in_params` may drop."""
    return [x for x in (*eqn.params.values(), *eqn.params.get("branches", ())) if is_jaxpr(x)]


def _is_converted_form(value: object) -> bool:
    """Whether a constant is 64-bit and a view, as JAX's converted forms are and copies are not."""
    return isinstance(value, np.ndarray) and value.itemsize >= 8 and not value.flags.owndata


def has_narrow_parts(closed: JaxprLike) -> bool:
    """Whether the trace computes in float32 anywhere, or holds a 32-bit array as a constant."""
    jaxpr = open_jaxpr(closed)
    if any(var.aval.dtype in (np.float32, np.int32) for var in jaxpr.constvars):
        return True
    return any(
        any(getattr(var.aval, "dtype", None) == np.float32 for var in eqn.outvars)
        or any(map(has_narrow_parts, _inner_jaxprs(eqn)))
        for eqn in jaxpr.eqns
    )
