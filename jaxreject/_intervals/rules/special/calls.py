"""Rules that evaluate the user's own call to a library function, order and coefficients and all."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxreject._intervals.core import floats as fl
from jaxreject._intervals.core import interval as iv
from jaxreject._intervals.core.errors import UnsupportedPrimitive
from jaxreject._intervals.core.interval import Interval
from jaxreject._intervals.graph.nodes import Node
from jaxreject._intervals.rules.special import convex, oscillating
from jaxreject._jax.tracing.running import run_program


def _of_the_last(
    rules: tuple[Callable[..., Interval], ...], node: Node, *operands: Interval
) -> Interval:
    """There is a rule for each of the call's results."""
    if node.args[-1].shape != node.shape:
        raise UnsupportedPrimitive(node.op, "of many orders at one argument")
    call, index = node.params["call"], node.params["index"]

    def function(at: Any) -> Any:
        return run_program(call, (), None, *map(iv.raw, operands[:-1]), at)[index]

    return rules[index](jax.vmap(function), operands[-1])


def _legendre(node: Node, theta: Interval, n: Interval, m: Interval) -> Interval:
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
RULES: dict[str, Callable[..., Interval]] = {"legendre": _legendre} | {
    f"library.{name}": functools.partial(_of_the_last, rules) for name, rules in _BY_NAME.items()
}
