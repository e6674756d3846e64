"""Ratios that stay bounded where a distance falls to zero, such as z / r and sin(r) / r.

Intervals cannot see this, since the divisor's holds zero however small the box. But a divisor that
is a power of r = sqrt(S), with S a sum of squares, can be compared with the numerator by their
structure: each value in the numerator is at most some coefficient times a power of r.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._intervals.graph.nodes import Graph, Node, run_now
from jaxreject._jax.tracing.running import run_program
from jaxreject._jax.xla.debugging import checks_off
from jaxreject._jax.xla.meshes import outside_any_trace

# A formula for a scalar, given the way to read a node's value.
Coefficient = Callable[[Callable[[Node], Array]], Any]
Element = tuple[Node, int]

_IN_ORDER = ("squeeze", "reshape")
_SAME_SIZE = {*_IN_ORDER, "broadcast_in_dim", "slice", "transpose", "rev", "neg", "abs"}
_SAME_SIZE |= {"same_value", "quadratic_form", "bounded", "hypot", "share"}
_GENTLE = ("sin", "tanh", "atan", "asinh", "erf", "library.dawsn")  # |f(u)| <= 1.13 |u|
_CANCELLING = 4.0  # for a difference from 1 that has lost nearly all of its digits
_DEEPEST = 24


class Growth(NamedTuple):
    """The size of every element is at most coefficient * r^power."""

    power: float
    coefficient: Coefficient


class _Distance(NamedTuple):
    """S is at least the least of the weights, times the square of any of the elements."""

    total: Node
    elements: set[Element]
    weights: list[Coefficient]


def _elements(node: Node) -> set[Element]:
    """Which elements of which node it is a copy of."""

    def ids(node: Node) -> tuple[Node, np.ndarray]:
        maker = node.args[0] if node.op == "result" else node
        if maker.op not in (*_IN_ORDER, "broadcast_in_dim", "slice", "unstack"):
            return node, np.arange(math.prod(node.shape)).reshape(node.shape)
        source, index = ids(maker.args[0])
        moved = run_now(maker, [index], index.dtype)
        return source, moved if maker is node else moved[node.params["index"]]

    source, index = ids(node)
    return {(source, i) for i in np.unique(index).tolist()}


def _exponent(node: Node) -> float | None:
    """If it is a fixed power of its first operand."""
    if node.op == "pow" and (y := node.args[1].static) is not None and y.size == 1:
        return y.item()
    return {"sqrt": 0.5, "rsqrt": -0.5, "square": 2, "integer_pow": node.params.get("y")}.get(
        node.op
    )


def _scaled(node: Node) -> tuple[Node, Callable[[Any], Array]] | None:
    """The operand that it is a constant multiple of, and that constant."""
    if node.op not in ("mul", "div") or all(arg.dependent for arg in node.args):
        return None
    a, b = node.args
    if node.op == "div":
        return None if b.dependent else (a, lambda read: 1 / read(b))
    return (a, lambda read: read(b)) if a.dependent else (b, lambda read: read(a))


def _distance(total: Node) -> _Distance | None:
    found = _Distance(total, set(), [])

    def add(node: Node, weight: Coefficient, is_squared: bool, depth: int) -> bool:
        if not node.dependent or depth > _DEEPEST:
            return False
        if scaled := _scaled(node):
            inner, factor = scaled
            least: Coefficient = lambda read: jnp.min(factor(read) ** (1 + is_squared))  # noqa: E731
            # The inner weight must be positive by itself, since it was the least of several.
            return add(
                inner,
                lambda read: jnp.maximum(weight(read), 0) * least(read),
                is_squared,
                depth + 1,
            )
        if is_squared:
            found.elements.update(_elements(node))
            found.weights.append(weight)
            return True
        if node.op == "same_value":
            return add(node.args[1], weight, False, depth + 1)
        if node.op in ("add", "reduce_sum", *_IN_ORDER, "broadcast_in_dim"):
            return all(add(arg, weight, False, depth + 1) for arg in node.args)
        if _exponent(node) != 2:
            return False
        base = node.args[0]
        return add(base.args[0] if base.op == "abs" else base, weight, True, depth + 1)

    is_sum = total.op in ("add", "reduce_sum") and math.prod(total.shape) == 1
    return found if is_sum and add(total, lambda _: 1.0, False, 0) else None


def _as_power(node: Node, depth: int = 0) -> tuple[_Distance, float, Coefficient] | None:
    """A distance and a power of it, with the least size of the node's other factors."""
    if not node.dependent or depth > _DEEPEST // 4:
        return None
    if distance := _distance(node):
        return distance, 2.0, lambda _: 1.0
    if node.op in _SAME_SIZE:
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
    return lambda read: jnp.max(abs(read(node)))


def _times(growth: Growth, factor: Coefficient) -> Growth:
    return Growth(growth.power, lambda read: growth.coefficient(read) * factor(read))


def _raised(growth: Growth, y: float) -> Growth:
    return Growth(growth.power * y, lambda read: growth.coefficient(read) ** y)


def _lowered(growth: Growth, power: float, distance: _Distance) -> Coefficient:
    """Its coefficient, for a power that is no higher."""
    if growth.power == power:
        return growth.coefficient
    excess = (growth.power - power) / 2
    return _times(growth, lambda read: _largest(distance.total)(read) ** excess).coefficient


def _beside_one(node: Node, is_near_one: bool) -> tuple[Node, Coefficient] | None:
    """The u of 1 + u or 1 - u if it `is_near_one`, and otherwise of u - 1 or 1 - u.

    The constant is known only at run time. If it is another, the coefficient is infinite.
    """
    if node.op not in ("add", "sub") or all(arg.dependent for arg in node.args):
        return None
    moving, fixed = node.args if node.args[0].dependent else node.args[::-1]
    is_negative = moving is node.args[0] and node.op == "sub" if is_near_one else node.op == "add"
    wanted = -1 if is_negative else 1
    return moving, lambda read: jnp.where(jnp.all(read(fixed) == wanted), _CANCELLING, jnp.inf)


def _is_zero_at_zero(node: Node) -> bool:
    with outside_any_trace(), checks_off():
        zeros = np.zeros(node.shape, node.dtype)
        return (
            len(node.args) == 1 and not run_program(node.params["call"], (), None, zeros)[0].any()
        )


def _growths(distance: _Distance) -> Callable[[Node], Growth]:
    @functools.cache
    def growth(node: Node, depth: int = 0) -> Growth:
        is_open = node.dependent and depth < _DEEPEST and getattr(node.dtype, "kind", "") == "f"
        found = vanishing(node, lambda arg: growth(arg, depth + 1)) if is_open else None
        return found if found and found.power > 0 else Growth(0, _largest(node))

    def vanishing(node: Node, of: Callable[[Node], Growth]) -> Growth | None:
        op, args = node.op, node.args
        if node is distance.total:
            return Growth(2, lambda _: 1.0)
        if _elements(node) <= distance.elements:
            return Growth(1, lambda read: _least_weight(distance, read) ** -0.5)
        if op in _SAME_SIZE:
            return of(args[0])
        if (y := _exponent(node)) and y > 0:
            return _raised(of(args[0]), y)
        if op in ("mul", "dot_general"):
            terms = math.prod(args[0].shape) if op == "dot_general" else 1
            product = _times(of(args[0]), lambda read: terms * of(args[1]).coefficient(read))
            return product._replace(power=of(args[0]).power + of(args[1]).power)
        if op == "div" and not of(args[1]).power:
            return _times(of(args[0]), lambda read: jnp.max(1 / abs(read(args[1]))))
        if op == "reduce_sum":
            return _times(of(args[0]), lambda _: math.prod(args[0].shape))
        if op in ("add", "sub", "concatenate", "stack") and all(arg.dependent for arg in args):
            power = min(of(arg).power for arg in args)
            parts = [_lowered(of(arg), power, distance) for arg in args]
            return Growth(power, lambda read: sum(part(read) for part in parts))
        return _through_zero(node, of)

    return growth


def _least_weight(distance: _Distance, read: Callable[[Node], Array]) -> Array:
    weights = jnp.array([weight(read) for weight in distance.weights])
    return jnp.maximum(jnp.min(weights), 0)


def _through_zero(node: Node, of: Callable[[Node], Growth]) -> Growth | None:
    """For a function f with f(0) = 0, by its steepest slope between 0 and its operand."""
    op, operand = node.op, node.args[0] if node.args else node
    if op in _GENTLE or (op == "library.jn" and _is_zero_at_zero(node)):
        return _times(of(node.args[-1]), lambda _: 1.13)
    if op == "expm1":
        return _times(of(operand), lambda read: 1 + _largest(node)(read))
    if op == "log1p":
        return _times(of(operand), lambda read: jnp.exp(_largest(node)(read)))
    if op == "log" and (found := _beside_one(operand, is_near_one=True)):
        return _times(_times(of(found[0]), found[1]), lambda read: jnp.exp(_largest(node)(read)))
    if (found := _beside_one(node, is_near_one=False)) and found[0].op in ("exp", "cos"):
        inner = _raised(of(found[0].args[0]), 1 if found[0].op == "exp" else 2)
        return _times(_times(inner, found[1]), lambda read: 1 + _largest(node)(read))
    return None


def _divisions(node: Node) -> Iterator[tuple[list[Node], Node, float]]:
    """Ways to read it as a product of factors, over a positive power of a divisor."""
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
    for (top, *factors), divisor, y in _divisions(node):
        if top.dependent and (found := _as_power(divisor)):
            distance, power, least = found
            if (growth := _growths(distance)(top)).power >= power * y:
                others = [_raised(Growth(0, least), -y).coefficient, *map(_largest, factors)]
                return _lowered(functools.reduce(_times, others, growth), power * y, distance)
    return None


def bounded(through: Callable[..., list[Node]], graph: Graph, node: Node) -> Node:
    """The node, with a limit on its size if it is such a ratio."""
    is_product = node.op in ("mul", "div") and node.dependent and node.dtype.kind == "f"
    if not is_product or graph.is_template or not (limit := _limit(node)):
        return node
    leaves: dict[Node, None] = {}

    def stand_in(leaf: Node) -> Array:
        leaves[leaf] = None
        return jnp.ones(leaf.shape, leaf.dtype)

    def function(*values: Array) -> Array:
        return jnp.asarray(limit(dict(zip(leaves, values, strict=True)).__getitem__), node.dtype)

    jax.eval_shape(lambda: limit(stand_in))
    graph.is_template = True  # so that the limit's own quotients get none
    (size,) = through(graph, function, list(leaves))
    graph.is_template = False
    return graph.apply("bounded", [node, size], node)
