"""Bound all of a function's terms in one pass.

Coordinates that share no term may share a *colour*, and a slope then needs only one entry for each
colour. Parts that are the same expression of different elements, as a loop makes, are bounded as
one batch, so the work to compile does not grow with their number.
"""

import collections
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._intervals.core import floats as fl
from jaxreject._intervals.core import interval as iv
from jaxreject._intervals.core.interval import NAN, OVERFLOW, Interval
from jaxreject._intervals.enclosure import Enclosure, box_interval, for_bounding, summarise
from jaxreject._intervals.evaluate import apply_node, as_interval, run_graph
from jaxreject._intervals.graph.nodes import Graph, Node
from jaxreject._intervals.graph.reading import read_jaxpr
from jaxreject._intervals.structure.degree import is_quadratic
from jaxreject._intervals.structure.dependence import Dependence, find_ties, size_of
from jaxreject._intervals.structure.splitting import Part, split

_IN_PLACE = ("broadcast_in_dim", "squeeze")  # copies that their shapes describe


class Terms:
    """`fn` is their sum. `supports` has a row for each, as `Dependence` writes them."""

    def __init__(self, fn: Callable[[Array], Array], point: jax.ShapeDtypeStruct) -> None:
        closed = jax.make_jaxpr(lambda x: fn(x))(point)
        self._graph = Graph(longest_unrolled=2 * point.size, skips_zeros=True)
        self._point, self._dtype = self._graph.variable(None, point), closed.out_avals[0].dtype
        with for_bounding():
            (output,) = read_jaxpr(self._graph, closed, [self._point])
        nodes = self._graph.needed_for([output])
        self._dependence = Dependence(self._point, nodes)
        self._batches = self._batched(split(self._dependence, nodes, output))
        self.lacks_indices = self._dependence.lacks_indices
        self.lacks_matrices = self._dependence.lacks_matrices
        self.is_quadratic = is_quadratic(self._dependence, nodes)
        self.ties = find_ties(self._dependence, nodes)
        self.supports = np.concatenate(
            [
                self._dependence.support(part.node).reshape(size_of(part.node), -1)[part.elements]
                for parts, _ in self._batches
                for part in parts
            ]
        )

    def _operands(self, node: Node) -> Sequence[Node]:
        if not node.dependent:
            return ()
        return self._dependence.moves[node].sources if self._is_copy(node) else node.args

    def _is_copy(self, node: Node) -> bool:
        return node in self._dependence.moves and node.op not in _IN_PLACE

    def _batched(self, parts: list[Part]) -> list[tuple[list[Part], list[list[Node]]]]:
        """The parts of each batch, and the nodes of each of those in one order."""
        batches: dict[Hashable, Any] = collections.defaultdict(lambda: ([], []))
        for part in parts:
            places = self._in_order(part.node)
            expression = tuple(self._describe(node, places) for node in places)
            key = (expression, part.wanted, part.fill, *(f.divides for f in part.factors))
            batches[key][0].append(part)
            batches[key][1].append(list(places))
        return list(batches.values())

    def _in_order(self, last: Node) -> dict[Node, int]:
        places: dict[Node, int] = {}
        waiting = [last]
        while waiting:
            missing = [arg for arg in self._operands(waiting[-1]) if arg not in places]
            waiting += missing
            if not missing:
                places.setdefault(waiting.pop(), len(places))
        return places

    def _describe(self, node: Node, places: dict[Node, int]) -> Hashable:
        kind: Hashable = "copy" if node.dependent else "constant"
        if node.dependent and not self._is_copy(node):
            kind = (node.op, *sorted(node.params.items()))
            try:
                hash(kind)
            except TypeError:
                kind = node
        return kind, node.shape, node.dtype, *(places[arg] for arg in self._operands(node))

    def bounder(self, colours: np.ndarray, count: int) -> Callable[[Array, Array], Enclosure]:
        """From a flat box to bounds with one entry per term. Slopes are (term, colour)."""
        needed = [f.node for parts, _ in self._batches for part in parts for f in part.factors]
        needed += [x for _, members in self._batches for nodes in members for x in nodes]
        needed = [node for node in dict.fromkeys(needed) if not node.dependent]
        with for_bounding():
            values = dict(zip(needed, run_graph(self._graph, needed, count), strict=True))
            bounders = [self._bounder(*batch, values, count) for batch in self._batches]
        shape = self._point.shape
        is_own = (np.arange(count)[:, None] == colours).reshape(count, *shape)

        def bound(low: Array, high: Array) -> Enclosure:
            with for_bounding():
                point = box_interval(low.reshape(shape), high.reshape(shape), is_own)
                found = [bounder(point) for bounder in bounders]
            return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *found)

        return bound

    def _bounder(
        self, parts: list[Part], members: list[list[Node]], values: dict[Node, Any], count: int
    ) -> Callable[[Interval], Enclosure]:
        template = members[0]
        own: dict[Node, Any] = {}  # what differs between the members, by the template's nodes
        for nodes in zip(*members, strict=True):
            if len(set(nodes)) > 1 and not nodes[0].dependent:
                whole = [np.arange(size_of(node)) for node in nodes]
                own[nodes[0]] = _gathered(values, nodes, whole).reshape(len(nodes), *nodes[0].shape)
            elif len(set(nodes)) > 1 and self._is_copy(nodes[0]):
                own[nodes[0]] = np.stack([self._dependence.moves[node].ids for node in nodes])
        size, weights = size_of(template[-1]), _weights(parts, values, self._dtype)
        chosen = np.concatenate([i * size + part.elements for i, part in enumerate(parts)])

        def bound_member(point: Interval, differing: list[Any], _: Any) -> Enclosure:
            given = dict(zip(own, differing, strict=True))
            last = as_interval(self._run(template, point, values, given, count))
            if parts[0].wanted is not None:
                last = _guard(last, parts[0], self._dtype)
            found = summarise(iv.expand(last, last.shape), (count, *last.shape))
            slope = jnp.broadcast_to(found.slope, (count, *last.shape)).reshape(count, size).T
            flat = (
                jnp.broadcast_to(x, last.shape).ravel() for x in found._replace(slope=found.upper)
            )
            return Enclosure(*flat)._replace(slope=slope)

        def bound(point: Interval) -> Enclosure:
            each = jax.vmap(functools.partial(bound_member, point))
            found = each(list(own.values()), np.arange(len(parts)))
            flat = jax.tree.map(lambda x: _copied([x.reshape(-1, *x.shape[2:])], chosen), found)
            return _scaled(flat, weights, len(parts[0].factors))

        return bound

    def _run(
        self, nodes: list[Node], point: Interval, values: Any, given: dict[Node, Any], count: int
    ) -> Any:
        found: dict[Node, Any] = {self._point: point}
        steps: dict[Node, int] = {}
        for node in nodes:
            operands = [found[arg] for arg in self._operands(node)]
            if not node.dependent:
                known = values[node] if node.static is None else node.static
                found[node] = given.get(node, known)
            elif self._is_copy(node):
                ids = given.get(node, self._dependence.moves[node].ids)
                found[node] = iv.rearrange(
                    lambda *xs, ids=ids: _copied(list(map(jnp.ravel, xs)), ids),
                    *map(as_interval, operands),
                )
            elif node is not self._point:
                found[node] = apply_node(node, operands, steps, count)
        return found[nodes[-1]]


def _copied(sources: list[Array], ids: Any) -> Array:
    """These entries of the sources' leading axes, put end to end."""
    joined = jnp.concatenate(sources)
    if isinstance(ids, np.ndarray) and ids.size and np.all(np.diff(ids.ravel()) == 1):
        first = int(ids.flat[0])
        return joined[first : first + ids.size].reshape(ids.shape + joined.shape[1:])
    return joined.at[ids].get(mode="promise_in_bounds")


def _gathered(values: dict[Node, Any], nodes: Sequence[Node], elements: list[np.ndarray]) -> Array:
    distinct = list(dict.fromkeys(nodes))
    firsts = dict(zip(distinct, np.cumsum([0, *map(size_of, distinct)]), strict=False))
    ids = [firsts[node] + chosen for node, chosen in zip(nodes, elements, strict=True)]
    return _copied([jnp.ravel(values[node]) for node in distinct], np.concatenate(ids))


def _weights(parts: list[Part], values: dict[Node, Any], dtype: Any) -> Array:
    weights = jnp.asarray(np.concatenate([np.full(len(p.elements), p.sign, dtype) for p in parts]))
    for factors in zip(*(part.factors for part in parts), strict=True):
        column = _gathered(values, [f.node for f in factors], [f.elements for f in factors])
        weights = weights / column if factors[0].divides else weights * column
    return weights


def _guard(condition: Interval, part: Part, dtype: Any) -> Interval:
    surely, possibly = (
        (condition.lo, condition.hi) if part.wanted else (~condition.hi, ~condition.lo)
    )
    zero, fill = np.zeros((), dtype), np.asarray(part.fill, dtype)
    ends = [jnp.where(holds, zero, fill) for holds in (surely, possibly)]
    flags = None if condition.flags is None else condition.flags & (NAN | OVERFLOW)
    return Interval(jnp.minimum(*ends), jnp.maximum(*ends), flags=flags)


def _scaled(found: Enclosure, weights: Array, roundings: int) -> Enclosure:
    """The allowance also covers adding the terms up."""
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
    return Enclosure(
        *ends(found.lower, found.upper), slope, *tilted, may_be_nan, found.may_overflow
    )
