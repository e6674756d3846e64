"""Bound ratios that stay finite where a distance falls to zero, such as z / r and sin(r) / r.

Intervals give no bound there, since the divisor's interval holds zero however small the box. But
suppose that the divisor is at least b r^q, where r = sqrt(S) and S is a sum of squares. Each number
that is squared in S is at most a multiple of r. Following the numerator's operations from those
numbers shows that it is at most a r^p. If p >= q, the ratio is at most (a / b) r^(p - q), which is
finite at r = 0. The powers are found while tracing. The coefficients are formulas in other nodes,
which are added to the graph and bounded on each box like any others.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._intervals.graph.nodes import Node, copied_from
from jaxreject._jax.aliases import Numeric
from jaxreject._jax.tracing.running import run_program
from jaxreject._jax.xla.debugging import checks_off
from jaxreject._jax.xla.meshes import outside_any_trace

ValueOf = Callable[[Node], Array]  # Gives the value of a node.
Coefficient = Callable[[ValueOf], Numeric]  # A formula for a scalar, in the values of some nodes.
Element = tuple[Node, int]  # A node and a flat index into it.

_RESHAPES = ("squeeze", "reshape")
# Each element of these has the magnitude of some element of the first operand.
_SAME_MAGNITUDE = {*_RESHAPES, "broadcast_in_dim", "slice", "transpose", "rev", "neg", "abs"}
_SAME_MAGNITUDE |= {"same_value", "quadratic_form", "bounded", "hypot", "share"}
# For these functions, |f(u)| <= _STEEPEST_SLOPE * |u|.
_AT_MOST_LINEAR = ("sin", "tanh", "atan", "asinh", "erf", "library.dawsn")
_STEEPEST_SLOPE = 1.13
# The factor allowed for rounding in a difference from 1 that has lost nearly all of its digits.
_ROUNDING_FACTOR = 4.0
_MOST_DEPTH = 24  # The most steps that are followed back from a node.


class Growth(NamedTuple):
    """An upper bound: every element of a node has magnitude at most coefficient * r^power."""

    power: float
    coefficient: Coefficient


class _Distance(NamedTuple):
    """A weighted sum of squares S = r², so S >= least weight * e² for each of its elements e."""

    total: Node  # S itself.
    elements: set[Element]
    weights: list[Coefficient]

    def least_weight(self, read: ValueOf) -> Array:
        return jnp.maximum(jnp.min(jnp.array([weight(read) for weight in self.weights])), 0)


def _elements(node: Node) -> set[Element]:
    """Return the elements that the node copies, looking through reshapes and slices."""
    source, index = copied_from(node, *_RESHAPES, "broadcast_in_dim", "slice", "unstack")
    return {(source, i) for i in np.unique(index).tolist()}


def _exponent(node: Node) -> float | None:
    """Return y if the node is its first operand to a known power y."""
    if node.op == "pow" and (y := node.args[1].static) is not None and y.size == 1:
        return y.item()
    powers = {"sqrt": 0.5, "rsqrt": -0.5, "square": 2, "integer_pow": node.params.get("y")}
    return powers.get(node.op)


def _scaled(node: Node) -> tuple[Node, Coefficient] | None:
    """If the node is a constant multiple of one operand, return that operand and the constant."""
    if node.op not in ("mul", "div") or all(arg.dependent for arg in node.args):
        return None
    a, b = node.args
    if node.op == "div":
        return None if b.dependent else (a, lambda read: 1 / read(b))
    return (a, lambda read: read(b)) if a.dependent else (b, lambda read: read(a))


def _distance(total: Node) -> _Distance | None:
    """Read a scalar node as a weighted sum of squares, if it is one."""
    found = _Distance(total, set(), [])

    def add(node: Node, weight: Coefficient, is_squared: bool, depth: int) -> bool:
        """Record the squares in weight * node, or in weight * node² if `is_squared`."""
        if not node.dependent or depth > _MOST_DEPTH:
            return False
        if scaled := _scaled(node):
            inner, factor = scaled

            def inner_weight(read: ValueOf) -> Array:
                # The weight so far must be positive by itself, since it was the least of several.
                return jnp.maximum(weight(read), 0) * jnp.min(factor(read) ** (1 + is_squared))

            return add(inner, inner_weight, is_squared, depth + 1)
        if is_squared:
            found.elements.update(_elements(node))
            found.weights.append(weight)
            return True
        if node.op == "same_value":
            return add(node.args[1], weight, False, depth + 1)
        if node.op in ("add", "reduce_sum", *_RESHAPES, "broadcast_in_dim"):
            return all(add(arg, weight, False, depth + 1) for arg in node.args)
        if _exponent(node) != 2:
            return False
        base = node.args[0]
        return add(base.args[0] if base.op == "abs" else base, weight, True, depth + 1)

    is_sum = total.op in ("add", "reduce_sum") and total.size == 1
    return found if is_sum and add(total, lambda _: 1.0, False, 0) else None


def _as_power(node: Node, depth: int = 0) -> tuple[_Distance, float, Coefficient] | None:
    """Bound a divisor below: return a distance r, q and b such that |node| >= b r^q."""
    if not node.dependent or depth > _MOST_DEPTH // 4:
        return None
    if distance := _distance(node):
        return distance, 2.0, lambda _: 1.0
    if node.op in _SAME_MAGNITUDE:
        return _as_power(node.args[0], depth + 1)
    if (y := _exponent(node)) and y > 0 and (base := _as_power(node.args[0], depth + 1)):
        return base[0], base[1] * y, lambda read: base[2](read) ** y
    if node.op != "mul" and not (node.op == "div" and not node.args[1].dependent):
        return None
    first, second = (_as_power(arg, depth + 1) for arg in node.args)
    if first and second and first[0].total is second[0].total:
        return first[0], first[1] + second[1], lambda read: first[2](read) * second[2](read)
    if not (found := first or second):
        return None
    other, sign = node.args[bool(first)], 1 if node.op == "mul" else -1
    return *found[:2], lambda read: found[2](read) * jnp.min(abs(read(other)) ** sign)


def _largest(node: Node) -> Coefficient:
    """Return a formula for the largest magnitude among the node's elements."""
    return lambda read: jnp.max(abs(read(node)))


def _times(growth: Growth, factor: Coefficient) -> Growth:
    return Growth(growth.power, lambda read: growth.coefficient(read) * factor(read))


def _raised(growth: Growth, y: float) -> Growth:
    return Growth(growth.power * y, lambda read: growth.coefficient(read) ** y)


def _lowered(growth: Growth, power: float, distance: _Distance) -> Coefficient:
    """Return the coefficient of the same bound, written for a power that is no higher."""
    if growth.power == power:
        return growth.coefficient
    excess = (growth.power - power) / 2
    return _times(growth, lambda read: _largest(distance.total)(read) ** excess).coefficient


def _offset_by_one(node: Node, is_near_one: bool) -> tuple[Node, Coefficient] | None:
    """Match 1 + u or 1 - u if `is_near_one`, and otherwise u - 1 or 1 - u.

    Return u and a factor that allows for cancellation. The constant is known only at run time, and
    the factor is infinite if it turns out to be another number.
    """
    if node.op not in ("add", "sub") or all(arg.dependent for arg in node.args):
        return None
    u, fixed = node.args if node.args[0].dependent else node.args[::-1]
    is_negative = u is node.args[0] and node.op == "sub" if is_near_one else node.op == "add"
    wanted = -1 if is_negative else 1
    return u, lambda read: jnp.where(jnp.all(read(fixed) == wanted), _ROUNDING_FACTOR, jnp.inf)


def _is_zero_at_zero(node: Node) -> bool:
    """Whether a library call of one operand gives zero at zero."""
    if len(node.args) != 1:
        return False
    with outside_any_trace(), checks_off():
        zeros = np.zeros(node.shape, node.dtype)
        return not run_program(node.params["call"], (), None, zeros)[0].any()


def _growths(distance: _Distance) -> Callable[[Node], Growth]:
    """Return a function that bounds any node above by a power of this distance.

    A node that is not seen to vanish with the distance is bounded by itself, with power 0.
    """

    @functools.cache
    def growth(node: Node, depth: int = 0) -> Growth:
        is_float = getattr(node.dtype, "kind", "") == "f"
        may_vanish = node.dependent and depth < _MOST_DEPTH and is_float
        found = vanishing(node, lambda arg: growth(arg, depth + 1)) if may_vanish else None
        return found if found and found.power > 0 else Growth(0, _largest(node))

    def vanishing(node: Node, of: Callable[[Node], Growth]) -> Growth | None:
        op, args = node.op, node.args
        if node is distance.total:
            return Growth(2, lambda _: 1.0)
        if _elements(node) <= distance.elements:
            return Growth(1, lambda read: distance.least_weight(read) ** -0.5)
        if op in _SAME_MAGNITUDE:
            return of(args[0])
        if (y := _exponent(node)) and y > 0:
            return _raised(of(args[0]), y)
        if op in ("mul", "dot_general"):
            terms = args[0].size if op == "dot_general" else 1
            product = _times(of(args[0]), lambda read: terms * of(args[1]).coefficient(read))
            return product._replace(power=of(args[0]).power + of(args[1]).power)
        if op == "div" and not of(args[1]).power:
            return _times(of(args[0]), lambda read: jnp.max(1 / abs(read(args[1]))))
        if op == "reduce_sum":
            return _times(of(args[0]), lambda _: args[0].size)
        if op in ("add", "sub", "concatenate", "stack") and all(arg.dependent for arg in args):
            power = min(of(arg).power for arg in args)
            parts = [_lowered(of(arg), power, distance) for arg in args]
            return Growth(power, lambda read: sum(part(read) for part in parts))
        return _through_zero(node, of)

    return growth


def _through_zero(node: Node, of: Callable[[Node], Growth]) -> Growth | None:
    """Bound f(u), where f(0) = 0, by the steepest slope of f between 0 and u."""
    op, operand = node.op, node.args[0] if node.args else node
    if op in _AT_MOST_LINEAR or (op == "library.jn" and _is_zero_at_zero(node)):
        return _times(of(node.args[-1]), lambda _: _STEEPEST_SLOPE)
    if op == "expm1":
        return _times(of(operand), lambda read: 1 + _largest(node)(read))
    if op == "log1p":
        return _times(of(operand), lambda read: jnp.exp(_largest(node)(read)))
    if op == "log" and (found := _offset_by_one(operand, is_near_one=True)):
        return _times(_times(of(found[0]), found[1]), lambda read: jnp.exp(_largest(node)(read)))
    if (found := _offset_by_one(node, is_near_one=False)) and found[0].op in ("exp", "cos"):
        inner = _raised(of(found[0].args[0]), 1 if found[0].op == "exp" else 2)
        return _times(_times(inner, found[1]), lambda read: 1 + _largest(node)(read))
    return None


def _divisions(node: Node) -> Iterator[tuple[list[Node], Node, float]]:
    """Yield each way to read the node as prod(factors) / divisor^y, with y > 0."""
    if node.op == "div":
        yield [node.args[0]], node.args[1], 1.0
        return
    for top, inverse in (node.args, node.args[::-1]):
        inverse = inverse.args[0] if inverse.op == "broadcast_in_dim" else inverse
        if (y := _exponent(inverse)) and y < 0:
            yield [top], inverse.args[0], -y
        elif inverse.op == "div" and not inverse.args[0].dependent:
            yield [top, inverse.args[0]], inverse.args[1], 1.0


def _limit(node: Node) -> Coefficient | None:
    """Return a formula that bounds |node|, if its numerator vanishes as fast as its divisor."""
    for (top, *factors), divisor, y in _divisions(node):
        if top.dependent and (found := _as_power(divisor)):
            distance, power, least = found
            if (growth := _growths(distance)(top)).power >= power * y:
                others = [_raised(Growth(0, least), -y).coefficient, *map(_largest, factors)]
                return _lowered(functools.reduce(_times, others, growth), power * y, distance)
    return None


def magnitude_limit(node: Node) -> tuple[Callable[..., Array], list[Node]] | None:
    """If the node is such a ratio, return a function that bounds |node|, and its operands."""
    is_product = node.op in ("mul", "div") and node.dependent and node.dtype.kind == "f"
    if not is_product or not (limit := _limit(node)):
        return None
    leaves: dict[Node, None] = {}

    def stand_in(leaf: Node) -> Array:
        leaves[leaf] = None
        return jnp.ones(leaf.shape, leaf.dtype)

    def function(*values: Array) -> Array:
        return jnp.asarray(limit(dict(zip(leaves, values, strict=True)).__getitem__), node.dtype)

    jax.eval_shape(lambda: limit(stand_in))  # Finds which nodes the formula reads.
    return function, list(leaves)
