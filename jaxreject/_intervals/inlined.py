"""Recognise library functions that leave no call in the jaxpr, by matching their whole graph."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.scipy.special
import numpy as np

from jaxreject._intervals.graph import Graph, Node

# Function and number of arguments. Later JAX versions make calls of these: see `library`.
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    "betaln": (jax.scipy.special.betaln, 2),
    "ndtr": (jax.scipy.special.ndtr, 1),
}


def _suggested(node: Node) -> str | None:
    """A cheap look at the last step, so that most functions never trace a template."""
    ops = [arg.op for arg in node.args]
    if node.op == "select_n" and ops == ["lt", "add", "add"]:
        return "betaln"
    return "ndtr" if node.op == "mul" and ops[1] == "select_n" else None


@functools.cache
def _template(flatten: Callable[..., Any], name: str, dtype: Any) -> tuple[list[Node], Node]:
    function, arity = _FUNCTIONS[name]
    aval = jax.ShapeDtypeStruct((), dtype)
    graph = Graph(is_template=True)
    inputs = [graph.variable(None, aval) for _ in range(arity)]
    (output,) = flatten(graph, jax.make_jaxpr(function)(*[aval] * arity), inputs)
    return inputs, output


def _match(template: Node, node: Node, found: dict[Node, Node]) -> bool:
    if template.static is not None:
        return node.static is not None and bool(np.all(node.static == template.static))
    if template in found:
        return found[template] is node
    found[template] = node
    if template.op == "input":
        return template.dtype == node.dtype
    steps = [(n.op, n.dtype, n.params, len(n.args)) for n in (template, node)]
    pairs = zip(template.args, node.args, strict=True)
    return steps[0] == steps[1] and all(_match(a, b, found) for a, b in pairs)


def recognise(flatten: Callable[..., Any], graph: Graph, node: Node) -> Node:
    """One node for the library function that ends at this one, if there is such a function."""
    name = _suggested(node) if node.dependent and not graph.is_template else None
    if name is None or node.dtype not in (np.float32, np.float64):
        return node
    inputs, output = _template(flatten, name, node.dtype)
    found: dict[Node, Node] = {}
    if output.op != node.op or not _match(output, node, found):
        return node
    return graph.apply(f"library.{name}", [found[x] for x in inputs], node)
