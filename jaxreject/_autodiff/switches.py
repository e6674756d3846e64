"""Find the places in a formula where a jump or a pole could move with the parameters.

A *switch* is a discrete outcome that depends on both the point and a parameter that is being
differentiated: a comparison, a floor, ceil or round, or the sign of what a logarithm, a power or a
division receives. To find them, the formula's jaxpr is replayed, and each value carries a note of
which of the two it depends on. Whether a switch does harm is for `jumps` to find out. A pole inside
a loop, or at the double zero of a sum, is not found.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxprs_in_params

from jaxreject._autodiff.attach import Variation
from jaxreject._jax.aliases import Equation, JaxprLike, Numeric
from jaxreject._jax.arrays import PyTree, is_float
from jaxreject._jax.pytrees import flatten
from jaxreject._jax.tracing.jaxprs import CALLS, bind, called_jaxpr, open_jaxpr, replay

PointFunction = Callable[[PyTree, PyTree], Array]  # from the parameters and one point to a scalar

# Bits that say what a value depends on.
_POINT = 1
_PARAMETER = 2
_BOTH = _POINT | _PARAMETER

_ORDERINGS = {"lt", "le", "gt", "ge"}
_STEPS = {"floor", "ceil", "round", "sign"}
_JUMPING = _ORDERINGS | _STEPS | {"rem", "lt_to", "le_to", "argmax", "argmin"}  # sought in loops
# For each of these operations, which operand makes it singular by being zero.
_SINGULAR_OPERAND = {"log": 0, "sqrt": 0, "rsqrt": 0, "pow": 0, "lgamma": 0, "atan2": 0, "div": 1}
# Each is taken to vanish only where one of its first k operands does, so x / scale has no zero of
# its own that could move.
_KEEP_ZEROS = {"mul": 2, "max": 2, "min": 2} | dict.fromkeys(
    ("abs", "neg", "square", "integer_pow", "pow", "sqrt", "cbrt", "div", "reshape", "squeeze"), 1
)
_KEEP_ZEROS |= {"broadcast_in_dim": 1, "convert_element_type": 1, "slice": 1}
# These are not zero where their operands are. Any operation in neither table is taken to have its
# operands' zeros as well as its own.
_LOSE_ZEROS = {"add", "sub", "exp", "log"}


class HiddenSwitchError(Exception):
    """A loop holds a switch, whose outcomes cannot be seen from outside it."""


class Switch(NamedTuple):
    """The outcome of one discrete operation at one point."""

    outcome: Array  # of any shape
    level: Array  # of the same shape: smooth, and constant along the boundary between two outcomes


class _Tracked(NamedTuple):
    """A value in the jaxpr, with what it depends on."""

    array: Numeric
    depends_on: int = 0  # a union of _POINT and _PARAMETER
    factors: tuple[Array, ...] = ()  # the values whose zeros could be moving zeros of this one


def find_switches(
    function: PointFunction, variation: Variation, point: PyTree
) -> Callable[[PyTree, PyTree], list[Switch]]:
    """Return a function like `function`, but which returns the switches met on the way."""
    dependences = [_PARAMETER * on for on in variation.active]
    dependences += [_POINT * is_float(leaf) for leaf in flatten(point)[0]]

    def switches(parameters: PyTree, point: PyTree) -> list[Switch]:
        # Traced for each call, since in `shard_map` a jaxpr fits only inputs that vary alike.
        closed = jax.make_jaxpr(function)(parameters, point)
        found: list[Switch] = []
        _replay_jaxpr(
            closed, list(map(_Tracked, flatten((parameters, point))[0], dependences)), found
        )
        return found

    return switches


def _replay_jaxpr(
    closed: JaxprLike, inputs: Sequence[_Tracked], found: list[Switch]
) -> list[_Tracked]:
    """Evaluate a jaxpr on tracked values, and append its switches to `found`."""
    apply = functools.partial(_replay_equation, found=found)
    return replay(closed, inputs, apply, lambda x, _: _Tracked(x))


def _replay_equation(eqn: Equation, args: list[_Tracked], found: list[Switch]) -> list[_Tracked]:
    """Evaluate one equation likewise. Every branch of a `cond` is run, to expose its switches."""
    op, depends_on = eqn.primitive.name, _union(args)
    if depends_on and op in CALLS:
        return _replay_jaxpr(called_jaxpr(eqn), args, found)
    if depends_on and op == "cond":
        branches = [_replay_jaxpr(branch, args[1:], found) for branch in eqn.params["branches"]]
        return [_select(args[0], *cases) for cases in zip(*branches, strict=True)]
    results = bind(eqn.primitive, eqn.params, [arg.array for arg in args])
    if depends_on != _BOTH:
        return [_Tracked(result, depends_on) for result in results]
    found.extend(_switches_of(eqn, args, results))
    sources = args[: 0 if op in _LOSE_ZEROS else _KEEP_ZEROS.get(op)]
    factors = tuple({id(f): f for arg in sources for f in arg.factors}.values())

    def track(result: Array) -> _Tracked:
        zeros = factors if op in _KEEP_ZEROS else (*factors, result)
        return _Tracked(result, depends_on, zeros if is_float(result) else ())

    return list(map(track, results))


def _select(*args: _Tracked) -> _Tracked:
    """Choose among the later arguments by the first. The result may be zero wherever any is."""
    factors = tuple(factor for case in args[1:] for factor in case.factors)
    return _Tracked(lax.select_n(*(arg.array for arg in args)), _union(args), factors)


def _switches_of(eqn: Equation, args: list[_Tracked], results: list[Array]) -> list[Switch]:
    """Return the switches in one equation that depends on both the point and a parameter."""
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
    if op in _SINGULAR_OPERAND or (op == "integer_pow" and eqn.params["y"] < 0):
        return [Switch(factor < 0, factor) for factor in args[_SINGULAR_OPERAND.get(op, 0)].factors]
    if any(map(is_float, results)) and any(map(_may_jump, jaxprs_in_params(eqn.params))):
        raise HiddenSwitchError
    # Any other way from floats to integers. An index has no level, so any variation counts.
    return [
        Switch(r, floats[0] if op == "convert_element_type" else _blend(floats, r.shape))
        for r in results
        if not is_float(r)
    ]


def _blend(arrays: list[Array], shape: tuple[int, ...]) -> Array:
    """Return a stand-in level of this shape, which changes whenever any of the arrays does."""
    return jnp.full(shape, sum(jnp.sum(array).astype(arrays[0].dtype) for array in arrays))


def _may_jump(jaxpr: JaxprLike) -> bool:
    """Return whether the jaxpr, at any depth, orders, rounds or truncates a float."""
    for eqn in open_jaxpr(jaxpr).eqns:
        op = eqn.primitive.name
        truncates = op == "convert_element_type" and not is_float(eqn.outvars[0].aval)
        jumps = (truncates or op in _JUMPING) and is_float(eqn.invars[0].aval)
        if jumps or any(map(_may_jump, jaxprs_in_params(eqn.params))):
            return True
    return False


def _union(values: Sequence[_Tracked]) -> int:
    return functools.reduce(operator.or_, (value.depends_on for value in values), 0)
