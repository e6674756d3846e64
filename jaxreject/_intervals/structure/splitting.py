"""Write a function as a sum of terms that each depend on few coordinates.

A walk goes back from the output through sums, constant factors, casts and copies, each of which
distributes over a sum. A guard such as `where(all(c), f, -inf)` is the sum of f and one term for
each element of c, which is zero where that element holds and infinite where it does not. A factor
that depends on the point is multiplied into each term of a sum that is otherwise too wide. The
*width* of a term is the number of coordinates that it depends on, and the walk stops wherever going
on would reduce no width.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxreject._intervals.graph.nodes import Node
from jaxreject._intervals.structure.dependence import MOST_COORDINATES, Dependence
from jaxreject._jax.aliases import DType

# Beyond either limit the function is left as one term.
_MOST_VISITS = 1 << 16  # Steps of the walk.
_MOST_TERMS = 1 << 20


class Factor(NamedTuple):
    """What each term of a `Part` is multiplied or divided by."""

    node: Node
    elements: np.ndarray  # (terms,): flat indices into the node.
    divides: bool


class Part(NamedTuple):
    """A group of terms: some elements of one node, each times its factors and the sign.

    If the node is a condition, an element stands for 0 where it equals `wanted`, and for `fill`
    where it does not.
    """

    node: Node
    elements: np.ndarray  # (terms,): flat indices into the node.
    factors: tuple[Factor, ...] = ()
    sign: float = 1.0
    wanted: bool | None = None  # None unless the node is a condition.
    fill: float = 0.0  # Plus or minus infinity, for a condition.

    def moved(self, node: Node, rows: np.ndarray, elements: np.ndarray) -> "Part":
        """Return the part for these elements of another node, which replace its terms `rows`."""
        factors = tuple(f._replace(elements=f.elements[rows]) for f in self.factors)
        return self._replace(node=node, elements=elements, factors=factors)

    def at_operand(self, operand: Node) -> "Part":
        """Return the same terms, taken from an operand of the node's elementwise operation."""
        if operand.shape == self.node.shape:
            return self._replace(node=operand)
        ids = np.broadcast_to(operand.element_ids(), self.node.shape).ravel()
        return self._replace(node=operand, elements=ids[self.elements])


def split(dependence: Dependence, nodes: list[Node], output: Node) -> list[Part]:
    """Return parts whose terms add up to the scalar output."""
    # For each node, the least width that splitting it can bring its widest term down to.
    narrowest: dict[tuple[Node, bool | None], int] = {}
    for node in nodes:
        for wanted in (True, False) if node.dtype == bool else (None,):
            widths = []
            for part in _split_once(dependence, Part(node, np.zeros(0, int), wanted=wanted)):
                widths.append(narrowest[part.node, part.wanted])
                widths += [dependence.width(factor.node) for factor in part.factors]
            own = dependence.width(node)
            narrowest[node, wanted] = min(own, max(widths, default=own))

    whole = Part(output, np.zeros(1, int))
    parts: list[Part] = []
    waiting = [whole]
    for _ in range(_MOST_VISITS):
        if not waiting:
            return parts if sum(len(part.elements) for part in parts) <= _MOST_TERMS else [whole]
        part = waiting.pop()
        is_narrowest = narrowest[part.node, part.wanted] == dependence.width(part.node)
        if not is_narrowest and len(part.elements) > _MOST_TERMS:
            break
        inner = [] if is_narrowest else list(_split_once(dependence, part))
        waiting += [each for each in inner if len(each.elements)]
        parts += [] if inner else [_multiplied_out(dependence, part, output.dtype)]
    return [whole]


def _multiplied_out(dependence: Dependence, part: Part, dtype: DType) -> Part:
    """Return an equal part that has this dtype, and only constants among its factors."""
    variable = [factor for factor in part.factors if factor.node.dependent]
    if part.wanted is not None or (not variable and part.node.dtype == dtype):
        return part

    def as_floats(node: Node, elements: np.ndarray) -> Node:
        chosen = dependence.copy(node, elements)
        if node.dtype == dtype:
            return chosen
        return dependence.apply("convert_element_type", [chosen], dtype)

    term = as_floats(part.node, part.elements)
    for node, elements, divides in variable:
        operands = [term, as_floats(node, elements)]
        term = dependence.apply("div" if divides else "mul", operands, dtype)
    constants = tuple(factor for factor in part.factors if not factor.node.dependent)
    return Part(term, np.arange(len(part.elements)), constants, part.sign)


def _split_once(dependence: Dependence, part: Part) -> Iterator[Part]:
    """Yield parts that add up to this one, one step further back. Yield none if it cannot split."""
    node = part.node
    is_number = part.wanted is None
    if not node.dependent or node.dtype is None or (is_number and node.dtype.kind not in "fi"):
        return
    joins = "sum" if is_number else "and" if part.wanted else "or"
    if node in dependence.copies:
        sources, ids = dependence.copies[node]
        ids = ids.ravel()[part.elements]
        for source in sources:
            is_own = (ids >= 0) & (ids < source.size)
            yield part.moved(source, is_own, ids[is_own])
            ids = ids - source.size
    elif node.op == f"reduce_{joins}":
        axes, (terms,) = node.params["axes"], node.args
        ids = np.moveaxis(terms.element_ids(), axes, range(-len(axes), 0))
        ids = ids.reshape(node.size, terms.size // max(node.size, 1))[part.elements]
        yield part.moved(terms, np.repeat(np.arange(len(ids)), ids.shape[1]), ids.ravel())
    elif is_number:
        yield from _split_elementwise(dependence, part)
    elif node.op == joins:
        yield from map(part.at_operand, node.args)
    elif node.op == "not":
        yield part._replace(node=node.args[0], wanted=not part.wanted)


def _split_elementwise(dependence: Dependence, part: Part) -> Iterator[Part]:
    """Do as `_split_once` does, for an elementwise operation on numbers."""
    op, args = part.node.op, list(part.node.args)
    negated = part._replace(sign=-part.sign)
    if op in ("add", "add_any", "sub"):
        yield part.at_operand(args[0])
        yield (negated if op == "sub" else part).at_operand(args[1])
    elif op in ("neg", "quadratic_form"):
        yield (negated if op == "neg" else part).at_operand(args[0])
    elif op == "convert_element_type":
        if args[0].dtype.kind == "i" and (
            part.node.dtype.kind == "f" or np.can_cast(args[0].dtype, part.node.dtype)
        ):
            yield part.at_operand(args[0])
    elif op == "mul" or (op == "div" and part.node.dtype.kind == "f"):
        swaps = op == "mul" and dependence.width(args[1]) > dependence.width(args[0])
        scaled, other = args[::-1] if swaps else args
        may_help = dependence.width(other) < MOST_COORDINATES < dependence.width(part.node)
        if not other.dependent or may_help:
            factor = Factor(other, part.at_operand(other).elements, op == "div")
            yield part.at_operand(scaled)._replace(factors=(*part.factors, factor))
    elif op == "select_n" and args[0].dtype == bool:
        if any(factor.node.dependent for factor in part.factors):
            return  # The factor's sign would decide that of the guard's infinity.
        for wanted, kept, other in ((True, args[2], args[1]), (False, args[1], args[2])):
            fills = np.unique([] if other.static is None else other.static)
            if len(fills) == 1 and np.isinf(fills[0]):
                yield part.at_operand(kept)
                yield part.at_operand(args[0])._replace(wanted=wanted, fill=float(fills[0]))
                return
