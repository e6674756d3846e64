"""Recognise calls to JAX library functions that have rules of their own.

A name only suggests a candidate. The call's body must then be the same program as the library's
for the same argument types, so a user's function of the same name is never mistaken for it.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special

from jaxreject._intervals.graph import Graph, Node
from jaxreject._jax.jaxprs import called_jaxpr, name_of
from jaxreject._jax.programs import whole

Candidate = tuple[Callable[..., Any], dict[str, Any]]

# By the name of the call that each makes, where it makes one: that varies with the JAX version.
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "log_ndtr": jax.scipy.special.log_ndtr,
    "ndtr": jax.scipy.special.ndtr,
    "_ndtri": jax.scipy.special.ndtri,
    "_betaln": jax.scipy.special.betaln,
    "gamma_real": jax.scipy.special.gamma,
    "sinc": jnp.sinc,
    "signbit": jnp.signbit,
}


def _interp(*args: Any, given: tuple[str, ...]) -> Any:
    return jnp.interp(*args[:3], **dict(zip(given, args[3:], strict=True)))


def _candidates(name: str, args: Sequence[Node]) -> Iterator[Candidate]:
    dependent = [arg.dependent for arg in args]
    if name in _ELEMENTWISE and any(dependent) and all(a.dtype.kind == "f" for a in args):
        yield _ELEMENTWISE[name], {}
    if name == "searchsorted" and dependent == [False, True] and len(args[0].shape) == 1:
        for side in ("left", "right"):
            yield jnp.searchsorted, {"side": side}
    if name == "_interp" and len(args) >= 3 and dependent[0] and not any(dependent[1:]):
        for given in ((), ("left",), ("right",), ("left", "right")):
            if len(given) == len(args) - 3 and not any(arg.shape for arg in args[3:]):
                yield _interp, {"given": given}


def _matches(eqn: Any, function: Callable[..., Any]) -> bool:
    try:
        reference = jax.make_jaxpr(function)(*(var.aval for var in eqn.invars))
    except (TypeError, ValueError):  # The library does not take these arguments.
        return False
    calls = [e for e in reference.eqns if e.primitive is eqn.primitive]
    return whole(called_jaxpr(eqn)).digest in [whole(called_jaxpr(call)).digest for call in calls]


def recognise(graph: Graph, eqn: Any, args: Sequence[Node]) -> Node | None:
    """One node for the whole call, if it is to a known library function."""
    name = "" if graph.is_template else name_of(eqn)
    for function, params in _candidates(name, args):
        if _matches(eqn, functools.partial(function, **params)):
            result = eqn.outvars[0].aval
            if name == "_interp":
                x = graph.apply("convert_element_type", args[:1], result, new_dtype=result.dtype)
                args = [x, *args[1:]]
            return graph.apply(f"library.{name.lstrip('_')}", args, result, **params)
    return None
