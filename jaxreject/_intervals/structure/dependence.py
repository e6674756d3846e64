"""Which coordinates of the point each element of each value depends on. When in doubt, all.

One pass through the graph gives each element a short sorted list of coordinates. Copies pass the
lists on exactly, and other operations join those of their operands.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxreject._intervals.graph.nodes import Node, known_values, run_now
from jaxreject._intervals.rules.registry import ELEMENTWISE

MOST_COORDINATES = 3  # a support keeps one more, which then stands for any number
NO_COORDINATE = np.iinfo(np.int32).max

_REDUCTIONS = {"argmax", "argmin", "logsumexp", "weighted_logsumexp"}
_REDUCTIONS |= {f"reduce_{name}" for name in ("sum", "prod", "max", "min", "and", "or")}

# Operations that only copy elements. For each, which operands are copied from; the rest are
# indices.
_COPIED: dict[str, Any] = dict.fromkeys(("concatenate", "stack", "pad"), range(NO_COORDINATE))
_COPIED |= dict.fromkeys(("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev"), (0,))
_COPIED |= dict.fromkeys(("slice", "tile", "split", "unstack", "gather", "dynamic_slice"), (0,))
_COPIED |= {"dynamic_update_slice": (0, 1), "scatter": (0, 2)}


class Move(NamedTuple):
    """Each element is a copy of one of the sources', numbered through all of them in turn."""

    sources: tuple[Node, ...]
    ids: np.ndarray


class Dependence:
    """A support has a last axis of sorted coordinates, padded with `NO_COORDINATE`."""

    def __init__(self, point: Node, nodes: list[Node]) -> None:
        self.moves: dict[Node, Move] = {}
        self.lacks_indices = False  # one that does not depend on the point was not known
        self.lacks_matrices = False  # a product with a constant one was taken to be dense
        self._values = known_values(nodes, "biu")  # no floats, which XLA may round otherwise
        self._supports = {point: _union(np.arange(size_of(point)).reshape(*point.shape, 1))}
        for node in nodes:
            if node.dependent and node is not point:
                self._supports[node] = np.broadcast_to(
                    self._follow(node), (*node.shape, MOST_COORDINATES + 1)
                )

    def support(self, node: Node) -> np.ndarray:
        nothing = np.broadcast_to(NO_COORDINATE, (*node.shape, MOST_COORDINATES + 1))
        return self._supports.get(node, nothing)

    def width(self, node: Node) -> int:
        return int((self.support(node) != NO_COORDINATE).sum(axis=-1).max(initial=0))

    def copy(self, source: Node, elements: np.ndarray) -> Node:
        """A new node that holds these elements of the source."""
        node = Node("copy", (source,), {}, elements.shape, source.dtype, True)
        self.moves[node] = Move((source,), elements)
        self._supports[node] = self.support(source).reshape(-1, MOST_COORDINATES + 1)[elements]
        return node

    def apply(self, op: str, args: list[Node], dtype: Any) -> Node:
        """A new elementwise node, whose operands have one shape."""
        node = Node(op, tuple(args), {}, args[0].shape, dtype, True)
        self._supports[node] = _joined(list(map(self.support, args)))
        return node

    def _follow(self, node: Node) -> np.ndarray:
        supports = [self._supports[arg] for arg in node.args if arg.dependent]
        if move := self._move(node):
            self.moves[node] = move
            rows = [self.support(x).reshape(-1, MOST_COORDINATES + 1) for x in move.sources]
            return np.concatenate(rows)[move.ids]
        if node.op in ELEMENTWISE:
            return _joined(supports)
        if node.op in _REDUCTIONS:
            whole = np.broadcast_arrays(*map(self.support, node.args))
            return _along(_joined(whole), node.params["axes"])
        if node.op == "dot_general":
            self.lacks_matrices |= any(not x.dependent and len(x.shape) == 2 for x in node.args)
            return self._of_product(node)
        if node.op == "gather" and not node.args[0].dependent:
            indices = _along(supports[0], (supports[0].ndim - 2,))
            return np.expand_dims(indices, node.params["dimension_numbers"].offset_dims)
        return _joined([_along(support, range(support.ndim - 1)) for support in supports])

    def _of_product(self, node: Node) -> np.ndarray:
        sides = []
        for arg, summed, batch in zip(node.args, *node.params["dimension_numbers"], strict=True):
            free = [axis for axis in range(len(arg.shape)) if axis not in (*summed, *batch)]
            ordered = self.support(arg).transpose(*summed, *batch, *free, -1)
            sides.append(_along(ordered, range(len(summed))))
        first_column, batch = sides[0].ndim - 1, len(node.params["dimension_numbers"][1][0])
        left = np.expand_dims(sides[0], tuple(range(first_column, len(node.shape))))
        return _joined([left, np.expand_dims(sides[1], tuple(range(batch, first_column)))])

    def _move(self, node: Node) -> Move | None:
        maker = node.args[0] if node.op == "result" else node
        if maker.op not in _COPIED or node.dtype is None:
            return None
        operands, sources, first = [], [], 0
        for place, arg in enumerate(maker.args):
            if place in _COPIED[maker.op]:
                operands.append(first + np.arange(size_of(arg), dtype=np.int32).reshape(arg.shape))
                sources.append(arg)
                first += size_of(arg)
            elif arg not in self._values:
                self.lacks_indices |= not arg.dependent
                return None
            else:
                operands.append(self._values[arg])
        if maker not in self._values:  # one with several results is run only once
            changes = {"fill_value": -1} if maker.op == "gather" else {}
            self._values[maker] = run_now(maker, operands, np.dtype(np.int32), **changes)
        ids = self._values.pop(node) if maker is node else self._values[maker][node.params["index"]]
        return None if np.any(ids < 0) else Move(tuple(sources), ids)


def size_of(node: Node) -> int:
    return math.prod(node.shape)


def _union(coordinates: np.ndarray) -> np.ndarray:
    padding = np.full((*coordinates.shape[:-1], MOST_COORDINATES + 1), NO_COORDINATE)
    ordered = np.sort(np.concatenate([coordinates, padding], axis=-1))
    ordered[..., 1:][ordered[..., 1:] == ordered[..., :-1]] = NO_COORDINATE
    return np.sort(ordered)[..., : MOST_COORDINATES + 1].astype(np.int32)


def _joined(supports: Any) -> np.ndarray:
    if len(supports) == 1:
        return supports[0]
    return _union(np.concatenate(np.broadcast_arrays(*supports), axis=-1))


def _along(support: np.ndarray, axes: Any) -> np.ndarray:
    kept = [axis for axis in range(support.ndim - 1) if axis not in axes]
    merged = support.transpose(*kept, *axes, -1)
    shape = merged.shape[: len(kept)]
    return _union(merged.reshape(*shape, math.prod(merged.shape[len(kept) :])))


class Coupling(NamedTuple):
    """What joins the coordinates, for a message."""

    values: int  # the most in one array that each depend on as many coordinates as any value does
    by_condition: bool  # a condition on over three coordinates rules points out


def find_ties(dependence: Dependence, nodes: list[Node]) -> Coupling:
    widths = {node: dependence.width(node) for node in nodes if node.dependent}
    widest = max(widths.values(), default=0)

    def rules_out(node: Node) -> bool:
        fills = [arg.static for arg in node.args[1:] if arg.static is not None]
        return node.op == "select_n" and any(np.all(fill == -np.inf) for fill in fills)

    return Coupling(
        max((size_of(node) for node in widths if widths[node] == widest), default=0),
        any(rules_out(node) and widths.get(node.args[0], 0) > MOST_COORDINATES for node in widths),
    )
