"""Bound `g[i + 1] - g[i]`, where `i` comes from `searchsorted`, as one look-up in a table.

Hand-written interpolation divides by this spacing, and so does `RegularGridInterpolator`. On a box
that crosses a grid line, `i` has two values. The two look-ups, bounded separately, then overlap, so
their difference may be zero and the quotient has no bound. But the difference depends on the point
only through `i`, so it can be computed for every `i` beforehand.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxreject._intervals.graph.nodes import Node
from jaxreject._jax.tracing.jaxprs import bind

# The most steps between the search and the difference. It keeps reading a long formula linear.
_MOST_STEPS = 64


def _steps_from_search(node: Node) -> tuple[Node, list[Node]] | None:
    """If the node depends on the point through one search alone, return it and later steps."""
    searches: set[Node] = set()
    steps: dict[Node, None] = {}

    def visit(step: Node, depth: int) -> bool:
        if step.op == "library.searchsorted":
            searches.add(step)
        elif step.dependent and step not in steps:
            is_plain = step.primitive is not None and not step.primitive.multiple_results
            if not is_plain or depth > _MOST_STEPS:
                return False
            if not all(visit(arg, depth + 1) for arg in step.args):
                return False
            steps[step] = None
        return True

    return (searches.pop(), list(steps)) if visit(node, 0) and len(searches) == 1 else None


def _is_lookup(node: Node) -> bool:
    """Whether the node indexes an array that does not depend on the point."""
    while node.op in ("squeeze", "reshape"):
        node = node.args[0]
    return node.op in ("gather", "dynamic_slice") and not node.args[0].dependent


def as_lookup(node: Node) -> tuple[Callable[..., Array], list[Node]] | None:
    """If the node is such a difference, return the look-up as a function and its operands."""
    is_difference = node.op == "sub" and node.dependent and all(map(_is_lookup, node.args))
    if not is_difference or not (found := _steps_from_search(node)):
        return None
    search, steps = found
    if search.size != 1:
        return None
    constants = list({arg: None for step in steps for arg in step.args if not arg.dependent})
    places = search.args[0].shape[0] + 1

    def look_up(place: Array, *numbers: Array) -> Array:
        def difference_at(index: Array) -> Array:
            values = dict(zip(constants, numbers, strict=True))
            values[search] = index.reshape(search.shape)
            for step in steps:
                (values[step],) = bind(step.primitive, step.params, [values[a] for a in step.args])
            return values[node]

        return jax.vmap(difference_at)(jnp.arange(places, dtype=place.dtype))[place.reshape(())]

    return look_up, [search, *constants]
