"""Which rule bounds which operation."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreject._intervals.core import floats as fl
from jaxreject._intervals.core import interval as iv
from jaxreject._intervals.core.errors import UnsupportedPrimitive
from jaxreject._intervals.core.interval import Interval
from jaxreject._intervals.graph.nodes import Node
from jaxreject._intervals.rules import arithmetic as ar
from jaxreject._intervals.rules import elementary as el
from jaxreject._intervals.rules import (
    indexing,
    integers,
    linalg,
    logsumexp,
    powers,
    tables,
    underflow,
)
from jaxreject._intervals.rules import piecewise as pw
from jaxreject._intervals.rules import reductions as rd
from jaxreject._intervals.rules.special import calls, convex, functions, incomplete, oscillating

Rule = Callable[..., Any]

# Elementwise rules, by the kind of the first operand. They take spans.
_ANY: dict[str, Rule] = {
    "lt": pw.less,
    "le": pw.less_equal,
    "gt": lambda a, b: pw.less(b, a),
    "ge": lambda a, b: pw.less_equal(b, a),
    "eq": pw.equal,
    "ne": lambda a, b: pw.logical_not(pw.equal(a, b)),
    "lt_to": functools.partial(pw.total_order, pw.less),
    "le_to": functools.partial(pw.total_order, pw.less_equal),
    "select_n": pw.select,
    "max": pw.maximum,
    "min": pw.minimum,
    "clamp": pw.clamp,
    "sign": functools.partial(pw.staircase, lax.sign),
}
_BOOLEAN: dict[str, Rule] = {
    **_ANY,
    "not": pw.logical_not,
    "and": pw.logical_and,
    "or": pw.logical_or,
    "xor": pw.logical_xor,
}
_BITWISE: dict[str, Rule] = {
    "or": lax.bitwise_or,
    "xor": lax.bitwise_xor,
    "not": lax.bitwise_not,
    "shift_left": lax.shift_left,
    "shift_right_logical": lax.shift_right_logical,
    "shift_right_arithmetic": lax.shift_right_arithmetic,
    "population_count": lax.population_count,
}
_INTEGER: dict[str, Rule] = {
    **_ANY,
    "add": integers.add,
    "sub": integers.subtract,
    "neg": integers.negate,
    "mul": integers.multiply,
    "div": integers.divide,
    "rem": integers.remainder,
    "abs": integers.absolute,
    "square": integers.square,
    "and": integers.bitwise_and,
    **{op: functools.partial(integers.bitwise, function) for op, function in _BITWISE.items()},
}
_FLOAT: dict[str, Rule] = {
    **_ANY,
    "add": ar.add,
    "add_any": ar.add,
    "sub": ar.subtract,
    "neg": ar.negate,
    "mul": ar.multiply,
    "div": ar.divide,
    "abs": ar.absolute,
    "square": ar.square,
    "same_value": ar.same_value,
    "rem": pw.remainder,
    "floor": functools.partial(pw.rounding, lax.floor),
    "ceil": functools.partial(pw.rounding, lax.ceil),
    "is_nan": pw.is_nan,
    "is_finite": pw.is_finite,
    "pow": lambda x, y: underflow.flagging(powers.power)(x, _converted(y, x.lo.dtype)),
    "exp": el.exp,
    "exp2": el.exp2,
    "expm1": el.expm1,
    "log": el.log,
    "log1p": el.log1p,
    "rsqrt": el.rsqrt,
    "sin": el.sin,
    "cos": el.cos,
    "tan": el.tan,
    "cosh": el.cosh,
    "atan2": el.atan2,
    "lgamma": functions.lgamma,
    "digamma": functions.digamma,
    "bessel_i0e": functions.bessel_i0e,
    "bessel_i1e": functions.bessel_i1e,
    "library.log_ndtr": functions.log_ndtr,
    "library.ndtr": functions.NDTR,
    "library.ndtri": functions.NDTRI,
    "library.betaln": functions.betaln,
    "library.gamma_real": functions.gamma,
    "library.sinc": oscillating.sinc,
    "igamma": underflow.flagging(functools.partial(incomplete.gamma, is_upper=False)),
    "igammac": functools.partial(incomplete.gamma, is_upper=True),
    "regularized_incomplete_beta": underflow.flagging(incomplete.beta),
    "polygamma": convex.polygamma,
    "zeta": convex.zeta,
    "bounded": pw.bounded,
    "hypot": powers.hypot,
    "either_zero": pw.either_zero,
    "library.signbit": pw.signbit,
    "log2": lambda x: el.in_units(el.log(x), 1 / np.log(2)),
    "sinpi": lambda x: el.sin(el.in_units(x, np.pi)),
    "cospi": lambda x: el.cos(el.in_units(x, np.pi)),
    "tanpi": lambda x: el.tan(el.in_units(x, np.pi)),
    "fma": ar.multiply_add,
    "fmuladd": ar.multiply_add,
    "polynomial": powers.polynomial,
    "one_minus_square": powers.one_minus_square,
    "logaddexp": logsumexp.logaddexp,
    **el.MONOTONE,
}


_FLOAT |= {op: underflow.flagging(_FLOAT[op]) for op in ("mul", "div", "square")}
_FLOAT |= {
    op: underflow.flagging(_FLOAT[op], zero_is_safe=True)
    for op in ("exp", "exp2", "erfc", "logistic", "library.ndtr", "igammac")
}


def _elementwise(x: Interval) -> dict[str, Rule]:
    return _FLOAT if fl.is_float(x.lo) else _INTEGER if fl.is_integer(x.lo) else _BOOLEAN


def _converted(x: Interval, dtype: Any) -> Interval:
    if x.is_constant and x.lo.dtype != dtype:
        return iv.constant(x.lo.astype(dtype)).flagged(x.flags)
    return integers.convert(x, dtype)


def _integer_power(node: Node, x: Interval) -> Interval:
    if not fl.is_float(x.lo):
        return integers.power(x, node.params["y"])
    return underflow.flagging(functools.partial(powers.integer_power, n=node.params["y"]))(x)


def _round(node: Node, x: Interval) -> Interval:
    return pw.rounding(lambda v: lax.round(v, node.params["rounding_method"]), x)


def _move(node: Node, x: Interval) -> Interval:
    params = node.params
    moves: dict[str, Rule] = {
        "broadcast_in_dim": lambda v: lax.broadcast_in_dim(
            v, node.shape, params["broadcast_dimensions"]
        ),
        "reshape": lambda v: lax.reshape(v, node.shape, params["dimensions"]),
    }
    moved = iv.rearrange(moves.get(node.op, lambda v: node.primitive.bind(v, **params)), x)
    return moved.replace(shift=x.shift)


def _move_to_several(node: Node, x: Interval) -> list[Interval]:
    def part(index: int) -> Interval:
        return iv.rearrange(lambda v: node.primitive.bind(v, **node.params)[index], x)

    several = node.params["sizes"] if node.op == "split" else range(x.shape[node.params["axis"]])
    return [part(index) for index in range(len(several))]


def _concatenate(node: Node, *parts: Interval) -> Interval:
    return iv.rearrange(lambda *v: lax.concatenate(v, node.params["dimension"]), *parts)


def _stack(node: Node, *parts: Interval) -> Interval:
    return iv.rearrange(lambda *v: jnp.stack(v, node.params["axis"]), *parts)


def _pad(node: Node, x: Interval, fill: Interval) -> Interval:
    return iv.rearrange(lambda v, f: lax.pad(v, f, node.params["padding_config"]), x, fill)


def _axes(node: Node) -> tuple[int, ...]:
    return tuple(node.params["axes"])


def _reduce_sum(node: Node, x: Interval) -> Interval:
    if "in_order" in node.params:
        return rd.reduce_sum(x, _axes(node), fl.dot_error)
    terms = node.args[0]
    while terms.op in ("reshape", "squeeze", "transpose", "same_value"):
        terms = terms.args[0]
    weighted = any(not arg.dependent and arg.shape for arg in terms.args)
    uneven = 1 in terms.shape or any(arg.op == "broadcast_in_dim" for arg in terms.args)
    is_dot = terms.op in ("mul", "div", "square", "integer_pow") and (weighted or uneven)
    return rd.reduce_sum(x, _axes(node), fl.product_sum_error if is_dot else fl.sum_error)


def _reduce_extreme(node: Node, x: Interval) -> Interval:
    if node.op in ("reduce_or", "reduce_and") and x.lo.dtype != bool:
        raise UnsupportedPrimitive(node.op, "on integers")
    return rd.reduce_extreme(x, _axes(node), greatest=node.op in ("reduce_max", "reduce_or"))


def _arg_extreme(node: Node, x: Interval) -> Interval:
    return rd.arg_extreme(x, _axes(node)[0], node.dtype, greatest=node.op == "argmax")


def _running(op: str, node: Node, x: Interval) -> Interval:
    return rd.running(_elementwise(x)[op], x, node.params["axis"], node.params["reverse"])


def _sort(node: Node, x: Interval, *others: Interval) -> list[Interval]:
    if others:
        raise UnsupportedPrimitive("sort", "of several arrays")
    return [rd.sort(x, node.params["dimension"])]


def _dot_general(node: Node, a: Interval, b: Interval) -> Interval:
    if node.dtype == bool:
        raise UnsupportedPrimitive("dot_general", "on booleans")
    a, b = _converted(a, node.dtype), _converted(b, node.dtype)
    return linalg.dot_general(a, b, node.params["dimension_numbers"])


def _interp(node: Node, x: Interval, *constants: Interval) -> Interval:
    knots, values, *outside = map(iv.raw, constants)
    given = dict(zip(node.params["given"], outside, strict=True))
    return tables.interp(x, knots, values, given.get("left"), given.get("right"))


def _multilinear(node: Node, table: Interval, *at: Interval) -> Interval:
    if len(at) < len(table.shape):
        at = tuple(iv.rearrange(operator.itemgetter(i), at[0]) for i in range(len(table.shape)))
    return tables.multilinear(iv.raw(table), at, **node.params)


def _with_params(rule: Rule) -> Rule:
    return lambda node, *spans: rule(*spans, **node.params)


# Rules that take the node as well, for its parameters.
_GENERAL: dict[str, Rule] = {
    "convert_element_type": lambda node, x: integers.convert(x, node.dtype),
    "integer_pow": _integer_power,
    "round": _round,
    **dict.fromkeys(
        ("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "tile"), _move
    ),
    "split": _move_to_several,
    "unstack": _move_to_several,
    "concatenate": _concatenate,
    "stack": _stack,
    "pad": _pad,
    "dynamic_slice": _with_params(indexing.dynamic_slice),
    "dynamic_update_slice": _with_params(indexing.dynamic_update_slice),
    "gather": _with_params(indexing.gather),
    "scatter": _with_params(indexing.scatter),
    "scatter-add": _with_params(indexing.scatter_add),
    "scatter-sub": lambda node, x, at, updates: indexing.scatter_add(
        x, at, _elementwise(x)["neg"](updates), **node.params
    ),
    "reduce_sum": _reduce_sum,
    "reduce_prod": lambda node, x: rd.fold(_elementwise(x)["mul"], x, _axes(node)),
    **dict.fromkeys(("reduce_max", "reduce_min", "reduce_or", "reduce_and"), _reduce_extreme),
    "argmax": _arg_extreme,
    "argmin": _arg_extreme,
    "cumsum": _with_params(rd.cumsum),
    "cumprod": functools.partial(_running, "mul"),
    "cummax": functools.partial(_running, "max"),
    "cummin": functools.partial(_running, "min"),
    "cumlogsumexp": functools.partial(_running, "logaddexp"),
    "sort": _sort,
    "dot_general": _dot_general,
    "triangular_solve": _with_params(linalg.triangular_solve),
    "quadratic_form": _with_params(linalg.quadratic_form),
    "logsumexp": _with_params(logsumexp.logsumexp),
    "weighted_logsumexp": _with_params(logsumexp.weighted_logsumexp),
    "log_softmax": _with_params(logsumexp.log_softmax),
    "share": _with_params(rd.share),
    "provided_equal": _with_params(pw.provided_equal),
    "if_whole": _with_params(pw.if_whole),
    "library.interp": _interp,
    "library.map_coordinates": _multilinear,
    "faddeeva": lambda node, x, y: oscillating.faddeeva(x, y, **node.params),
    **calls.RULES,
    "library.searchsorted": lambda node, t, x: tables.searchsorted(iv.raw(t), x, **node.params),
}


# Each element of their result depends on that element alone of each operand that is not constant.
ELEMENTWISE = {*_FLOAT, *_INTEGER, *_BOOLEAN, "convert_element_type", "integer_pow", "round"}
ELEMENTWISE |= {"provided_equal", "if_whole", "library.interp", "library.searchsorted"}
ELEMENTWISE |= {"faddeeva", "share"}

# These keep a zero or an infinity as it is, so they need not look for one that is gone.
_PASSING = {"neg", "abs", "mul", "square", "broadcast_in_dim", "reshape", "squeeze", "slice"}


def apply_rule(node: Node, operands: list[Interval]) -> Interval | list[Interval]:
    """Bound the result of a node that depends on the point."""
    if node.op in _GENERAL:
        result = _GENERAL[node.op](node, *operands)
    elif rule := _elementwise(operands[0]).get(node.op):
        result = rule(*iv.align(*operands))
    else:
        raise UnsupportedPrimitive(node.op)
    if isinstance(result, list):
        return [iv.expand(x, x.shape) for x in result]
    if result.lo.dtype != node.dtype:
        raise UnsupportedPrimitive(node.op, f"from {operands[0].lo.dtype} to {node.dtype}")
    return iv.expand(result if node.op in _PASSING else underflow.recovered(result), node.shape)
