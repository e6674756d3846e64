"""Turn a jaxpr into a `Graph`, rewriting it into a form that has tighter bounds.

Equations are read in order. A call is inlined, unless it is to a library function with an interval
rule of its own (`library.py`). A `cond` becomes a selection among its branches, and complex
arithmetic becomes real (`complexes.py`). Each new node is then checked for being the last step of a
known expression (`patterns.py`, `inlined.py`, `spacings.py`, `ratios.py`), and replaced if it is.
Many replacements are written as ordinary JAX functions, which `_read_function` traces and reads
into the same graph.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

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
from jaxreject._jax.aliases import Equation, JaxprLike, Shaped
from jaxreject._jax.arrays import PyTree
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
# An interval cannot hold a complex number, so a complex scan of up to this length is unrolled.
_LONGEST_COMPLEX_SCAN = 128


def read_jaxpr(graph: Graph, closed: JaxprLike, args: Sequence[Node]) -> list[Node]:
    """Add the equations of a jaxpr, open or closed, to the graph and return its outputs."""

    def read_equation(eqn: Equation, operands: list[Node]) -> list[Node]:
        graph.equations += (eqn,)
        results = _nodes_for(graph, eqn, operands)
        graph.equations = graph.equations[:-1]
        return results

    return replay(closed, args, read_equation, graph.constant)


def _nodes_for(graph: Graph, eqn: Equation, args: list[Node]) -> list[Node]:
    """Add one equation to the graph, and return a node for each of its results."""
    op, avals = eqn.primitive.name, [var.aval for var in eqn.outvars]
    if op in CALLS:  # Custom derivatives play no part in the value.
        if simpler := library.substitute(eqn, args):
            return _read_function(graph, simpler, args)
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
            return _read_function(graph, in_reals, args)
        if is_complex:
            op, args = f"complex {op}", [part for arg in args for part in _real_parts(graph, arg)]
        may_be_sparse = op == "dot_general" and graph.skips_zeros
        if may_be_sparse and (simpler := sparse.product(graph, eqn, args)):
            return _read_function(graph, simpler, args)
        if op == "custom_linear_solve":
            lengths = eqn.params["const_lengths"]
            start = lengths.matvec + lengths.vecmat
            operands = args[start : start + lengths.solve] + args[sum(lengths) :]
            return read_jaxpr(graph, eqn.params["jaxprs"].solve, operands)
    if not eqn.primitive.multiple_results:
        return [_rewritten(graph, graph.apply(op, args, avals[0], eqn.primitive, **eqn.params))]
    params = dict(eqn.params)
    if op == "scan" and any(arg.dependent for arg in args):
        params["carried"] = scan_carries(eqn).start, scan_carries(eqn).stop
    results = graph.apply(op, args, None, eqn.primitive, **params)
    return [graph.apply("result", [results], aval, index=i) for i, aval in enumerate(avals)]


def _rewritten(graph: Graph, node: Node) -> Node:
    """Return a node with the same value, and tighter bounds if it ends a known expression."""
    node = inlined.recognise(read_jaxpr, graph, patterns.simplify(graph, node))
    if lookup := spacings.as_lookup(node):
        (node,) = _read_function(graph, *lookup)
    if not graph.skips_recognition and (limit := ratios.magnitude_limit(node)):
        graph.skips_recognition = True  # The quotients within a limit get no limits of their own.
        (magnitude,) = _read_function(graph, *limit)
        graph.skips_recognition = False
        return graph.apply("bounded", [node, magnitude], node)
    return node


def _is_complex(value: Shaped) -> bool:
    return getattr(value.dtype, "kind", "") == "c"


def _real_parts(graph: Graph, node: Node) -> Sequence[Node]:
    """Return a complex node's real part, imaginary part and modulus, or a real node alone."""
    if node.op == "parts":
        return node.args
    if not _is_complex(node):
        return [node]
    real = jax.ShapeDtypeStruct(node.shape, np.finfo(node.dtype).dtype)
    return [graph.apply(p.name, [node], real, p) for p in (lax.real_p, lax.imag_p, lax.abs_p)]


def _read_function(
    graph: Graph, function: Callable[..., PyTree], args: Sequence[Node]
) -> list[Node]:
    """Trace a JAX function of these nodes into the graph, and return its flattened outputs.

    The function takes and returns a `Complex` for each complex array. In the graph, that is a
    "parts" node whose operands are the three real parts.
    """
    parts = [_real_parts(graph, arg) for arg in args]
    types = [[jax.ShapeDtypeStruct(part.shape, part.dtype) for part in each] for each in parts]
    inputs = [Complex(*each) if len(each) > 1 else each[0] for each in types]  # type: ignore[arg-type]
    closed, outputs = jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*inputs)
    nodes = read_jaxpr(graph, closed, [part for each in parts for part in each])

    def joined(value: PyTree) -> Node:
        if not isinstance(value, Complex):
            return value
        like = jax.ShapeDtypeStruct(value.re.shape, np.result_type(value.re.dtype, np.complex64))
        parts: PyTree = tuple(value)
        if any(part.dependent for part in parts):
            return graph.apply("parts", parts, like)
        return graph.apply("complex", parts[:2], like, lax.complex_p)

    results = jax.tree.structure(outputs).unflatten(nodes)  # type: ignore[attr-defined]
    return list(map(joined, jax.tree.leaves(results, lambda x: isinstance(x, Complex))))


def _unrolled(graph: Graph, eqn: Equation, args: list[Node]) -> list[Node]:
    """Read a `scan` as one copy of its body for each step."""
    carried, steps = scan_carries(eqn), range(eqn.params["length"])

    def read_copy(function: Callable[..., PyTree], *nodes: Node) -> list[Node]:
        return _read_function(graph, functools.partial(_part_by_part, function), nodes)

    def rows(x: Array) -> list[Array]:
        return [lax.index_in_dim(x, step, keepdims=False) for step in steps]

    columns = [read_copy(rows, x) for x in args[carried.stop :]]
    carry, step_outputs = args[carried], {}
    for step in reversed(steps) if eqn.params["reverse"] else steps:
        inputs = [*args[: carried.start], *carry, *(column[step] for column in columns)]
        results = read_jaxpr(graph, eqn.params["jaxpr"], inputs)
        carry, step_outputs[step] = results[: len(carry)], results[len(carry) :]
    outputs = zip(*(step_outputs[step] for step in steps), strict=True)
    return carry + [read_copy(lambda *xs: jnp.stack(xs), *column)[0] for column in outputs]


def _part_by_part(function: Callable[..., PyTree], *operands: PyTree) -> PyTree:
    """Apply a function that only copies elements, to each part if they are `Complex`."""
    if not isinstance(operands[0], Complex):
        return function(*operands)
    return jax.tree.map(Complex, *(function(*parts) for parts in zip(*operands, strict=True)))


def _branches(graph: Graph, eqn: Equation, args: list[Node]) -> list[Node]:
    """Read a `cond` by evaluating every branch and selecting, as `vmap` does."""

    def select(which: Array, *cases: Array | Complex) -> Array | Complex:
        return _part_by_part(functools.partial(lax.select_n, which), *cases)

    outputs = [read_jaxpr(graph, branch, args[1:]) for branch in eqn.params["branches"]]
    by_result = zip(*outputs, strict=True)
    return [_read_function(graph, select, [args[0], *cases])[0] for cases in by_result]
