"""Decide whether a function is a polynomial of the second degree, however it is written.

One pass through the graph gives each node an upper bound on its degree in the point: a linear
operation keeps the greatest of its operands' degrees, a product adds them, and any other operation
makes it infinite. A quadratic log-density can be drawn as a truncated normal law.
"""

import math

import numpy as np

from jaxreject._intervals.graph.nodes import Node
from jaxreject._intervals.structure.dependence import Dependence

_LINEAR = {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "same_value", "quadratic_form"}
# Linear in the other operands, as long as these do not depend on the point.
_FIXED_OPERANDS = {
    "div": slice(1, 2),
    "select_n": slice(0, 1),
    "triangular_solve": slice(0, 1),
    "gather": slice(1, 2),
    "dynamic_slice": slice(1, None),
    "scatter-add": slice(1, 2),
}


def is_quadratic(dependence: Dependence, nodes: list[Node]) -> bool:
    """Whether the last of these nodes, which are in order of evaluation, has degree 2."""
    degrees: dict[Node, float] = {}
    for node in nodes:
        degrees[node] = _degree(dependence, node, degrees) if node.dependent else 0
    return degrees[nodes[-1]] == 2


def _degree(dependence: Dependence, node: Node, degrees: dict[Node, float]) -> float:
    """Return the degree of a node that depends on the point, given those of its operands."""
    if node.dtype is None or node.dtype.kind != "f":
        return 0 if _is_constant(node, degrees) else math.inf
    if node in dependence.copies:
        return max(degrees[source] for source in dependence.copies[node].sources)
    inner = [degrees[arg] for arg in node.args]
    if node.op in _LINEAR or (
        node.op in _FIXED_OPERANDS and not any(inner[_FIXED_OPERANDS[node.op]])
    ):
        return max(inner)
    if node.op in ("mul", "dot_general"):
        return sum(inner)
    if _is_square(node):
        base = node.args[0].args[0] if node.args[0].op == "hypot" else node.args[0]
        if base.op in ("sqrt", "abs"):  # as in norm(x) ** 2
            return degrees[base.args[0]] * (1 if base.op == "sqrt" else 2)
        return 2 * inner[0]
    return 1 if node.op == "input" else math.inf


def _is_constant(node: Node, degrees: dict[Node, float]) -> bool:
    """Whether a node that is not a float has the same value at every point.

    That includes the tests by which libraries check that a linear value is finite, as it always is.
    """
    if not any(degrees[arg] for arg in node.args):
        return node.op != "input"
    tests_infinity = any(arg.static is not None and np.isinf(arg.static).all() for arg in node.args)
    is_test = node.op in ("is_nan", "is_finite") or (node.dtype == bool and tests_infinity)
    return is_test and max(degrees[arg] for arg in node.args) == 1


def _is_square(node: Node) -> bool:
    if node.op == "pow":
        return node.args[1].equals(2)
    return node.op == "square" or (node.op == "integer_pow" and node.params["y"] == 2)
