"""Turn a jaxpr into a graph, opening up calls and branches."""

from collections.abc import Sequence
from typing import Any

from jax.extend.core import Literal

from jaxreject._intervals import inlined, library, patterns
from jaxreject._intervals.graph import VARYING_CASTS, Graph, Node

# Custom derivatives play no part in the value, so these are plain calls.
CALLS = {
    "jit",
    "pjit",
    "closed_call",
    "core_call",
    "custom_jvp_call",
    "custom_vjp_call",
    "remat",
    "remat2",
    "checkpoint",
}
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


def flatten(graph: Graph, closed: Any, args: Sequence[Node]) -> list[Node]:
    """Add the equations of a jaxpr, open or closed, to the graph and return its outputs."""
    jaxpr = getattr(closed, "jaxpr", closed)
    nodes = dict(zip(jaxpr.invars, args, strict=True))
    for var, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
        nodes[var] = graph.constant(value, var.aval)

    def read(atom: Any) -> Node:
        return graph.constant(atom.val, atom.aval) if isinstance(atom, Literal) else nodes[atom]

    for eqn in jaxpr.eqns:
        results = _equation(graph, eqn, [read(atom) for atom in eqn.invars])
        nodes.update(zip(eqn.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _equation(graph: Graph, eqn: Any, args: list[Node]) -> list[Node]:
    op, avals = eqn.primitive.name, [var.aval for var in eqn.outvars]
    if op in CALLS:
        whole = library.recognise(graph, eqn, args)
        return [whole] if whole else flatten(graph, library.called_jaxpr(eqn), args)
    if any(arg.dependent for arg in args):
        if op in _IDENTITIES or (op == "convert_element_type" and args[0].dtype == avals[0].dtype):
            return args
        if op == "cond":
            return _branches(graph, eqn, args)
        if op == "custom_linear_solve":
            lengths = eqn.params["const_lengths"]
            start = lengths.matvec + lengths.vecmat
            operands = args[start : start + lengths.solve] + args[sum(lengths) :]
            return flatten(graph, eqn.params["jaxprs"].solve, operands)
    if not eqn.primitive.multiple_results:
        node = graph.apply(op, args, avals[0], eqn.primitive, **eqn.params)
        return [inlined.recognise(flatten, graph, patterns.simplify(graph, node))]
    params = dict(eqn.params)
    if op == "scan" and any(arg.dependent for arg in args):
        inner = params["jaxpr"].jaxpr.outvars
        params["carries"] = sum(a.ndim == v.aval.ndim for a, v in zip(avals, inner, strict=True))
    results = graph.apply(op, args, None, eqn.primitive, **params)
    return [graph.apply("result", [results], aval, index=i) for i, aval in enumerate(avals)]


def _branches(graph: Graph, eqn: Any, args: list[Node]) -> list[Node]:
    """Evaluate every branch and select, as `vmap` does."""
    outputs = [flatten(graph, branch, args[1:]) for branch in eqn.params["branches"]]
    return [
        patterns.simplify(graph, graph.apply("select_n", [args[0], *cases], var.aval))
        for var, *cases in zip(eqn.outvars, *outputs, strict=True)
    ]
