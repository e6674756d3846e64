"""Find which coordinates of the point each element of each value depends on.

An element's *support* is the sorted list of those coordinates. One pass through the graph finds
them all. An operation that only copies elements passes supports on exactly: it is run on arrays of
element numbers to see where each goes. Elementwise operations, reductions and dot products take the
union over the elements that they combine. Any other operation is taken to depend on all that its
operands do, so a support may be too large but never too small. Only terms of up to three
coordinates are of use, so a support is truncated after four.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxreject._intervals.graph.nodes import COPY_OPS, Node, known_values, run_now
from jaxreject._intervals.rules.registry import ELEMENTWISE
from jaxreject._jax.aliases import DType

MOST_COORDINATES = 3  # The most that one term may depend on.
_SUPPORT_LENGTH = MOST_COORDINATES + 1  # A full support stands for any number of coordinates.
NO_COORDINATE = np.iinfo(np.int32).max  # Pads a support, and sorts last.

_REDUCTIONS = {"argmax", "argmin", "logsumexp", "weighted_logsumexp"}
_REDUCTIONS |= {f"reduce_{name}" for name in ("sum", "prod", "max", "min", "and", "or")}


class CopyMap(NamedTuple):
    """Where each element of a node that only copies comes from."""

    sources: tuple[Node, ...]
    ids: np.ndarray  # The node's shape: indices into the sources, flattened and concatenated.


class Dependence:
    """The supports of a graph's nodes, and the sources of those nodes that only copy."""

    def __init__(self, point: Node, nodes: list[Node]) -> None:
        self.copies: dict[Node, CopyMap] = {}
        self.lacks_indices = False  # Whether some constant index had no known value.
        self.lacks_matrices = False  # Whether some constant matrix was taken to be dense.
        self._values = known_values(nodes, "biu")  # No floats: XLA may round them differently.
        self._supports = {point: _as_support(point.element_ids()[..., None])}
        for node in nodes:
            if node.dependent and node is not point:
                shape = (*node.shape, _SUPPORT_LENGTH)
                self._supports[node] = np.broadcast_to(self._from_operands(node), shape)

    def support(self, node: Node) -> np.ndarray:
        """Return (*node.shape, 4) sorted coordinates, padded with `NO_COORDINATE`."""
        nothing = np.broadcast_to(NO_COORDINATE, (*node.shape, _SUPPORT_LENGTH))
        return self._supports.get(node, nothing)

    def width(self, node: Node) -> int:
        """Return the most coordinates that any element depends on, counting up to four."""
        return int((self.support(node) != NO_COORDINATE).sum(axis=-1).max(initial=0))

    def copy(self, source: Node, elements: np.ndarray) -> Node:
        """Make a node that holds the source's elements at these flat indices."""
        node = Node("copy", (source,), {}, elements.shape, source.dtype, True)
        self.copies[node] = CopyMap((source,), elements)
        self._supports[node] = self.support(source).reshape(-1, _SUPPORT_LENGTH)[elements]
        return node

    def apply(self, op: str, args: list[Node], dtype: DType) -> Node:
        """Make an elementwise node, whose operands have one shape."""
        node = Node(op, tuple(args), {}, args[0].shape, dtype, True)
        self._supports[node] = _union_of(list(map(self.support, args)))
        return node

    def _from_operands(self, node: Node) -> np.ndarray:
        """Compute the node's supports from its operands', in a shape that broadcasts to its own."""
        supports = [self._supports[arg] for arg in node.args if arg.dependent]
        if copied := self._copy_map(node):
            self.copies[node] = copied
            rows = [self.support(x).reshape(-1, _SUPPORT_LENGTH) for x in copied.sources]
            return np.concatenate(rows)[copied.ids]
        if node.op in ELEMENTWISE:
            return _union_of(supports)
        if node.op in _REDUCTIONS:
            whole = np.broadcast_arrays(*map(self.support, node.args))
            return _union_along(_union_of(whole), node.params["axes"])
        if node.op == "dot_general":
            self.lacks_matrices |= any(not x.dependent and len(x.shape) == 2 for x in node.args)
            return self._of_product(node)
        if node.op == "gather" and not node.args[0].dependent:
            indices = _union_along(supports[0], (supports[0].ndim - 2,))
            return np.expand_dims(indices, node.params["dimension_numbers"].offset_dims)
        return _union_of([_union_along(support, range(support.ndim - 1)) for support in supports])

    def _of_product(self, node: Node) -> np.ndarray:
        """Compute a `dot_general`'s supports: each joins those of a row and of a column."""
        sides = []
        for arg, summed, batch in zip(node.args, *node.params["dimension_numbers"], strict=True):
            free = [axis for axis in range(len(arg.shape)) if axis not in (*summed, *batch)]
            ordered = self.support(arg).transpose(*summed, *batch, *free, -1)
            sides.append(_union_along(ordered, range(len(summed))))
        first_column, batch = sides[0].ndim - 1, len(node.params["dimension_numbers"][1][0])
        left = np.expand_dims(sides[0], tuple(range(first_column, len(node.shape))))
        return _union_of([left, np.expand_dims(sides[1], tuple(range(batch, first_column)))])

    def _copy_map(self, node: Node) -> CopyMap | None:
        """Find where the node's elements come from, if it only copies and its indices are known."""
        operation = node.args[0] if node.op == "result" else node
        if operation.op not in COPY_OPS or node.dtype is None:
            return None
        operands, sources, first = [], [], 0
        for place, arg in enumerate(operation.args):
            if place in COPY_OPS[operation.op]:
                operands.append(first + arg.element_ids().astype(np.int32))
                sources.append(arg)
                first += arg.size
            elif arg not in self._values:
                self.lacks_indices |= not arg.dependent
                return None
            else:
                operands.append(self._values[arg])
        if operation not in self._values:  # One with several results is run only once.
            changes = {"fill_value": -1} if operation.op == "gather" else {}
            self._values[operation] = run_now(operation, operands, np.dtype(np.int32), **changes)
        if operation is node:
            ids = self._values.pop(node)
        else:
            ids = self._values[operation][node.params["index"]]
        return None if np.any(ids < 0) else CopyMap(tuple(sources), ids)


def _as_support(coordinates: np.ndarray) -> np.ndarray:
    """Make a support of the coordinates on the last axis: sorted, distinct and of fixed length."""
    padding = np.full((*coordinates.shape[:-1], _SUPPORT_LENGTH), NO_COORDINATE)
    ordered = np.sort(np.concatenate([coordinates, padding], axis=-1))
    ordered[..., 1:][ordered[..., 1:] == ordered[..., :-1]] = NO_COORDINATE
    return np.sort(ordered)[..., :_SUPPORT_LENGTH].astype(np.int32)


def _union_of(supports: Sequence[np.ndarray]) -> np.ndarray:
    """Return the elementwise union of supports that broadcast together."""
    if len(supports) == 1:
        return supports[0]
    return _as_support(np.concatenate(np.broadcast_arrays(*supports), axis=-1))


def _union_along(support: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """Return the union of the supports along these axes, which are removed."""
    kept = [axis for axis in range(support.ndim - 1) if axis not in axes]
    merged = support.transpose(*kept, *axes, -1)
    shape = merged.shape[: len(kept)]
    return _as_support(merged.reshape(*shape, math.prod(merged.shape[len(kept) :])))


class CoordinateTies(NamedTuple):
    """What ties the coordinates together, for the message of a refusal."""

    values: int  # The size of the largest array among those that depend on the most coordinates.
    by_condition: bool  # Whether a condition on over three coordinates rules points out.


def find_ties(dependence: Dependence, nodes: list[Node]) -> CoordinateTies:
    widths = {node: dependence.width(node) for node in nodes if node.dependent}
    widest = max(widths.values(), default=0)

    def rules_out(node: Node) -> bool:
        return node.op == "select_n" and any(arg.equals(-np.inf) for arg in node.args[1:])

    return CoordinateTies(
        max((node.size for node in widths if widths[node] == widest), default=0),
        any(rules_out(node) and widths.get(node.args[0], 0) > MOST_COORDINATES for node in widths),
    )
