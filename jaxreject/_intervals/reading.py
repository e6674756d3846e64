"""Turn a jaxpr into a graph, opening up calls and branches."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxreject._intervals import inlined, library, patterns
from jaxreject._intervals.graph import Graph, Node
from jaxreject._jax.jaxprs import CALLS, VARYING_CASTS, called_jaxpr, replay, scan_carries

_IDENTITIES = {
    "stop_gradient",
    "copy",
    "copy_p",
    "name",
    "stage",
    "device_put",
    "optimization_barrier",
    "sharding_constraint",
    "reshard",
    "mesh_cast",
    "real",
    *VARYING_CASTS,
}


def read_jaxpr(graph: Graph, closed: Any, args: Sequence[Node]) -> list[Node]:
    """Add the equations of a jaxpr, open or closed, to the graph and return its outputs."""
    return replay(closed, args, functools.partial(_equation, graph), graph.constant)


def _equation(graph: Graph, eqn: Any, args: list[Node]) -> list[Node]:
    op, avals = eqn.primitive.name, [var.aval for var in eqn.outvars]
    if op in CALLS:  # Custom derivatives play no part in the value.
        whole = library.recognise(graph, eqn, args)
        return [whole] if whole else read_jaxpr(graph, called_jaxpr(eqn), args)
    if any(arg.dependent for arg in args):
        if op in _IDENTITIES or (op == "convert_element_type" and args[0].dtype == avals[0].dtype):
            return args
        if op == "cond":
            return _branches(graph, eqn, args)
        if op == "scan" and 0 < eqn.params["length"] <= graph.longest_unrolled:
            return _unrolled(graph, eqn, args)
        if op == "custom_linear_solve":
            lengths = eqn.params["const_lengths"]
            start = lengths.matvec + lengths.vecmat
            operands = args[start : start + lengths.solve] + args[sum(lengths) :]
            return read_jaxpr(graph, eqn.params["jaxprs"].solve, operands)
    if not eqn.primitive.multiple_results:
        node = graph.apply(op, args, avals[0], eqn.primitive, **eqn.params)
        return [inlined.recognise(read_jaxpr, graph, patterns.simplify(graph, node))]
    params = dict(eqn.params)
    if op == "scan" and any(arg.dependent for arg in args):
        params["carried"] = scan_carries(eqn).start, scan_carries(eqn).stop
    results = graph.apply(op, args, None, eqn.primitive, **params)
    return [graph.apply("result", [results], aval, index=i) for i, aval in enumerate(avals)]


def _unrolled(graph: Graph, eqn: Any, args: list[Node]) -> list[Node]:
    carried, steps = scan_carries(eqn), range(eqn.params["length"])

    def through(function: Any, *nodes: Node) -> list[Node]:
        types = [jax.ShapeDtypeStruct(node.shape, node.dtype) for node in nodes]
        return read_jaxpr(graph, jax.make_jaxpr(function)(*types), nodes)

    def rows(x: Any) -> list[Any]:
        return [lax.index_in_dim(x, step, keepdims=False) for step in steps]

    columns = [through(rows, x) for x in args[carried.stop :]]
    carry, made = args[carried], {}
    for step in reversed(steps) if eqn.params["reverse"] else steps:
        inputs = [*args[: carried.start], *carry, *(column[step] for column in columns)]
        results = read_jaxpr(graph, eqn.params["jaxpr"], inputs)
        carry, made[step] = results[: len(carry)], results[len(carry) :]
    outputs = zip(*(made[step] for step in steps), strict=True)
    return carry + [through(lambda *xs: jnp.stack(xs), *column)[0] for column in outputs]


def _branches(graph: Graph, eqn: Any, args: list[Node]) -> list[Node]:
    """Evaluate every branch and select, as `vmap` does."""
    outputs = [read_jaxpr(graph, branch, args[1:]) for branch in eqn.params["branches"]]
    return [
        patterns.simplify(graph, graph.apply("select_n", [args[0], *cases], var.aval))
        for var, *cases in zip(eqn.outvars, *outputs, strict=True)
    ]
