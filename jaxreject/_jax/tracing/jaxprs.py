"""Read a jaxpr in any supported version of JAX, and replay it on any kind of value."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from jax.extend.core import ClosedJaxpr, Jaxpr

from jaxreject._jax.aliases import Atom, Equation, JaxprLike, Numeric, Params, Shaped

V = TypeVar("V")

# Equations whose value is that of one inner jaxpr. The last two carry a derivative rule as well.
CALLS = {"jit", "pjit", "closed_call", "core_call", "remat", "remat2", "checkpoint"}
CALLS |= {"custom_jvp_call", "custom_vjp_call"}
# Equations that change only the mesh axes over which a value is said to vary.
VARYING_CASTS = ("pvary", "pcast", "pbroadcast")


def is_jaxpr(value: object) -> bool:
    return isinstance(value, Jaxpr | ClosedJaxpr)


def open_jaxpr(jaxpr: JaxprLike) -> JaxprLike:
    """Return the jaxpr inside a closed jaxpr. Anything else is returned as it is."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def called_jaxpr(eqn: Equation) -> JaxprLike:
    """Return the body of an equation whose primitive is in `CALLS`."""
    return next(eqn.params[key] for key in ("jaxpr", "call_jaxpr") if key in eqn.params)


def name_of(eqn: Equation) -> str:
    """Return the name of the function that such an equation calls."""
    return eqn.params.get("name") or open_jaxpr(called_jaxpr(eqn)).debug_info.func_name


def scan_carries(eqn: Equation) -> slice:
    """Return which operands of a `scan` are carried.

    The equation's parameters differ between versions of JAX, so ranks are compared: constants and
    carries have the same rank outside the body as inside, and scanned arrays have one more.
    """
    body = open_jaxpr(eqn.params["jaxpr"])
    end, count = (
        sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))
        for outer, inner in ((eqn.invars, body.invars), (eqn.outvars, body.outvars))
    )
    return slice(end - count, end)


def bind(primitive: Any, params: Params, operands: Sequence[Numeric]) -> list[Numeric]:
    """Apply an equation's primitive. The result is a list, whatever the number of outputs."""
    bound = primitive.get_bind_params(params)
    functions, bound = bound if isinstance(bound, tuple) else ((), bound)
    results = primitive.bind(*functions, *operands, **bound)
    return list(results) if primitive.multiple_results else [results]


def replay(
    closed: JaxprLike,
    inputs: Sequence[V],
    apply: Callable[[Equation, list[V]], Sequence[V]],
    constant: Callable[[Numeric, Shaped], V],
) -> list[V]:
    """Evaluate a jaxpr on values of any type, by calling `apply(equation, operands)` in order.

    `constant(value, aval)` converts each constant and literal to that type.
    """
    jaxpr = open_jaxpr(closed)
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    for var, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
        values[var] = constant(value, var.aval)

    def read(atom: Atom) -> V:
        return constant(atom.val, atom.aval) if hasattr(atom, "val") else values[atom]

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, apply(eqn, list(map(read, eqn.invars))), strict=True))
    return list(map(read, jaxpr.outvars))
