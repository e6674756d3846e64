"""A jaxpr as one flat graph, in which equal expressions are the same node."""

import contextlib
import dataclasses
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxreject._intervals.core.floats import Array
from jaxreject._jax.eager.numpy_rules import ELEMENTWISE, SHAPED, Function, Operation, in_numpy
from jaxreject._jax.tracing.jaxprs import VARYING_CASTS, bind
from jaxreject._jax.tracing.merging import Merger
from jaxreject._jax.xla.debugging import checks_off
from jaxreject._jax.xla.meshes import outside_any_trace


@dataclasses.dataclass(eq=False, repr=False)
class Node:
    """One operation. Leaves have the op "input" and hold their value."""

    op: str
    args: tuple["Node", ...]
    params: dict[str, Any]
    shape: tuple[int, ...]
    dtype: Any
    dependent: bool  # On the point.
    primitive: Any = None
    value: Any = None
    static: np.ndarray | None = None  # The value, where it is known while tracing.
    equations: tuple[Any, ...] = ()  # The calls that it was read from, and then its own.


# Operations that NumPy and XLA round alike, so that their known values are worked out at once.
_EXACT = {"add", "sub", "mul", "neg", "abs", "max", "min", "eq", "ne", "lt", "le", "gt", "ge"}
_EXACT |= {"and", "or", "not", "select_n", "broadcast_in_dim", "convert_element_type"}


def _numpy_function(node: Node, operands: Sequence[Any], dtype: Any) -> Function | None:
    output = jax.ShapeDtypeStruct(node.shape, np.int32 if dtype is None else dtype)
    operation = Operation(node.op, node.params, operands, output)
    return in_numpy(operation, ELEMENTWISE) or in_numpy(operation, SHAPED)


def _fold(node: Node) -> np.ndarray | None:
    values = [arg.static for arg in node.args]
    if not values or any(value is None for value in values):
        return None
    if node.op in VARYING_CASTS:
        return values[0]
    function = _numpy_function(node, values, node.dtype) if node.op in _EXACT else None
    return function and np.asarray(function(*values), node.dtype)


def run_now(node: Node, operands: Sequence[np.ndarray], dtype: Any, **changes: Any) -> Any:
    """The node's operation on these arrays, with any `changes` to its parameters.

    NumPy is tried first, since an unrolled loop has thousands and JAX would compile each.
    """
    if function := _numpy_function(node, operands, dtype):
        results = function(*operands)
    else:
        unplaced = {name: None for name in ("sharding", "out_sharding") if name in node.params}
        with outside_any_trace(), checks_off():
            results = bind(node.primitive, node.params | unplaced | changes, operands)
        results = results if node.dtype is None else results[0]
    return list(map(np.asarray, results)) if node.dtype is None else np.asarray(results, dtype)


def known_values(nodes: Sequence[Node], kinds: str) -> dict[Node, Any]:
    """The values of the nodes made only of known numbers, in steps of these dtype kinds."""
    values: dict[Node, Any] = {}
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


def _known(value: Array, dtype: Any) -> np.ndarray | None:
    if isinstance(value, jax.core.Tracer) or jnp.issubdtype(dtype, jax.dtypes.extended):
        return None
    if isinstance(value, jax.Array) and not value.is_fully_addressable:
        return None
    return np.asarray(value, dtype)


class Graph:
    """Makes nodes, in an order in which they can be evaluated."""

    def __init__(
        self, is_template: bool = False, longest_unrolled: int = 0, skips_zeros: bool = False
    ) -> None:
        self.skips_zeros = skips_zeros  # Whether a product with a sparse matrix is written out.
        self.longest_unrolled = longest_unrolled  # A `scan` of up to so many steps is written out.
        self.is_template = is_template  # Whether its expressions are left as they are written.
        self.nodes: list[Node] = []
        self._merger: Merger[Node] = Merger()
        self._equations: tuple[Any, ...] = ()

    @contextlib.contextmanager
    def inside(self, eqn: Any) -> Iterator[None]:
        self._equations += (eqn,)
        yield
        self._equations = self._equations[:-1]

    def _add(self, operation: Hashable, node: Node) -> Node:
        found = self._merger.result(operation, node.args, lambda: node)
        if found is node:
            self.nodes.append(node)
        return found

    def variable(self, value: Any, aval: Any) -> Node:
        node = Node("input", (), {}, aval.shape, aval.dtype, True, value=value)
        return self._add(None, node)

    def constant(self, value: Array, aval: Any) -> Node:
        static = _known(value, aval.dtype)
        node = Node("input", (), {}, aval.shape, aval.dtype, False, value=value, static=static)
        scalar = static is not None and static.ndim == 0
        return self._add(
            (aval.dtype, static.tobytes()) if scalar and static is not None else id(value), node
        )

    def apply(
        self, op: str, args: Sequence[Node], like: Any, primitive: Any = None, /, **params: Any
    ) -> Node:
        """A node with the shape and dtype of `like`, which is None for several results."""
        shape, dtype = getattr(like, "shape", ()), getattr(like, "dtype", None)
        dependent = any(arg.dependent for arg in args)
        node = Node(op, tuple(args), params, shape, dtype, dependent, primitive)
        node.static, node.equations = _fold(node), self._equations
        return self._add((op, dtype, tuple(sorted(params.items()))), node)

    def needed_for(self, outputs: Sequence[Node]) -> list[Node]:
        needed = set(outputs)
        for node in reversed(self.nodes):
            if node in needed:
                needed.update(node.args)
        return [node for node in self.nodes if node in needed]
