"""Which rule bounds which operation.

A rule takes an `Interval` for each operand and returns one for the result. It must hold for every
value that XLA can compute from operands within their bounds, rounding included. Wide bounds only
cost proposals, but bounds that are too narrow make the draws wrong.

To add a rule for a primitive:

1. Write it in the file of its family. For a monotone function, an entry in
   `elementary.MONOTONE` is the whole rule, and is entered in `_FLOAT` for you. Otherwise follow
   `elementary.tan`:
   - call `iv.tighten` on the operands, or `restrict` if the function has a domain;
   - compute the ends of the result, and move them outwards with `fl.down` and `fl.up`;
   - pass on the operands' flags, and add NAN and OUT_OF_RANGE wherever they can arise;
   - attach a first-order form, usually by `chord`. Without one the bounds are valid, but flat.
2. Enter it below, under the primitive's name. An elementwise rule goes in `_FLOAT`, `_INTEGER` or
   `_BOOLEAN`, wrapped in `underflow.flagging` if its result can underflow. A rule that needs the
   primitive's parameters goes in `_WITH_NODE`, and also in `ELEMENTWISE` if it is elementwise.
   For a case that it cannot bound, a rule raises `UnsupportedPrimitive`.
3. Test it in `tests/intervals/rules`. A line in a table of `test_rules.py`, or of
   `test_scientific_rules.py` for special functions and tables, checks it against XLA's values on
   random boxes. If it assumes an error for one of XLA's functions, add a line to
   `test_accuracy.py`, which checks that against mpmath. Run them with `pytest --optimised -m ""`.
4. List the operation in `docs/reference/supported-operations.md`.

Some names here are not JAX primitives. `graph` makes them, for a call to JAX's library
("library.*") or an expression that is bounded better as a whole. `scan` is sent to `loops` by
`evaluate`.
"""

import functools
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
from jaxreject._intervals.rules import (
    arithmetic,
    elementary,
    indexing,
    integers,
    linalg,
    logsumexp,
    piecewise,
    powers,
    reductions,
    tables,
    underflow,
)
from jaxreject._intervals.rules.special import calls, convex, functions, incomplete, oscillating
from jaxreject._jax.aliases import DType

Rule = Callable[..., Any]  # It returns an `Interval`, or a list with one for each result.

# Elementwise rules, by the kind of dtype of the first operand. They take aligned intervals.
_EVERY_DTYPE: dict[str, Rule] = {
    "lt": piecewise.less,
    "le": piecewise.less_equal,
    "gt": lambda a, b: piecewise.less(b, a),
    "ge": lambda a, b: piecewise.less_equal(b, a),
    "eq": piecewise.equal,
    "ne": lambda a, b: piecewise.logical_not(piecewise.equal(a, b)),
    "lt_to": functools.partial(piecewise.total_order, piecewise.less),
    "le_to": functools.partial(piecewise.total_order, piecewise.less_equal),
    "select_n": piecewise.select,
    "max": piecewise.maximum,
    "min": piecewise.minimum,
    "clamp": piecewise.clamp,
    "sign": functools.partial(piecewise.staircase, lax.sign),
}
_BOOLEAN: dict[str, Rule] = {
    **_EVERY_DTYPE,
    "not": piecewise.logical_not,
    "and": piecewise.logical_and,
    "or": piecewise.logical_or,
    "xor": piecewise.logical_xor,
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
    **_EVERY_DTYPE,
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
    **_EVERY_DTYPE,
    "add": arithmetic.add,
    "add_any": arithmetic.add,
    "sub": arithmetic.subtract,
    "neg": arithmetic.negate,
    "mul": arithmetic.multiply,
    "div": arithmetic.divide,
    "abs": arithmetic.absolute,
    "square": arithmetic.square,
    "same_value": arithmetic.same_value,
    "rem": piecewise.remainder,
    "floor": functools.partial(piecewise.rounding, lax.floor),
    "ceil": functools.partial(piecewise.rounding, lax.ceil),
    "is_nan": piecewise.is_nan,
    "is_finite": piecewise.is_finite,
    "pow": lambda x, y: underflow.flagging(powers.power)(x, _converted(y, x.lo.dtype)),
    "exp": elementary.exp,
    "exp2": elementary.exp2,
    "expm1": elementary.expm1,
    "log": elementary.log,
    "log1p": elementary.log1p,
    "rsqrt": elementary.rsqrt,
    "sin": elementary.sin,
    "cos": elementary.cos,
    "tan": elementary.tan,
    "cosh": elementary.cosh,
    "atan2": elementary.atan2,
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
    "bounded": piecewise.bounded,
    "hypot": powers.hypot,
    "either_zero": piecewise.either_zero,
    "library.signbit": piecewise.signbit,
    "log2": lambda x: elementary.times_real(elementary.log(x), 1 / np.log(2)),
    "sinpi": lambda x: elementary.sin(elementary.times_real(x, np.pi)),
    "cospi": lambda x: elementary.cos(elementary.times_real(x, np.pi)),
    "tanpi": lambda x: elementary.tan(elementary.times_real(x, np.pi)),
    "fma": arithmetic.multiply_add,
    "fmuladd": arithmetic.multiply_add,
    "polynomial": powers.polynomial,
    "one_minus_square": powers.one_minus_square,
    "logaddexp": logsumexp.logaddexp,
    **elementary.MONOTONE,
}
# The rules whose results can underflow, beside those that are wrapped above.
_FLOAT |= {op: underflow.flagging(_FLOAT[op]) for op in ("mul", "div", "square")}
_FLOAT |= {
    op: underflow.flagging(_FLOAT[op], never_zero=True)
    for op in ("exp", "exp2", "erfc", "logistic", "library.ndtr", "igammac")
}


def _elementwise(x: Interval) -> dict[str, Rule]:
    """Return the table of elementwise rules for the dtype of x."""
    return _FLOAT if fl.is_float(x.lo) else _INTEGER if fl.is_integer(x.lo) else _BOOLEAN


def _converted(x: Interval, dtype: DType) -> Interval:
    """Convert x to the dtype. A constant stays a constant."""
    if x.is_constant and x.lo.dtype != dtype:
        return iv.constant(x.lo.astype(dtype)).flagged(x.flags)
    return integers.convert(x, dtype)


def _integer_power(node: Node, x: Interval) -> Interval:
    if not fl.is_float(x.lo):
        return integers.power(x, node.params["y"])
    return underflow.flagging(functools.partial(powers.integer_power, n=node.params["y"]))(x)


def _round(node: Node, x: Interval) -> Interval:
    return piecewise.rounding(lambda v: lax.round(v, node.params["rounding_method"]), x)


def _move(node: Node, x: Interval) -> Interval:
    """Bound an operation that only copies the elements of one array."""
    params = node.params
    moves: dict[str, Rule] = {
        "broadcast_in_dim": lambda v: lax.broadcast_in_dim(
            v, node.shape, params["broadcast_dimensions"]
        ),
        "reshape": lambda v: lax.reshape(v, node.shape, params["dimensions"]),
    }
    moved = iv.rearrange(moves.get(node.op, lambda v: node.primitive.bind(v, **params)), x)
    return moved.replace(added_size=x.added_size)


def _move_to_several(node: Node, x: Interval) -> list[Interval]:
    """Bound `split` or `unstack`, which copy one array into several."""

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
    """Bound a sum, with the rounding error of the order in which XLA will add it.

    A dot product that `graph` spelled out is marked "in_order". XLA may also turn a sum of products
    into one, if a factor is a constant array, is broadcast or has an axis of length one.
    """
    if "in_order" in node.params:
        return reductions.reduce_sum(x, _axes(node), fl.dot_error)
    terms = node.args[0]
    while terms.op in ("reshape", "squeeze", "transpose", "same_value"):
        terms = terms.args[0]
    weighted = any(not arg.dependent and arg.shape for arg in terms.args)
    uneven = 1 in terms.shape or any(arg.op == "broadcast_in_dim" for arg in terms.args)
    is_dot = terms.op in ("mul", "div", "square", "integer_pow") and (weighted or uneven)
    return reductions.reduce_sum(x, _axes(node), fl.product_sum_error if is_dot else fl.sum_error)


def _reduce_extreme(node: Node, x: Interval) -> Interval:
    if node.op in ("reduce_or", "reduce_and") and x.lo.dtype != bool:
        raise UnsupportedPrimitive(node.op, "on integers")
    greatest = node.op in ("reduce_max", "reduce_or")
    return reductions.reduce_extreme(x, _axes(node), greatest)


def _arg_extreme(node: Node, x: Interval) -> Interval:
    return reductions.arg_extreme(x, _axes(node)[0], node.dtype, greatest=node.op == "argmax")


def _running(op: str, node: Node, x: Interval) -> Interval:
    """Bound a cumulative reduction by the elementwise operation `op`."""
    return reductions.running(_elementwise(x)[op], x, node.params["axis"], node.params["reverse"])


def _sort(node: Node, x: Interval, *others: Interval) -> list[Interval]:
    if others:
        raise UnsupportedPrimitive("sort", "of several arrays")
    return [reductions.sort(x, node.params["dimension"])]


def _dot_general(node: Node, a: Interval, b: Interval) -> Interval:
    if node.dtype == bool:
        raise UnsupportedPrimitive("dot_general", "on booleans")
    a, b = _converted(a, node.dtype), _converted(b, node.dtype)
    return linalg.dot_general(a, b, node.params["dimension_numbers"])


def _with_params(rule: Rule) -> Rule:
    """Adapt a rule that takes the node's parameters as keywords."""
    return lambda node, *operands: rule(*operands, **node.params)


# Rules that take the node first, for its parameters. Their operands are not aligned.
_WITH_NODE: dict[str, Rule] = {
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
    "reduce_prod": lambda node, x: reductions.fold(_elementwise(x)["mul"], x, _axes(node)),
    **dict.fromkeys(("reduce_max", "reduce_min", "reduce_or", "reduce_and"), _reduce_extreme),
    "argmax": _arg_extreme,
    "argmin": _arg_extreme,
    "cumsum": _with_params(reductions.cumsum),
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
    "share": _with_params(reductions.share),
    "provided_equal": _with_params(piecewise.provided_equal),
    "if_whole": _with_params(piecewise.if_whole),
    "library.interp": _with_params(tables.interp),
    "library.map_coordinates": _with_params(tables.multilinear),
    "faddeeva": _with_params(oscillating.faddeeva),
    **calls.RULES,
    "library.searchsorted": _with_params(tables.searchsorted),
}


# The operations in which each element of the result depends only on the same element of each
# operand, constants aside. `structure` uses this to find the coordinates behind an element.
ELEMENTWISE = {*_FLOAT, *_INTEGER, *_BOOLEAN, "convert_element_type", "integer_pow", "round"}
ELEMENTWISE |= {"provided_equal", "if_whole", "library.interp", "library.searchsorted"}
ELEMENTWISE |= {"faddeeva", "share"}

# These keep a zero or an infinity as it is, so there is no OUT_OF_RANGE flag to clear after them.
_KEEP_FLAGS = {"neg", "abs", "mul", "square", "broadcast_in_dim", "reshape", "squeeze", "slice"}


def apply_rule(node: Node, operands: list[Interval]) -> Interval | list[Interval]:
    """Bound the result of a node that depends on the point."""
    if node.op in _WITH_NODE:
        result = _WITH_NODE[node.op](node, *operands)
    elif rule := _elementwise(operands[0]).get(node.op):
        result = rule(*iv.align(*operands))
    else:
        raise UnsupportedPrimitive(node.op)
    if isinstance(result, list):
        return [iv.expand(x, x.shape) for x in result]
    if result.lo.dtype != node.dtype:
        raise UnsupportedPrimitive(node.op, f"from {operands[0].lo.dtype} to {node.dtype}")
    if node.op not in _KEEP_FLAGS:
        result = underflow.clear_if_in_range(result)
    return iv.expand(result, node.shape)
