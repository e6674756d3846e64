"""A jaxpr as one flat graph, in which equal expressions are the same node.

Interval arithmetic loses accuracy when it treats two uses of one value as independent. In a jaxpr
such uses may be hidden in nested calls, or computed twice. Here calls are inlined and equal
expressions are merged, so `a is b` shows that two operands are equal. The other modules of this
package use that to recognise whole expressions. `reading.py` builds the graph.
"""

import dataclasses
import math
from collections.abc import Container, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive

from jaxreject._jax.aliases import DType, Equation, Numeric, Params, Shaped
from jaxreject._jax.eager.numpy_rules import ELEMENTWISE, SHAPED, Function, Operation, in_numpy
from jaxreject._jax.tracing.jaxprs import VARYING_CASTS, bind
from jaxreject._jax.tracing.merging import Merger
from jaxreject._jax.xla.debugging import checks_off
from jaxreject._jax.xla.meshes import outside_any_trace


@dataclasses.dataclass(eq=False, repr=False)
class Node:
    """One operation and its operands. A leaf has the op "input" and holds its value."""

    op: str  # The name of a primitive, or of an operation that only the interval rules know.
    args: tuple["Node", ...]
    params: Params
    shape: tuple[int, ...]
    dtype: DType  # None if there are several results, each of which is then a "result" node.
    dependent: bool  # Whether the value depends on the point.
    primitive: Any = None  # The JAX primitive that computes it, or None.
    value: object = None  # An input's array or interval.
    static: np.ndarray | None = None  # The value, where it is known while tracing.
    equations: tuple[Equation, ...] = ()  # The calls that it was read from, then its own equation.

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def equals(self, value: float) -> bool:
        """Whether every element is known to equal this value."""
        return self.static is not None and bool(np.all(self.static == value))

    def element_ids(self) -> np.ndarray:
        """Return each element's flat index, in an array of the node's shape."""
        return np.arange(self.size).reshape(self.shape)


# Operations that only copy elements, and the operands that they copy from. The rest are indices.
COPY_OPS: dict[str, Container[int]] = {"dynamic_update_slice": (0, 1), "scatter": (0, 2)}
COPY_OPS |= dict.fromkeys(("concatenate", "stack", "pad"), range(1 << 31))  # All of them.
COPY_OPS |= dict.fromkeys(("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev"), (0,))
COPY_OPS |= dict.fromkeys(("slice", "tile", "split", "unstack", "gather", "dynamic_slice"), (0,))

# Operations that NumPy and XLA round alike, so that their known values are worked out at once.
_FOLDED_OPS = {"add", "sub", "mul", "neg", "abs", "max", "min", "eq", "ne", "lt", "le", "gt", "ge"}
_FOLDED_OPS |= {"and", "or", "not", "select_n", "broadcast_in_dim", "convert_element_type"}


def _numpy_function(node: Node, operands: Sequence[Shaped], dtype: DType) -> Function | None:
    """Return the node's operation as a NumPy function, if there is one."""
    output = jax.ShapeDtypeStruct(node.shape, np.int32 if dtype is None else dtype)
    operation = Operation(node.op, node.params, operands, output)
    return in_numpy(operation, ELEMENTWISE) or in_numpy(operation, SHAPED)


def _constant_value(node: Node) -> np.ndarray | None:
    """Return the node's value, if its operands are known and NumPy rounds it as XLA would."""
    values = [arg.static for arg in node.args]
    if not values or any(value is None for value in values):
        return None
    if node.op in VARYING_CASTS:
        return values[0]
    function = _numpy_function(node, values, node.dtype) if node.op in _FOLDED_OPS else None
    return function and np.asarray(function(*values), node.dtype)


def run_now(node: Node, operands: Sequence[np.ndarray], dtype: DType, **changes: object) -> Numeric:
    """Run the node's operation on concrete arrays, with any `changes` to its parameters.

    The result is a NumPy array, or a list of them if the node has several results. NumPy is tried
    first, since an unrolled loop has thousands of nodes and JAX would compile each.
    """
    if function := _numpy_function(node, operands, dtype):
        results = function(*operands)
    else:
        unplaced = {name: None for name in ("sharding", "out_sharding") if name in node.params}
        with outside_any_trace(), checks_off():
            results = bind(node.primitive, node.params | unplaced | changes, operands)
        results = results if node.dtype is None else results[0]
    return list(map(np.asarray, results)) if node.dtype is None else np.asarray(results, dtype)


def copied_from(node: Node, *ops: str) -> tuple[Node, np.ndarray]:
    """Follow a chain of these one-operand copies. Return its source, and each element's index."""
    operation = node.args[0] if node.op == "result" else node
    if operation.op not in ops:
        return node, node.element_ids()
    source, index = copied_from(operation.args[0], *ops)
    copied = run_now(operation, [index], index.dtype)
    return source, copied if operation is node else copied[node.params["index"]]


def known_values(nodes: Sequence[Node], kinds: str) -> dict[Node, Numeric]:
    """Evaluate the nodes that can be computed from concrete constants alone.

    The nodes are in order of evaluation. Only operations whose result has one of these dtype kinds
    are run.
    """
    values: dict[Node, Numeric] = {}
    for node in nodes:
        is_wanted = node.dtype is None or getattr(node.dtype, "kind", "V") in kinds
        if node.static is not None:
            values[node] = node.static
        elif is_wanted and not node.dependent and all(arg in values for arg in node.args):
            operands = [values[arg] for arg in node.args]
            if node.op == "result":
                values[node] = operands[0][node.params["index"]]
            elif node.primitive is not None:
                values[node] = run_now(node, operands, node.dtype)
    return values


def _as_concrete(value: Numeric, dtype: DType) -> np.ndarray | None:
    """Return the value as a NumPy array, unless it is traced, a key, or on another host."""
    if isinstance(value, jax.core.Tracer) or jnp.issubdtype(dtype, jax.dtypes.extended):
        return None
    if isinstance(value, jax.Array) and not value.is_fully_addressable:
        return None
    return np.asarray(value, dtype)


class Graph:
    """A list of nodes in an order in which they can be evaluated, with equal ones merged."""

    def __init__(self, longest_unrolled: int = 0, skips_zeros: bool = False) -> None:
        self.longest_unrolled = longest_unrolled  # A `scan` of up to so many steps is written out.
        self.skips_zeros = skips_zeros  # Whether a product with a sparse matrix is written out.
        self.skips_recognition = False  # Whether library functions and ratios are left as written.
        self.equations: tuple[Equation, ...] = ()  # Those being read, the outermost first.
        self.nodes: list[Node] = []
        self._merger: Merger[Node] = Merger()

    def _add(self, operation: Hashable, node: Node) -> Node:
        """Add the node, or return an earlier one with the same operation and operands."""
        found = self._merger.result(operation, node.args, lambda: node)
        if found is node:
            self.nodes.append(node)
        return found

    def variable(self, value: object, aval: Shaped) -> Node:
        """Add an input that depends on the point."""
        node = Node("input", (), {}, aval.shape, aval.dtype, True, value=value)
        return self._add(None, node)

    def constant(self, value: Numeric, aval: Shaped) -> Node:
        """Add an input that does not depend on the point. Known scalars are merged by value."""
        static = _as_concrete(value, aval.dtype)
        node = Node("input", (), {}, aval.shape, aval.dtype, False, value=value, static=static)
        if static is not None and static.ndim == 0:
            return self._add((aval.dtype, static.tobytes()), node)
        return self._add(id(value), node)

    def apply(
        self,
        op: str,
        args: Sequence[Node],
        like: Shaped,
        primitive: Primitive | None = None,
        /,
        **params: object,
    ) -> Node:
        """Add an operation with the shape and dtype of `like` (None for several results)."""
        shape, dtype = getattr(like, "shape", ()), getattr(like, "dtype", None)
        dependent = any(arg.dependent for arg in args)
        node = Node(op, tuple(args), params, shape, dtype, dependent, primitive)
        node.static, node.equations = _constant_value(node), self.equations
        return self._add((op, dtype, tuple(sorted(params.items()))), node)

    def needed_for(self, outputs: Sequence[Node]) -> list[Node]:
        """Return the outputs and every node that they are computed from, in order."""
        needed = set(outputs)
        for node in reversed(self.nodes):
            if node in needed:
                needed.update(node.args)
        return [node for node in self.nodes if node in needed]
