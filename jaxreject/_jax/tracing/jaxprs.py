"""The one way to replay a jaxpr, on arrays or on any other kind of value."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from jax.extend.core import ClosedJaxpr, Jaxpr

V = TypeVar("V")

# Equations whose value is that of one inner jaxpr. The last two carry a derivative rule as well.
CALLS = {"jit", "pjit", "closed_call", "core_call", "remat", "remat2", "checkpoint"}
CALLS |= {"custom_jvp_call", "custom_vjp_call"}
VARYING_CASTS = ("pvary", "pcast", "pbroadcast")


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, Jaxpr | ClosedJaxpr)


def open_jaxpr(jaxpr: Any) -> Any:
    return getattr(jaxpr, "jaxpr", jaxpr)


def called_jaxpr(eqn: Any) -> Any:
    return next(eqn.params[key] for key in ("jaxpr", "call_jaxpr") if key in eqn.params)


def name_of(eqn: Any) -> str:
    return eqn.params.get("name") or open_jaxpr(called_jaxpr(eqn)).debug_info.func_name


def scan_carries(eqn: Any) -> slice:
    """Which operands of a `scan` are carried. Its parameters differ by version; ranks do not."""
    body = open_jaxpr(eqn.params["jaxpr"])
    end, count = (
        sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))
        for outer, inner in ((eqn.invars, body.invars), (eqn.outvars, body.outvars))
    )
    return slice(end - count, end)


def bind(primitive: Any, params: dict[str, Any], operands: Sequence[Any]) -> list[Any]:
    """Apply an equation's primitive. The result is a list, whatever the number of outputs."""
    bound = primitive.get_bind_params(params)
    functions, bound = bound if isinstance(bound, tuple) else ((), bound)
    results = primitive.bind(*functions, *operands, **bound)
    return list(results) if primitive.multiple_results else [results]


def replay(
    closed: Any,
    inputs: Sequence[V],
    apply: Callable[[Any, list[V]], Sequence[V]],
    constant: Callable[[Any, Any], V],
) -> list[V]:
    """Run `apply(equation, operands)` in order. `constant(value, aval)` admits each constant."""
    jaxpr = open_jaxpr(closed)
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    for var, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
        values[var] = constant(value, var.aval)

    def read(atom: Any) -> V:
        return constant(atom.val, atom.aval) if hasattr(atom, "val") else values[atom]

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, apply(eqn, list(map(read, eqn.invars))), strict=True))
    return list(map(read, jaxpr.outvars))
