"""Turn a jaxpr into a graph, opening up calls and branches."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreject._intervals.graph import (
    complexes,
    inlined,
    library,
    patterns,
    ratios,
    spacings,
    sparse,
)
from jaxreject._intervals.graph.complexes import Complex
from jaxreject._intervals.graph.nodes import Graph, Node
from jaxreject._jax.tracing.jaxprs import CALLS, VARYING_CASTS, called_jaxpr, replay, scan_carries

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
    *VARYING_CASTS,
}
_LONGEST_COMPLEX_SCAN = 128  # its steps are written out, since a span cannot carry a complex number


def read_jaxpr(graph: Graph, closed: Any, args: Sequence[Node]) -> list[Node]:
    """Add the equations of a jaxpr, open or closed, to the graph and return its outputs."""
    return replay(closed, args, functools.partial(_equation, graph), graph.constant)


def _equation(graph: Graph, eqn: Any, args: list[Node]) -> list[Node]:
    with graph.inside(eqn):
        return _nodes_for(graph, eqn, args)


def _nodes_for(graph: Graph, eqn: Any, args: list[Node]) -> list[Node]:
    op, avals = eqn.primitive.name, [var.aval for var in eqn.outvars]
    if op in CALLS:  # Custom derivatives play no part in the value.
        if plainer := library.substitute(eqn, args):
            return _through(graph, plainer, args)
        return library.recognise(graph, eqn, args) or read_jaxpr(graph, called_jaxpr(eqn), args)
    if any(arg.dependent for arg in args):
        is_complex = any(map(_is_complex, (*args, *avals)))
        if op in _IDENTITIES or (op == "convert_element_type" and args[0].dtype == avals[0].dtype):
            return args
        if op == "cond":
            return _branches(graph, eqn, args)
        longest = max(graph.longest_unrolled, _LONGEST_COMPLEX_SCAN * is_complex)
        if op == "scan" and 0 < eqn.params["length"] <= longest:
            return _unrolled(graph, eqn, args)
        if is_complex and (in_reals := complexes.in_reals(eqn)):
            return _through(graph, in_reals, args)
        if is_complex:
            op, args = f"complex {op}", [part for arg in args for part in _parts(graph, arg)]
        if (
            op == "dot_general"
            and graph.skips_zeros
            and (plainer := sparse.product(graph, eqn, args))
        ):
            return _through(graph, plainer, args)
        if op == "custom_linear_solve":
            lengths = eqn.params["const_lengths"]
            start = lengths.matvec + lengths.vecmat
            operands = args[start : start + lengths.solve] + args[sum(lengths) :]
            return read_jaxpr(graph, eqn.params["jaxprs"].solve, operands)
    if not eqn.primitive.multiple_results:
        node = graph.apply(op, args, avals[0], eqn.primitive, **eqn.params)
        node = inlined.recognise(read_jaxpr, graph, patterns.simplify(graph, node))
        return [ratios.bounded(_through, graph, spacings.tabulated(_through, graph, node))]
    params = dict(eqn.params)
    if op == "scan" and any(arg.dependent for arg in args):
        params["carried"] = scan_carries(eqn).start, scan_carries(eqn).stop
    results = graph.apply(op, args, None, eqn.primitive, **params)
    return [graph.apply("result", [results], aval, index=i) for i, aval in enumerate(avals)]


def _is_complex(value: Any) -> bool:
    return getattr(value.dtype, "kind", "") == "c"


def _parts(graph: Graph, node: Node) -> Sequence[Node]:
    """The real nodes that stand for it."""
    if node.op == "parts" or not _is_complex(node):
        return node.args if node.op == "parts" else [node]
    real = jax.ShapeDtypeStruct(node.shape, np.finfo(node.dtype).dtype)
    return [graph.apply(p.name, [node], real, p) for p in (lax.real_p, lax.imag_p, lax.abs_p)]


def _through(graph: Graph, function: Any, args: Sequence[Node]) -> list[Node]:
    """Read a function of these nodes, which sees each complex one as a `Complex`."""
    parts = [_parts(graph, arg) for arg in args]
    types = [[jax.ShapeDtypeStruct(part.shape, part.dtype) for part in each] for each in parts]
    inputs = [Complex(*each) if len(each) > 1 else each[0] for each in types]  # type: ignore[arg-type]
    closed, outputs = jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*inputs)
    nodes = read_jaxpr(graph, closed, [part for each in parts for part in each])

    def joined(value: Any) -> Node:
        if not isinstance(value, Complex):
            return value
        like = jax.ShapeDtypeStruct(value.re.shape, np.result_type(value.re.dtype, np.complex64))
        parts: Any = tuple(value)
        if any(part.dependent for part in parts):
            return graph.apply("parts", parts, like)
        return graph.apply("complex", parts[:2], like, lax.complex_p)

    results = jax.tree.structure(outputs).unflatten(nodes)  # type: ignore[attr-defined]
    return list(map(joined, jax.tree.leaves(results, lambda x: isinstance(x, Complex))))


def _unrolled(graph: Graph, eqn: Any, args: list[Node]) -> list[Node]:
    carried, steps = scan_carries(eqn), range(eqn.params["length"])

    def through(function: Any, *nodes: Node) -> list[Node]:
        return _through(graph, functools.partial(_part_by_part, function), nodes)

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


def _part_by_part(function: Any, *operands: Any) -> Any:
    """For a function that only copies elements."""
    if not isinstance(operands[0], Complex):
        return function(*operands)
    return jax.tree.map(Complex, *(function(*parts) for parts in zip(*operands, strict=True)))


def _branches(graph: Graph, eqn: Any, args: list[Node]) -> list[Node]:
    """Evaluate every branch and select, as `vmap` does."""

    def select(which: Any, *cases: Any) -> Any:
        return _part_by_part(functools.partial(lax.select_n, which), *cases)

    outputs = [read_jaxpr(graph, branch, args[1:]) for branch in eqn.params["branches"]]
    return [_through(graph, select, [args[0], *cases])[0] for cases in zip(*outputs, strict=True)]
