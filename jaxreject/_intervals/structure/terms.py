"""Split a function into terms, and bound all of them on a box in one pass.

A tilted bound needs a slope for each coordinate, which for all the terms would take terms * d
numbers. But coordinates that share no term may share a *colour*, and each term then needs only one
slope for each colour. Parts that are the same expression of different elements, as a Python loop
makes, are bounded as one batch under `vmap`, so the work to compile does not grow with their
number.
"""

import collections
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._intervals.core import floats as fl
from jaxreject._intervals.core import interval as iv
from jaxreject._intervals.core.interval import NAN, OUT_OF_RANGE, Interval
from jaxreject._intervals.enclosure import Enclosure, bounding_context, box_interval, summarise
from jaxreject._intervals.evaluate import apply_node, as_interval, run_graph
from jaxreject._intervals.graph.nodes import Graph, Node
from jaxreject._intervals.graph.reading import read_jaxpr
from jaxreject._intervals.structure.degree import is_quadratic
from jaxreject._intervals.structure.dependence import CoordinateTies, Dependence, find_ties
from jaxreject._intervals.structure.splitting import Part, split
from jaxreject._jax.aliases import DType

# Copies that their shapes describe in full, so they run as operations and need no table of indices.
_SHAPE_ONLY = ("broadcast_in_dim", "squeeze")

NodeValue = Any  # An interval if the node depends on the point, and otherwise an array.
NodeValues = dict[Node, NodeValue]


class _TermBatch(NamedTuple):
    """Parts that are the same expression, apart from their constants and the elements copied."""

    parts: list[Part]
    members: list[list[Node]]  # For each part, the nodes that compute it, in corresponding order.


class Terms:
    """A scalar function of a point, as a sum of terms.

    Attributes:
        supports: (terms, 4): the coordinates of each term, padded with `NO_COORDINATE`.
        is_quadratic: Whether the function is a polynomial of the second degree.
        dependence: The coordinates behind every intermediate value.
    """

    def __init__(self, fn: Callable[[Array], Array], point: jax.ShapeDtypeStruct) -> None:
        closed = jax.make_jaxpr(lambda x: fn(x))(point)
        self._graph = Graph(longest_unrolled=2 * point.size, skips_zeros=True)
        self._point, self._dtype = self._graph.variable(None, point), closed.out_avals[0].dtype
        with bounding_context():
            (output,) = read_jaxpr(self._graph, closed, [self._point])
        nodes = self._nodes = self._graph.needed_for([output])
        self.dependence = Dependence(self._point, nodes)
        self._batches = self._batched(split(self.dependence, nodes, output))
        self.is_quadratic = is_quadratic(self.dependence, nodes)
        parts = [part for batch in self._batches for part in batch.parts]
        self.supports = np.concatenate(list(map(self._supports_of, parts)))

    def coupling(self) -> CoordinateTies:
        """Describe what ties the coordinates together."""
        return find_ties(self.dependence, self._nodes)

    def _supports_of(self, part: Part) -> np.ndarray:
        return self.dependence.support(part.node).reshape(part.node.size, -1)[part.elements]

    def _operands(self, node: Node) -> Sequence[Node]:
        """Return the nodes that this one is computed from. A constant counts as a leaf."""
        if not node.dependent:
            return ()
        return self.dependence.copies[node].sources if self._is_copy(node) else node.args

    def _is_copy(self, node: Node) -> bool:
        return node in self.dependence.copies and node.op not in _SHAPE_ONLY

    def _batched(self, parts: list[Part]) -> list[_TermBatch]:
        """Group the parts that are the same expression."""
        batches: dict[Hashable, _TermBatch] = collections.defaultdict(lambda: _TermBatch([], []))
        for part in parts:
            places = self._numbered(part.node)
            expression = tuple(self._signature(node, places) for node in places)
            key = (expression, part.wanted, part.fill, *(f.divides for f in part.factors))
            batches[key].parts.append(part)
            batches[key].members.append(list(places))
        return list(batches.values())

    def _numbered(self, last: Node) -> dict[Node, int]:
        """Number the nodes that `last` is computed from, in an order of evaluation."""
        places: dict[Node, int] = {}
        waiting = [last]
        while waiting:
            missing = [arg for arg in self._operands(waiting[-1]) if arg not in places]
            waiting += missing
            if not missing:
                places.setdefault(waiting.pop(), len(places))
        return places

    def _signature(self, node: Node, places: dict[Node, int]) -> Hashable:
        """Return a key that is equal for corresponding nodes of two parts of one batch."""
        kind: Hashable = "copy" if node.dependent else "constant"
        if node.dependent and not self._is_copy(node):
            kind = (node.op, *sorted(node.params.items()))
            try:
                hash(kind)
            except TypeError:
                kind = node
        return kind, node.shape, node.dtype, *(places[arg] for arg in self._operands(node))

    def bounder(self, colours: np.ndarray, count: int) -> Callable[[Array, Array], Enclosure]:
        """Return a function from a box's flat corners to an `Enclosure` with a row for each term.

        `colours` gives each coordinate one of `count` colours, which must differ within a term. The
        slopes have shape (terms, count).
        """
        needed = [f.node for parts, _ in self._batches for part in parts for f in part.factors]
        needed += [x for _, members in self._batches for nodes in members for x in nodes]
        needed = [node for node in dict.fromkeys(needed) if not node.dependent]
        with bounding_context():
            values = dict(zip(needed, run_graph(self._graph, needed, count), strict=True))
            bounders = [self._batch_bounder(batch, values, count) for batch in self._batches]
        shape = self._point.shape
        is_own = (np.arange(count)[:, None] == colours).reshape(count, *shape)

        def bound(low: Array, high: Array) -> Enclosure:
            with bounding_context():
                point = box_interval(low.reshape(shape), high.reshape(shape), is_own)
                found = [bounder(point) for bounder in bounders]
            return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *found)

        return bound

    def _batch_bounder(
        self, batch: _TermBatch, values: NodeValues, count: int
    ) -> Callable[[Interval], Enclosure]:
        """Return a function that bounds one batch's terms. `values` holds the constants.

        The first member's nodes are the template, which is run once for each member under `vmap`.
        """
        parts, members = batch
        template = members[0]
        # The constants and indices that differ between members, by the template's nodes.
        varying: NodeValues = {}
        for nodes in zip(*members, strict=True):
            if len(set(nodes)) > 1 and not nodes[0].dependent:
                whole = [np.arange(node.size) for node in nodes]
                stacked = _gathered(values, nodes, whole)
                varying[nodes[0]] = stacked.reshape(len(nodes), *nodes[0].shape)
            elif len(set(nodes)) > 1 and self._is_copy(nodes[0]):
                varying[nodes[0]] = np.stack([self.dependence.copies[node].ids for node in nodes])
        size, weights = template[-1].size, _weights(parts, values, self._dtype)
        chosen = np.concatenate([i * size + part.elements for i, part in enumerate(parts)])

        def bound_member(point: Interval, differing: list[Array], _: object) -> Enclosure:
            given = dict(zip(varying, differing, strict=True))
            last = as_interval(self._run(template, point, values, given, count))
            if parts[0].wanted is not None:
                last = _condition_bounds(last, parts[0], self._dtype)
            found = summarise(iv.expand(last, last.shape), (count, *last.shape))
            slope = jnp.broadcast_to(found.slope, (count, *last.shape)).reshape(count, size).T
            fields = found._replace(slope=found.upper)  # A placeholder of the others' shape.
            flat = (jnp.broadcast_to(x, last.shape).ravel() for x in fields)
            return Enclosure(*flat)._replace(slope=slope)

        def bound(point: Interval) -> Enclosure:
            each = jax.vmap(functools.partial(bound_member, point))
            found = each(list(varying.values()), np.arange(len(parts)))
            flat = jax.tree.map(lambda x: _take_rows([x.reshape(-1, *x.shape[2:])], chosen), found)
            return _scaled(flat, weights, len(parts[0].factors))

        return bound

    def _run(
        self, nodes: list[Node], point: Interval, values: NodeValues, given: NodeValues, count: int
    ) -> NodeValue:
        """Bound the last of these nodes. `given` holds one member's own constants and indices."""
        found: NodeValues = {self._point: point}
        steps: dict[Node, int] = {}
        for node in nodes:
            operands = [found[arg] for arg in self._operands(node)]
            if not node.dependent:
                known = values[node] if node.static is None else node.static
                found[node] = given.get(node, known)
            elif self._is_copy(node):
                ids = given.get(node, self.dependence.copies[node].ids)
                found[node] = iv.rearrange(
                    lambda *xs, ids=ids: _take_rows(list(map(jnp.ravel, xs)), ids),
                    *map(as_interval, operands),
                )
            elif node is not self._point:
                found[node] = apply_node(node, operands, steps, count)
        return found[nodes[-1]]


def _take_rows(sources: list[Array], ids: Array | np.ndarray) -> Array:
    """Concatenate the sources and take these rows, by a slice if they are consecutive."""
    joined = jnp.concatenate(sources)
    if isinstance(ids, np.ndarray) and ids.size and np.all(np.diff(ids.ravel()) == 1):
        first = int(ids.flat[0])
        return joined[first : first + ids.size].reshape(ids.shape + joined.shape[1:])
    return joined.at[ids].get(mode="promise_in_bounds")


def _gathered(values: NodeValues, nodes: Sequence[Node], elements: list[np.ndarray]) -> Array:
    """Concatenate the chosen elements of each constant node."""
    distinct = list(dict.fromkeys(nodes))
    firsts = dict(zip(distinct, np.cumsum([0, *(node.size for node in distinct)]), strict=False))
    ids = [firsts[node] + chosen for node, chosen in zip(nodes, elements, strict=True)]
    return _take_rows([jnp.ravel(values[node]) for node in distinct], np.concatenate(ids))


def _weights(parts: list[Part], values: NodeValues, dtype: DType) -> Array:
    """Return each term's sign times its constant factors."""
    weights = jnp.asarray(np.concatenate([np.full(len(p.elements), p.sign, dtype) for p in parts]))
    for factors in zip(*(part.factors for part in parts), strict=True):
        column = _gathered(values, [f.node for f in factors], [f.elements for f in factors])
        weights = weights / column if factors[0].divides else weights * column
    return weights


def _condition_bounds(condition: Interval, part: Part, dtype: DType) -> Interval:
    """Bound the terms of a condition, which are 0 or `part.fill`."""
    surely, possibly = (
        (condition.lo, condition.hi) if part.wanted else (~condition.hi, ~condition.lo)
    )
    zero, fill = np.zeros((), dtype), np.asarray(part.fill, dtype)
    ends = [jnp.where(holds, zero, fill) for holds in (surely, possibly)]
    flags = None if condition.flags is None else condition.flags & (NAN | OUT_OF_RANGE)
    return Interval(jnp.minimum(*ends), jnp.maximum(*ends), flags=flags)


def _scaled(found: Enclosure, weights: Array, roundings: int) -> Enclosure:
    """Multiply each term's bounds by its weight, rounding outwards.

    `roundings` is the number of factors in a weight. The allowance also covers adding the terms up.
    """
    error = (8 + 4 * roundings) * fl.epsilon(weights)
    is_void = (found.may_be_nan & (found.upper == -jnp.inf)) | jnp.isnan(weights)

    def ends(lower: Array, upper: Array) -> tuple[Array, Array]:
        products = [fl.unless_nan(weights * end, 0.0) for end in (lower, upper)]
        least, most = fl.down(jnp.minimum(*products), error), fl.up(jnp.maximum(*products), error)
        return jnp.where(is_void, -jnp.inf, least), jnp.where(is_void, -jnp.inf, most)

    may_be_nan = found.may_be_nan | ~jnp.isfinite(weights)
    may_be_nan |= (weights == 0) & ~jnp.isfinite(found.upper - found.lower)
    slope = jnp.where(is_void[:, None], 0, weights[:, None] * found.slope)
    tilted = ends(found.tilted_lower, found.tilted_upper)
    flat = ends(found.lower, found.upper)
    return Enclosure(*flat, slope, *tilted, may_be_nan, found.may_overflow)
