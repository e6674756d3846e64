"""A known sparse matrix times a vector, written so that each row shows what it reads."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxreject._intervals.graph.nodes import Graph, Node, known_values

_MOST_IN_A_ROW = 8


def is_sparse(matrix: np.ndarray) -> bool:
    most = min(_MOST_IN_A_ROW * max(matrix.shape), 0.75 * matrix.size)
    return bool(np.count_nonzero(matrix) <= most)


def product(graph: Graph, eqn: Any, args: Sequence[Node]) -> Callable[..., Any] | None:
    """A function of the same operands as this `dot_general`, if it is such a product."""
    side = int(args[0].dependent)  # of the matrix
    matrix, vector = args[side], args[1 - side]
    summed, batch = eqn.params["dimension_numbers"]
    is_plain = (len(matrix.shape), len(vector.shape), len(summed[0])) == (2, 1, 1) and not batch[0]
    if not is_plain or matrix.dependent:
        return None
    if (known := known_values(graph.needed_for([matrix]), "biufc").get(matrix)) is None:
        return None
    rows = known.T if summed[side][0] == 0 else known
    count = np.count_nonzero(rows, axis=1).max(initial=0)
    if not 0 < count <= min(_MOST_IN_A_ROW, rows.shape[1] - 1):
        return None
    columns = np.argsort(rows == 0, axis=1, kind="stable")[:, :count].astype(np.int32)
    weights = np.take_along_axis(rows, columns, axis=1).astype(eqn.outvars[0].aval.dtype)
    columns = np.where(weights == 0, columns[:, :1], columns)  # so that padding reads nothing new
    return lambda *xs: jnp.sum(xs[1 - side][columns].astype(weights.dtype) * weights, axis=1)
