"""Run a jaxpr on spans. Whatever does not depend on the point runs as usual."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxreject._intervals.core import fences
from jaxreject._intervals.core import interval as iv
from jaxreject._intervals.core.errors import UnsupportedPrimitive
from jaxreject._intervals.core.interval import Interval
from jaxreject._intervals.graph.nodes import Graph, Node
from jaxreject._intervals.graph.reading import read_jaxpr
from jaxreject._intervals.rules import loops, registry
from jaxreject._jax.tracing.jaxprs import VARYING_CASTS, bind
from jaxreject._jax.xla.meshes import manual_axes, vary, varying_axes


def evaluate(closed: Any, args: Sequence[Any], coordinates: int) -> list[Any]:
    """Arguments and results are spans where they depend on the point, and arrays elsewhere."""
    graph = Graph()
    inputs = [
        (graph.variable if isinstance(arg, Interval) else graph.constant)(arg, var.aval)
        for arg, var in zip(args, closed.jaxpr.invars, strict=True)
    ]
    return run_graph(graph, read_jaxpr(graph, closed, inputs), coordinates)


def run_graph(graph: Graph, outputs: Sequence[Node], coordinates: int) -> list[Any]:
    values: dict[Node, Any] = {}
    steps: dict[Node, int] = {}
    varying: set[Node] = set()  # Inside `shard_map`, a known value may still need its cast.

    def operand(node: Node) -> Any:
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


def apply_node(node: Node, operands: list[Any], steps: dict[Node, int], coordinates: int) -> Any:
    """Bound a node that depends on the point. `steps` counts those since each one's last fence."""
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
    if steps[node] >= fences.STEPS_BETWEEN_FENCES and isinstance(result, Interval):
        result, steps[node] = fences.fence(result), 0
    return result


def as_interval(value: Any) -> Interval:
    return value if isinstance(value, Interval) else iv.constant(value)


def _run(node: Node, operands: list[Any]) -> Any:
    if node.op in ("mul", "div") and len({jnp.shape(v) for v in operands}) > 1:
        # A pattern may have moved a factor onto an operand that varies over other mesh axes.
        return getattr(lax, node.op)(*operands)
    if manual_axes() and node.op not in VARYING_CASTS:
        operands = vary(operands, varying_axes(operands))
    results = bind(node.primitive, node.params, operands)
    return results if node.primitive.multiple_results else results[0]
