"""Recognise expressions that have tighter bounds as a whole than step by step.

Interval arithmetic treats each use of a value as independent, so it overestimates x * x, x /
sum(x), and the shift by the maximum in `logsumexp` and `softmax`. Equal values are the same node of
the graph, so these expressions can be matched by their structure, whoever wrote them. Each pattern
is given the last node of a possible match. It returns None, or a node with the same value whose
operation has its own interval rule. Some such nodes keep the original as their first operand, and
their rule only narrows its bounds.
"""

from collections.abc import Callable

import numpy as np

from jaxreject._intervals.graph.nodes import Graph, Node, copied_from


def _inside(node: Node, *ops: str) -> Node | None:
    """Return the operand of a chain of unary operations, named from the outside in, or None."""
    for op in ops:
        if node.op != op:
            return None
        node = node.args[0]
    return node


def _both_orders(node: Node) -> tuple[tuple[Node, Node], ...]:
    a, b = node.args
    return (a, b), (b, a)


def _unbroadcast(node: Node) -> tuple[Node, np.ndarray]:
    """Return the source of a chain of broadcasts, and each element's flat index in it."""
    return copied_from(node, "broadcast_in_dim")


def _restores_axes(index: np.ndarray, shape: tuple[int, ...], axes: tuple[int, ...]) -> bool:
    """Whether a broadcast returns each result of a reduction to the elements it came from."""
    kept = [1 if axis in axes else size for axis, size in enumerate(shape)]
    expected = np.arange(np.prod(kept, dtype=int)).reshape(kept)
    return index.ndim in (0, len(shape)) and bool(np.all(index == expected))


def _maximum_of(node: Node) -> tuple[Node, bool] | None:
    """Return the `reduce_max` behind a shift, and whether zero replaces an infinite one."""
    guarded = node.op == "select_n" and len(node.args) == 3
    if guarded:
        test, zero, node = node.args
        if _inside(test, "is_finite") is not node or not zero.equals(0):
            return None
    top = _unexpanded(node, node.size)
    if top is not None and top.op == "max":
        operands = (_unexpanded(a, node.size) for a, b in _both_orders(top) if b.equals(-np.inf))
        top = next(operands, None)
    return (top, guarded) if top is not None and top.op == "reduce_max" else None


def _minus_maximum(node: Node | None, axes: tuple[int, ...]) -> tuple[Node, Node, bool] | None:
    """Match x - max(x) along the axes.

    Return x, the shift before broadcasting, and whether zero replaces an infinite shift.
    """
    if node is None or node.op != "sub":
        return None
    x, (shift, index) = node.args[0], _unbroadcast(node.args[1])
    if (found := _maximum_of(shift)) is None or x.shape != node.shape:
        return None
    top, guarded = found
    same = top.args[0] is x and tuple(top.params["axes"]) == axes
    return (x, shift, guarded) if same and _restores_axes(index, x.shape, axes) else None


def _unexpanded(node: Node, size: int) -> Node | None:
    """Return the source of broadcasts that only add axes of length one, or None."""
    source, index = _unbroadcast(node)
    return source if np.array_equal(index.ravel(), np.arange(size)) else None


def _logsumexp(graph: Graph, node: Node) -> Node | None:
    """Match log(sum(exp(x - m))) + m, where m = max(x), with or without weights."""
    for logarithm, added in _both_orders(node):
        if logarithm.op != "log" or logarithm.shape != node.shape or added.shape != node.shape:
            continue
        unsigned = _inside(logarithm, "log", "abs")
        total = _unexpanded(unsigned or logarithm.args[0], node.size)
        if total is None or total.op != "reduce_sum" or total.params.get("in_order"):
            continue
        axes, terms = tuple(total.params["axes"]), total.args[0]
        weighted = terms.op == "mul" and unsigned is not None
        for term, weights in _both_orders(terms) if weighted else [(terms, None)]:
            found = _minus_maximum(_inside(term, "exp"), axes)
            if found is None or term.shape != terms.shape:
                continue
            x, shift, guarded = found
            if shift is not _unexpanded(added, node.size):
                continue
            if weights is not None and weights.static is not None and np.any(weights.static < 0):
                continue
            op, args = ("weighted_logsumexp", [x, weights]) if weights else ("logsumexp", [x])
            whole = graph.apply(op, args, total, axes=axes, guarded=guarded)
            return graph.apply("reshape", [whole], node, new_sizes=node.shape, dimensions=None)
    return None


def _normalised(graph: Graph, node: Node, shifted: Node | None, sums: Node | None) -> Node | None:
    """Return the log-softmax, given x - max(x) and the broadcast sum of its exponentials."""
    if shifted is None or sums is None:
        return None
    total, index = _unbroadcast(sums)
    if total.op != "reduce_sum" or _inside(total, "reduce_sum", "exp") is not shifted:
        return None
    axes = tuple(total.params["axes"])
    found = _minus_maximum(shifted, axes)
    if found is None or node.shape != shifted.shape or not _restores_axes(index, node.shape, axes):
        return None
    return graph.apply("log_softmax", [found[0]], node, axes=axes)


def _log_softmax(graph: Graph, node: Node) -> Node | None:
    return _normalised(graph, node, node.args[0], _inside(node.args[1], "log"))


def _softmax(graph: Graph, node: Node) -> Node | None:
    logs = _normalised(graph, node, _inside(node.args[0], "exp"), node.args[1])
    return logs and graph.apply("exp", [logs], node)


def _share(graph: Graph, node: Node) -> Node | None:
    """Match x / sum(x)."""
    x, (total, index) = node.args[0], _unbroadcast(node.args[1])
    if total.op != "reduce_sum" or total.args[0] is not x or x.dtype.kind != "f":
        return None
    axes = tuple(total.params["axes"])
    if x.shape != node.shape or not _restores_axes(index, x.shape, axes):
        return None
    return graph.apply("share", [node, x], node, axes=axes)


def _logaddexp(graph: Graph, node: Node) -> Node | None:
    """Match where(isnan(a - b), a + b, max(a, b) + log1p(exp(-|a - b|)))."""
    if len(node.args) != 3:
        return None
    test, usual, special = node.args
    difference = _inside(test, "is_nan")
    if difference is None or (difference.op, usual.op, special.op) != ("sub", "add", "add"):
        return None
    top, tail = usual.args
    if top.op != "max" or not top.args == special.args == difference.args:
        return None
    if _inside(tail, "log1p", "exp", "neg", "abs") is not difference:
        return None
    return graph.apply("logaddexp", top.args, node)


def _select(graph: Graph, node: Node) -> Node | None:
    """Match a selection whose choice is known, or `logaddexp`."""
    which, *cases = node.args
    chosen = next((case for i, case in enumerate(cases) if which.equals(i)), None)
    return chosen or _logaddexp(graph, node)


def _short_circuit(_: Graph, node: Node) -> Node | None:
    """Match an `and` or an `or` with a known operand."""
    if node.dtype != bool:
        return None
    decisive = node.op == "or"
    for a, b in _both_orders(node):
        result = a if a.equals(decisive) else b if a.equals(not decisive) else None
        if result is not None and result.shape == node.shape:
            return result
    return None


def _is_nan(graph: Graph, node: Node) -> Node | None:
    """Match x != x and x == x."""
    a, b = node.args
    if a is not b or a.dtype.kind != "f":
        return None
    test = graph.apply("is_nan", [a], node)
    return test if node.op == "ne" else graph.apply("not", [test], node)


def _constants_among_integers(node: Node) -> list[Node] | None:
    """Return the constants in a sum or product of integers and constants, or None.

    Such an expression is a whole number if its constants are.
    """
    if not node.dependent:
        return [node]
    if node.op == "convert_element_type":
        return [] if node.args[0].dtype.kind in "iub" else _constants_among_integers(node.args[0])
    if node.op not in ("add", "sub", "mul", "neg", "abs", "broadcast_in_dim"):
        return None
    parts = list(map(_constants_among_integers, node.args))
    return None if None in parts else [constant for part in parts for constant in part or ()]


def _equality(graph: Graph, node: Node) -> Node | None:
    """Match round(k) != k, by which a mass function tests for an integer, or a NaN test."""
    for rounded, x in _both_orders(node):
        if rounded.op in ("round", "floor", "ceil") and rounded.args[0] is x:
            constants = _constants_among_integers(x)
            if constants is not None:
                return graph.apply("if_whole", [node, *constants], node, answer=node.op == "eq")
    return _is_nan(graph, node)


def _unscaled(node: Node) -> tuple[Node, list[Node]]:
    """Strip negations and constant factors. Return the rest, and the steps, innermost first."""
    steps: list[Node] = []
    while node.op in ("neg", "mul", "div"):
        inner = [arg for arg in node.args if arg.dependent]
        if len(inner) != 1 or inner[0].shape != node.shape:
            break
        if node.op == "div" and inner[0] is not node.args[0]:
            break
        steps.insert(0, node)
        node = inner[0]
    return node, steps


def _rescaled(graph: Graph, node: Node, steps: list[Node]) -> Node:
    """Apply the steps that `_unscaled` stripped to another node."""
    for step in steps:
        args = [node if arg.dependent else arg for arg in step.args]
        node = graph.apply(step.op, args, node, step.primitive, **step.params)
    return node


def _square(graph: Graph, node: Node) -> Node | None:
    """Match x * x, and (c * x) * x as in `-0.5 * x * x`.

    With factors, the interval comes from (c |x|) |x|, which rounds as the original does, and the
    slope comes from c x².
    """
    if node.args[0] is node.args[1]:
        return graph.apply("square", node.args[:1], node)
    (x, steps), (other, other_steps) = map(_unscaled, node.args)
    if x is not other or not x.dependent:
        return None
    if all(step.op == "neg" for step in steps + other_steps) or x.dtype.kind != "f":
        if any(step.op == "div" for step in steps + other_steps):
            return None
        return _rescaled(graph, graph.apply("square", [x], node), steps + other_steps)
    size = graph.apply("abs", [x], node)
    factors = [_rescaled(graph, size, steps), _rescaled(graph, size, other_steps)]
    scaled = _rescaled(graph, graph.apply("square", [x], node), steps + other_steps)
    return graph.apply("same_value", [graph.apply("mul", factors, node), scaled], node)


def _inner_product(graph: Graph, node: Node) -> Node | None:
    """Write a dot product of equal shapes as sum(a * b), so that the other patterns see it."""
    a, b = node.args
    (summed, other_summed), (batch, other_batch) = node.params["dimension_numbers"]
    if (summed, batch, a.shape) != (other_summed, other_batch, b.shape):
        return None
    if len(summed) + len(batch) != len(a.shape) or list(batch) != sorted(batch):
        return None
    if not a.dtype == b.dtype == node.dtype:
        return None
    products = simplify(graph, graph.apply("mul", [a, b], a))
    total = graph.apply("reduce_sum", [products], node, axes=tuple(sorted(summed)), in_order=True)
    return simplify(graph, total)


def _quadratic_form(graph: Graph, node: Node) -> Node | None:
    """Match sum(x * (P x)) for a constant matrix P, with scalar factors anywhere."""
    products = node.args[0]
    if products.op != "mul" or len(products.shape) != 1 or node.shape or node.dtype.kind != "f":
        return None
    for a, b in _both_orders(products):
        (x, x_steps), (image, image_steps) = _unscaled(a), _unscaled(b)
        if image.op != "dot_general" or any(image.params["dimension_numbers"][1]):
            continue
        for vector, matrix in _both_orders(image):
            source, source_steps = _unscaled(vector)
            steps = x_steps + image_steps + source_steps
            scalar = all(arg.dependent or not arg.shape for step in steps for arg in step.args)
            square = matrix.shape == x.shape * 2 and x.shape == image.shape == products.shape
            is_constant = not matrix.dependent and matrix.dtype == x.dtype
            if source is x and scalar and square and is_constant:
                scaled = _rescaled(graph, matrix, steps)
                return graph.apply("quadratic_form", [node, x, scaled], node)
    return None


_PATTERNS: dict[str, Callable[[Graph, Node], Node | None]] = {
    "add": _logsumexp,
    "sub": _log_softmax,
    "div": lambda graph, node: _softmax(graph, node) or _share(graph, node),
    "mul": _square,
    "select_n": _select,
    "and": _short_circuit,
    "or": _short_circuit,
    "eq": _equality,
    "ne": _equality,
    "dot_general": _inner_product,
    "reduce_sum": _quadratic_form,
}


def simplify(graph: Graph, node: Node) -> Node:
    """Return a node with the same value and a tighter rule, or else the node itself."""
    pattern = _PATTERNS.get(node.op) if node.dependent else None
    return (pattern and pattern(graph, node)) or node
