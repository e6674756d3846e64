"""Rules that evaluate the user's own call to a library function.

The graph keeps the call as a program, with its order and coefficients. Here it becomes a function
of one argument, which a rule in `convex` or `oscillating` evaluates where it needs to.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxreject._intervals.core import floats as fl
from jaxreject._intervals.core import interval as iv
from jaxreject._intervals.core.errors import UnsupportedPrimitive
from jaxreject._intervals.core.floats import Array
from jaxreject._intervals.core.interval import Interval
from jaxreject._intervals.graph.nodes import Node
from jaxreject._intervals.rules.special import convex, oscillating
from jaxreject._jax.tracing.running import run_program


def _of_last_operand(
    rules: tuple[Callable[..., Interval], ...], node: Node, *operands: Interval
) -> Interval:
    """Bound one result of a call in which only the last operand depends on the point."""
    if node.args[-1].shape != node.shape:
        raise UnsupportedPrimitive(node.op, "of many orders at one argument")
    call, index = node.params["call"], node.params["index"]

    def function(at: Array) -> Array:
        return run_program(call, (), None, *map(iv.value_of, operands[:-1]), at)[index]

    return rules[index](jax.vmap(function), operands[-1])


def _legendre(node: Node, theta: Interval, n: Interval, m: Interval) -> Interval:
    """Bound a spherical harmonic of degree n and order m at phi = 0, where it is real."""
    call, (shape, _), phi = node.params["call"]

    def function(at: Array) -> Array:
        (value,) = run_program(call, (), None, n.lo, m.lo, at[: shape[0]], jnp.zeros(*phi))
        return fl.broadcast(value.real, at.shape)

    return oscillating.legendre(jax.vmap(function), theta, n.lo)


# For each library function, a rule for each of its results.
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
    f"library.{name}": functools.partial(_of_last_operand, rules)
    for name, rules in _BY_NAME.items()
}
