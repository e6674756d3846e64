"""Write a function as a sum of terms that each touch few coordinates.

The walk goes back from the output through sums, factors, casts and copies. A guard such as
`where(all(c), f, -inf)` is the sum of f and one term for each element of c, which is zero where
that holds and infinite where it does not. A factor that holds a coordinate is multiplied into each
term of a sum that is too wide otherwise. The walk stops wherever going on would narrow no term.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxreject._intervals.graph.nodes import Node
from jaxreject._intervals.structure.dependence import MOST_COORDINATES, Dependence, size_of

_MOST_PARTS, _MOST_TERMS = 1 << 16, 1 << 20


class Factor(NamedTuple):
    node: Node
    elements: np.ndarray
    divides: bool


class Part(NamedTuple):
    """Some elements of a node, each times its factors."""

    node: Node
    elements: np.ndarray
    factors: tuple[Factor, ...] = ()
    sign: float = 1.0
    wanted: bool | None = None  # for a condition: the value at which its term is zero
    fill: float = 0.0  # and the term otherwise

    def moved(self, node: Node, rows: Any, elements: np.ndarray) -> "Part":
        """To these elements of another node, which stand for these rows of the part."""
        factors = tuple(f._replace(elements=f.elements[rows]) for f in self.factors)
        return self._replace(node=node, elements=elements, factors=factors)

    def within(self, operand: Node) -> "Part":
        """To an operand of an elementwise operation."""
        if operand.shape == self.node.shape:
            return self._replace(node=operand)
        ids = np.broadcast_to(_ids(operand), self.node.shape).ravel()
        return self._replace(node=operand, elements=ids[self.elements])


def split(dependence: Dependence, nodes: list[Node], output: Node) -> list[Part]:
    """The output is the sum of the parts."""
    narrowest: dict[tuple[Node, bool | None], int] = {}
    for node in nodes:
        for wanted in (True, False) if node.dtype == bool else (None,):
            widths = []
            for part in _operands(dependence, Part(node, np.zeros(0, int), wanted=wanted)):
                widths.append(narrowest[part.node, part.wanted])
                widths += [dependence.width(factor.node) for factor in part.factors]
            own = dependence.width(node)
            narrowest[node, wanted] = min(own, max(widths, default=own))

    whole = Part(output, np.zeros(1, int))
    parts: list[Part] = []
    waiting = [whole]
    for _ in range(_MOST_PARTS):
        if not waiting:
            return parts if sum(len(part.elements) for part in parts) <= _MOST_TERMS else [whole]
        part = waiting.pop()
        is_narrowest = narrowest[part.node, part.wanted] == dependence.width(part.node)
        if not is_narrowest and len(part.elements) > _MOST_TERMS:
            break
        inner = [] if is_narrowest else list(_operands(dependence, part))
        waiting += [each for each in inner if len(each.elements)]
        parts += [] if inner else [_multiplied_out(dependence, part, output.dtype)]
    return [whole]


def _multiplied_out(dependence: Dependence, part: Part, dtype: Any) -> Part:
    """The same part, as floats, and with only constants among its factors."""
    moving = [factor for factor in part.factors if factor.node.dependent]
    if part.wanted is not None or (not moving and part.node.dtype == dtype):
        return part

    def as_floats(node: Node, elements: np.ndarray) -> Node:
        chosen = dependence.copy(node, elements)
        if node.dtype == dtype:
            return chosen
        return dependence.apply("convert_element_type", [chosen], dtype)

    term = as_floats(part.node, part.elements)
    for node, elements, divides in moving:
        term = dependence.apply(
            "div" if divides else "mul", [term, as_floats(node, elements)], dtype
        )
    constants = tuple(factor for factor in part.factors if not factor.node.dependent)
    return Part(term, np.arange(len(part.elements)), constants, part.sign)


def _operands(dependence: Dependence, part: Part) -> Iterator[Part]:
    """Parts whose sum it is, or none."""
    node = part.node
    is_number = part.wanted is None
    if not node.dependent or node.dtype is None or (is_number and node.dtype.kind not in "fi"):
        return
    joins = "sum" if is_number else "and" if part.wanted else "or"
    if node in dependence.moves:
        sources, ids = dependence.moves[node]
        ids = ids.ravel()[part.elements]
        for source in sources:
            is_own = (ids >= 0) & (ids < size_of(source))
            yield part.moved(source, is_own, ids[is_own])
            ids = ids - size_of(source)
    elif node.op == f"reduce_{joins}":
        axes, (terms,) = node.params["axes"], node.args
        ids = np.moveaxis(_ids(terms), axes, range(-len(axes), 0))
        ids = ids.reshape(size_of(node), size_of(terms) // max(size_of(node), 1))[part.elements]
        yield part.moved(terms, np.repeat(np.arange(len(ids)), ids.shape[1]), ids.ravel())
    elif is_number:
        yield from _summands(dependence, part)
    elif node.op == joins:
        yield from map(part.within, node.args)
    elif node.op == "not":
        yield part._replace(node=node.args[0], wanted=not part.wanted)


def _summands(dependence: Dependence, part: Part) -> Iterator[Part]:
    op, args = part.node.op, list(part.node.args)
    negated = part._replace(sign=-part.sign)
    if op in ("add", "add_any", "sub"):
        yield part.within(args[0])
        yield (negated if op == "sub" else part).within(args[1])
    elif op in ("neg", "quadratic_form"):
        yield (negated if op == "neg" else part).within(args[0])
    elif op == "convert_element_type":
        if args[0].dtype.kind == "i" and (
            part.node.dtype.kind == "f" or np.can_cast(args[0].dtype, part.node.dtype)
        ):
            yield part.within(args[0])
    elif op == "mul" or (op == "div" and part.node.dtype.kind == "f"):
        swaps = op == "mul" and dependence.width(args[1]) > dependence.width(args[0])
        scaled, other = args[::-1] if swaps else args
        may_help = dependence.width(other) < MOST_COORDINATES < dependence.width(part.node)
        if not other.dependent or may_help:
            factor = Factor(other, part.within(other).elements, op == "div")
            yield part.within(scaled)._replace(factors=(*part.factors, factor))
    elif op == "select_n" and args[0].dtype == bool:
        if any(factor.node.dependent for factor in part.factors):
            return  # whose sign would decide that of the guard's infinity
        for wanted, kept, other in ((True, args[2], args[1]), (False, args[1], args[2])):
            fills = np.unique([] if other.static is None else other.static)
            if len(fills) == 1 and np.isinf(fills[0]):
                yield part.within(kept)
                yield part.within(args[0])._replace(wanted=wanted, fill=float(fills[0]))
                return


def _ids(node: Node) -> np.ndarray:
    return np.arange(size_of(node)).reshape(node.shape)
