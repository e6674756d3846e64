"""Rules that evaluate the user's own call to a library function, order and coefficients and all."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxreject._intervals import convex, oscillating
from jaxreject._intervals import floats as fl
from jaxreject._intervals import span as sp
from jaxreject._intervals.errors import UnsupportedPrimitive
from jaxreject._intervals.graph import Node
from jaxreject._intervals.span import Span
from jaxreject._jax.running import run_program


def _of_the_last(rules: tuple[Callable[..., Span], ...], node: Node, *operands: Span) -> Span:
    """There is a rule for each of the call's results."""
    if node.args[-1].shape != node.shape:
        raise UnsupportedPrimitive(node.op, "of many orders at one argument")
    call, index = node.params["call"], node.params["index"]

    def function(at: Any) -> Any:
        return run_program(call, (), None, *map(sp.raw, operands[:-1]), at)[index]

    return rules[index](jax.vmap(function), operands[-1])


def _legendre(node: Node, theta: Span, n: Span, m: Span) -> Span:
    call, (shape, _), phi = node.params["call"]

    def function(at: Any) -> Any:
        (value,) = run_program(call, (), None, n.lo, m.lo, at[: shape[0]], jnp.zeros(*phi))
        return fl.broadcast(value.real, at.shape)

    return oscillating.legendre(jax.vmap(function), theta, n.lo)


_BY_NAME = {
    "erfcx": (convex.erfcx,),
    "expn": (convex.decaying,),
    "kn": (convex.decaying,),
    "iv": (convex.bessel_i,),
    "jn": (oscillating.bessel_j,),
    "dawsn": (oscillating.dawson,),
    "fresnel": (oscillating.fresnel, oscillating.fresnel),
    "sici": (oscillating.sine_integral, oscillating.cosine_integral),
}
RULES: dict[str, Callable[..., Span]] = {"legendre": _legendre} | {
    f"library.{name}": functools.partial(_of_the_last, rules) for name, rules in _BY_NAME.items()
}
