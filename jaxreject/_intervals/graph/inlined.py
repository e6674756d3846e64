"""Recognise library functions that leave no call in the jaxpr, by matching their whole graph."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.scipy.special
import numpy as np

from jaxreject._intervals.graph.nodes import Graph, Node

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
def _template(read_jaxpr: Callable[..., Any], name: str, dtype: Any) -> tuple[list[Node], Node]:
    function, arity = _FUNCTIONS[name]
    aval = jax.ShapeDtypeStruct((), dtype)
    graph = Graph(is_template=True)
    inputs = [graph.variable(None, aval) for _ in range(arity)]
    (output,) = read_jaxpr(graph, jax.make_jaxpr(function)(*[aval] * arity), inputs)
    return inputs, output


def _match(template: Node, node: Node, found: dict[Node, Node], equal: list[Any]) -> bool:
    """Numbers may be unknown until the program runs, so `equal` collects pairs that must be."""
    if template.static is not None or found.get(template, node) is not node:
        expected = found.get(template, template)
        equal += [expected, node]
        return not (expected.dependent or node.dependent) and expected.dtype == node.dtype
    if template in found:
        return True
    found[template] = node
    if template.op == "input":
        return template.dtype == node.dtype
    steps = [(n.op, n.dtype, n.params, len(n.args)) for n in (template, node)]
    pairs = zip(template.args, node.args, strict=True)
    return steps[0] == steps[1] and all(_match(a, b, found, equal) for a, b in pairs)


def recognise(read_jaxpr: Callable[..., Any], graph: Graph, node: Node) -> Node:
    """One node for the library function that ends at this one, if there is such a function."""
    name = _suggested(node) if node.dependent and not graph.is_template else None
    if name is None or node.dtype not in (np.float32, np.float64):
        return node
    inputs, output = _template(read_jaxpr, name, node.dtype)
    found: dict[Node, Node] = {}
    equal: list[Node] = []
    if output.op != node.op or not _match(output, node, found, equal):
        return node
    numbers = [x if x.static is None else graph.constant(x.static, x) for x in equal]
    if any(
        a.static is not None and b.static is not None and np.any(a.static != b.static)
        for a, b in zip(numbers[::2], numbers[1::2], strict=True)
    ):
        return node
    whole = graph.apply(f"library.{name}", [found[x] for x in inputs], node)
    return graph.apply("provided_equal", [whole, *numbers], node)
