"""Find the places in a formula where a jump or a pole could move with the parameters.

A *switch* is a discrete outcome that depends on both the point and a moving parameter: a
comparison, a rounding, or the sign of what a logarithm, a power or a division receives. A formula
with none is safe. Whether a switch does harm is for `jumps` to find out.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxprs_in_params

from jaxreject._autodiff.attach import Variation
from jaxreject._jax.arrays import PyTree, is_float
from jaxreject._jax.pytrees import flatten
from jaxreject._jax.tracing.jaxprs import CALLS, bind, called_jaxpr, open_jaxpr, replay

_POINT, _PARAMETER, _BOTH = 1, 2, 3
_ORDERINGS = {"lt", "le", "gt", "ge"}
_STEPS = {"floor", "ceil", "round", "sign"}
_JUMPING = _ORDERINGS | _STEPS | {"rem", "lt_to", "le_to", "argmax", "argmin"}
# By the operand whose zero is singular.
_SINGULAR = {"log": 0, "sqrt": 0, "rsqrt": 0, "pow": 0, "lgamma": 0, "atan2": 0, "div": 1}
# These vanish only where one of so many first operands does, so x / scale has no moving zero.
_KEEP_ZEROS = {"mul": 2, "max": 2, "min": 2} | dict.fromkeys(
    ("abs", "neg", "square", "integer_pow", "pow", "sqrt", "cbrt", "div", "reshape", "squeeze"), 1
)
_KEEP_ZEROS |= {"broadcast_in_dim": 1, "convert_element_type": 1, "slice": 1}
_LOSE_ZEROS = {"add", "sub", "exp", "log"}  # anything else is taken to pass its operands' zeros on


class HiddenSwitchError(Exception):
    """A loop holds a switch, which cannot be watched from outside."""


class Switch(NamedTuple):
    outcome: Array
    level: Array  # smooth, and constant along the boundary between two outcomes


class _Value(NamedTuple):
    array: Any
    taint: int = 0
    factors: tuple[Any, ...] = ()  # those that could vanish at a moving place


def find_switches(
    function: Callable[[PyTree, PyTree], Any], variation: Variation, point: PyTree
) -> Callable[[PyTree, PyTree], list[Switch]]:
    """Like `function(parameters, point)`, but it returns the switches met on the way."""
    taints = [_PARAMETER * on for on in variation.active]
    taints += [_POINT * is_float(leaf) for leaf in flatten(point)[0]]

    def switches(parameters: PyTree, point: PyTree) -> list[Switch]:
        # Traced for each call, since in `shard_map` a jaxpr fits only inputs that vary alike.
        closed = jax.make_jaxpr(function)(parameters, point)
        found: list[Switch] = []
        _walk(closed, list(map(_Value, flatten((parameters, point))[0], taints)), found)
        return found

    return switches


def _walk(closed: Any, inputs: Sequence[_Value], found: list[Switch]) -> list[_Value]:
    return replay(closed, inputs, functools.partial(_equation, found=found), lambda x, _: _Value(x))


def _equation(eqn: Any, args: list[_Value], found: list[Switch]) -> list[_Value]:
    op, taint = eqn.primitive.name, _union(args)
    if taint and op in CALLS:
        return _walk(called_jaxpr(eqn), args, found)
    if taint and op == "cond":
        branches = [_walk(branch, args[1:], found) for branch in eqn.params["branches"]]
        return [
            _Value(
                lax.select_n(args[0].array, *(c.array for c in cases)), _union([args[0], *cases])
            )
            for cases in zip(*branches, strict=True)
        ]
    results = bind(eqn.primitive, eqn.params, [arg.array for arg in args])
    if taint != _BOTH:
        return [_Value(result, taint) for result in results]
    found.extend(_switches_of(eqn, args, results))
    sources = args[: 0 if op in _LOSE_ZEROS else _KEEP_ZEROS.get(op)]
    factors = tuple({id(f): f for arg in sources for f in arg.factors}.values())
    return [
        _Value(r, taint, (factors + (r,) * (op not in _KEEP_ZEROS)) * is_float(r)) for r in results
    ]


def _switches_of(eqn: Any, args: list[_Value], results: list[Array]) -> list[Switch]:
    op, arrays = eqn.primitive.name, [jnp.asarray(arg.array) for arg in args]
    floats = [array for array in arrays if is_float(array)]
    # NaN and infinity start at another switch, so tests for them add nothing.
    if not floats or op == "is_finite" or (op in ("eq", "ne") and args[0] is args[1]):
        return []
    if op in _ORDERINGS or op in ("eq", "ne"):
        return [Switch(results[0], jnp.subtract(*jnp.broadcast_arrays(*arrays)))]
    if op in _STEPS:
        return [Switch(results[0], arrays[0])]
    if op == "rem":
        ratio = lax.div(*arrays)
        return [Switch(jnp.trunc(ratio), ratio)]
    if op == "log1p":
        return [Switch(arrays[0] < -1, arrays[0])]
    if op in _SINGULAR or (op == "integer_pow" and eqn.params["y"] < 0):
        return [Switch(factor < 0, factor) for factor in args[_SINGULAR.get(op, 0)].factors]
    if any(map(is_float, results)) and any(map(_may_jump, jaxprs_in_params(eqn.params))):
        raise HiddenSwitchError
    # Any other way from floats to integers. An index has no level, so any variation counts.
    return [
        Switch(r, floats[0] if op == "convert_element_type" else _blend(floats, r.shape))
        for r in results
        if not is_float(r)
    ]


def _blend(arrays: list[Array], shape: tuple[int, ...]) -> Array:
    return jnp.full(shape, sum(jnp.sum(array).astype(arrays[0].dtype) for array in arrays))


def _may_jump(jaxpr: Any) -> bool:
    def jumps(eqn: Any) -> bool:
        truncates = eqn.primitive.name == "convert_element_type" and not is_float(
            eqn.outvars[0].aval
        )
        return (truncates or eqn.primitive.name in _JUMPING) and is_float(eqn.invars[0].aval)

    return any(
        jumps(eqn) or any(map(_may_jump, jaxprs_in_params(eqn.params)))
        for eqn in open_jaxpr(jaxpr).eqns
    )


def _union(values: Sequence[_Value]) -> int:
    return sum(bit for bit in (_POINT, _PARAMETER) if any(value.taint & bit for value in values))
