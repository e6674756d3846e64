"""A jaxpr as one flat graph, in which equal expressions are the same node."""

import contextlib
import dataclasses
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxreject._intervals.floats import Array
from jaxreject._jax.jaxprs import VARYING_CASTS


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


def broadcast_in_dim(value: np.ndarray, params: dict[str, Any]) -> np.ndarray:
    sizes = dict(zip(params["broadcast_dimensions"], value.shape, strict=True))
    shape = params["shape"]
    return np.broadcast_to(value.reshape([sizes.get(i, 1) for i in range(len(shape))]), shape)


# Operations that NumPy and XLA round alike.
_EXACT: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "abs": np.abs,
    "max": np.maximum,
    "min": np.minimum,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
}


def _fold(node: Node) -> np.ndarray | None:
    values = [arg.static for arg in node.args if arg.static is not None]
    if not values or len(values) < len(node.args):
        return None
    first = values[0]
    if node.op in _EXACT:
        return np.asarray(_EXACT[node.op](*values), node.dtype)
    if node.op == "broadcast_in_dim":
        return broadcast_in_dim(first, node.params)
    if node.op in VARYING_CASTS:
        return first
    if node.op != "convert_element_type":
        return None
    truncates = first.dtype.kind == "f" and node.dtype != bool and node.dtype.kind != "f"
    return None if truncates else first.astype(node.dtype)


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
        self._seen: dict[Hashable, Node] = {}
        self._equations: tuple[Any, ...] = ()

    @contextlib.contextmanager
    def inside(self, eqn: Any) -> Iterator[None]:
        self._equations += (eqn,)
        yield
        self._equations = self._equations[:-1]

    def _add(self, key: Hashable, node: Node) -> Node:
        try:
            found = self._seen.setdefault(key, node)
        except TypeError:  # A parameter cannot be hashed.
            found = node
        if found is node:
            self.nodes.append(node)
        return found

    def variable(self, value: Any, aval: Any) -> Node:
        node = Node("input", (), {}, aval.shape, aval.dtype, True, value=value)
        return self._add(node, node)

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
        return self._add((op, node.args, dtype, tuple(sorted(params.items()))), node)

    def needed_for(self, outputs: Sequence[Node]) -> list[Node]:
        needed = set(outputs)
        for node in reversed(self.nodes):
            if node in needed:
                needed.update(node.args)
        return [node for node in self.nodes if node in needed]
