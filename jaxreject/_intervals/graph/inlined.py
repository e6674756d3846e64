"""Recognise library functions that leave no call in the jaxpr, by matching their whole graph.

Some versions of JAX inline `betaln` and `ndtr`, whose formulas have loose bounds step by step. Each
is traced once to make a template, and a subgraph that matches it becomes one node with a rule of
its own. The subgraph's constants may be unknown until the program runs. So a "provided_equal" node
compares them with the template's at run time, and gives no bound if they differ.
"""

import functools
from collections.abc import Callable

import jax
import jax.scipy.special
import numpy as np
from jax import Array

from jaxreject._intervals.graph.nodes import Graph, Node
from jaxreject._jax.aliases import DType, JaxprLike

# `reading.read_jaxpr`, which is passed in because that module imports this one.
Reader = Callable[[Graph, JaxprLike, list[Node]], list[Node]]

# Each function and its number of arguments. Later JAX versions make calls of these: see `library`.
_FUNCTIONS: dict[str, tuple[Callable[..., Array], int]] = {
    "betaln": (jax.scipy.special.betaln, 2),
    "ndtr": (jax.scipy.special.ndtr, 1),
}


def _likely_function(node: Node) -> str | None:
    """Name the function that may end at this node. Most formulas thus never trace a template."""
    ops = [arg.op for arg in node.args]
    if node.op == "select_n" and ops == ["lt", "add", "add"]:
        return "betaln"
    return "ndtr" if node.op == "mul" and ops[1] == "select_n" else None


@functools.cache
def _template(read_jaxpr: Reader, name: str, dtype: DType) -> tuple[list[Node], Node]:
    """Return the inputs and the output of a library function's graph, for scalar arguments."""
    function, arity = _FUNCTIONS[name]
    aval = jax.ShapeDtypeStruct((), dtype)
    graph = Graph()
    graph.skips_recognition = True
    inputs = [graph.variable(None, aval) for _ in range(arity)]
    (output,) = read_jaxpr(graph, jax.make_jaxpr(function)(*[aval] * arity), inputs)
    return inputs, output


def _match(template: Node, node: Node, found: dict[Node, Node], equal: list[Node]) -> bool:
    """Whether the node has the template's structure, given that certain constants are equal.

    `found` collects the node that matches each of the template's. `equal` collects the constants
    that must be equal, in consecutive pairs.
    """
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


def recognise(read_jaxpr: Reader, graph: Graph, node: Node) -> Node:
    """Return one node for the library function that ends at this node, or else the node."""
    name = _likely_function(node) if node.dependent and not graph.skips_recognition else None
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
