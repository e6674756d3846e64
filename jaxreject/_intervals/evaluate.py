"""Run a jaxpr on intervals.

The jaxpr is read into a `Graph`, whose nodes are visited in order. A node that depends on the point
goes to its interval rule. Any other runs as usual on arrays, and so may use any primitive.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreject._intervals.core import interval as iv
from jaxreject._intervals.core.errors import UnsupportedPrimitive
from jaxreject._intervals.core.interval import AffineForm, Interval
from jaxreject._intervals.graph.nodes import Graph, Node
from jaxreject._intervals.graph.reading import read_jaxpr
from jaxreject._intervals.rules import loops, registry
from jaxreject._jax.aliases import JaxprLike
from jaxreject._jax.tracing.jaxprs import VARYING_CASTS, bind
from jaxreject._jax.xla.fences import materialize_by_division
from jaxreject._jax.xla.meshes import manual_axes, vary, varying_axes

# An `Interval` where it depends on the point, and an array elsewhere. A node with several results
# has a list of them.
Value: TypeAlias = Any

_STEPS_BETWEEN_FENCES = 5  # The longest chain of rules that XLA may fuse: see `_fence`.


def evaluate(closed: JaxprLike, args: Sequence[Value], coordinates: int) -> list[Value]:
    """Return the jaxpr's results, with slopes of length `coordinates`."""
    graph = Graph()
    inputs = [
        (graph.variable if isinstance(arg, Interval) else graph.constant)(arg, var.aval)
        for arg, var in zip(args, closed.jaxpr.invars, strict=True)
    ]
    return run_graph(graph, read_jaxpr(graph, closed, inputs), coordinates)


def run_graph(graph: Graph, outputs: Sequence[Node], coordinates: int) -> list[Value]:
    """Return the values of `outputs`, running only the nodes that they need."""
    values: dict[Node, Value] = {}
    steps: dict[Node, int] = {}
    varying: set[Node] = set()  # Inside `shard_map`, a known value may still need its cast.

    def operand(node: Node) -> Value:
        return values[node] if node.static is None else node.static

    for node in graph.needed_for(outputs):
        if node.op in VARYING_CASTS or varying.intersection(node.args):
            varying.add(node)
        if node.op == "input":
            values[node] = node.value if node.static is None else node.static
        elif node.op == "result":
            values[node] = values[node.args[0]][node.params["index"]]
        elif node.static is not None and node not in varying:
            values[node] = node.static
        elif not node.dependent:
            values[node] = _run(node, [values[arg] for arg in node.args])
        else:
            values[node] = apply_node(node, list(map(operand, node.args)), steps, coordinates)
    return [values[node] for node in outputs]


def apply_node(
    node: Node, operands: list[Value], steps: dict[Node, int], coordinates: int
) -> Value:
    """Bound a node that depends on the point.

    `steps` holds, for each node so far, the longest chain of rules since a fence. It is updated
    here.
    """
    if node.op == "result":
        return operands[0][node.params["index"]]
    try:
        if node.op == "scan":
            return loops.scan(evaluate, node.params, operands, coordinates)
        result = registry.apply_rule(node, list(map(as_interval, operands)))
    except UnsupportedPrimitive as error:
        error.equations = node.equations + error.equations
        raise
    steps[node] = 1 + max(steps.get(arg, 0) for arg in node.args)
    if steps[node] >= _STEPS_BETWEEN_FENCES and isinstance(result, Interval):
        result, steps[node] = _fence(result), 0
    return result


def _fence(x: Interval) -> Interval:
    """Make XLA store every part of an interval, which keeps compile time linear.

    XLA fuses a cheap operation into each of its consumers by copying it. Every rule reads each part
    of its operands several times, so along a long chain the copies multiply without limit. A fence
    every few steps makes it start afresh.
    """
    if x.is_constant:
        return x
    form = x.form and AffineForm(*map(materialize_by_division, x.form))
    flags = (
        None
        if x.flags is None
        else materialize_by_division(x.flags.astype(np.float32)).astype(np.int32)
    )
    unwrapped = x.unwrapped and _fence(x.unwrapped)
    return x.replace(
        lo=materialize_by_division(x.lo),
        hi=materialize_by_division(x.hi),
        form=form,
        flags=flags,
        unwrapped=unwrapped,
    )


def as_interval(value: Value) -> Interval:
    return value if isinstance(value, Interval) else iv.constant(value)


def _run(node: Node, operands: list[Value]) -> Value:
    """Run a node that does not depend on the point, on arrays."""
    if node.op in ("mul", "div") and len({jnp.shape(v) for v in operands}) > 1:
        # A pattern may have moved a factor onto an operand that varies over other mesh axes.
        return getattr(lax, node.op)(*operands)
    if manual_axes() and node.op not in VARYING_CASTS:
        operands = vary(operands, varying_axes(operands))
    results = bind(node.primitive, node.params, operands)
    return results if node.primitive.multiple_results else results[0]
