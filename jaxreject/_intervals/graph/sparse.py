"""Write a product of a known sparse matrix and a vector as a gather and a short sum.

Each element of a `dot_general` is taken to depend on the whole vector. In `sum(weights *
x[columns], axis=1)` it depends only on the entries that its row reads, so a formula written with a
difference or adjacency matrix can still be split into small terms.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._intervals.graph.nodes import Graph, Node, known_values
from jaxreject._jax.aliases import Equation

_MOST_PER_ROW = 8  # The most non-zero entries in a row of a matrix that counts as sparse.


def is_sparse(matrix: np.ndarray) -> bool:
    """Whether a matrix has so few non-zero entries that `product` may apply to it."""
    most = min(_MOST_PER_ROW * max(matrix.shape), 0.75 * matrix.size)
    return bool(np.count_nonzero(matrix) <= most)


def product(graph: Graph, eqn: Equation, args: Sequence[Node]) -> Callable[..., Array] | None:
    """Return a `dot_general` as a function of the same operands, if it is such a product."""
    side = int(args[0].dependent)  # Which operand is the matrix.
    matrix, vector = args[side], args[1 - side]
    summed, batch = eqn.params["dimension_numbers"]
    is_plain = (len(matrix.shape), len(vector.shape), len(summed[0])) == (2, 1, 1) and not batch[0]
    if not is_plain or matrix.dependent:
        return None
    if (known := known_values(graph.needed_for([matrix]), "biufc").get(matrix)) is None:
        return None
    rows = known.T if summed[side][0] == 0 else known
    count = np.count_nonzero(rows, axis=1).max(initial=0)
    if not 0 < count <= min(_MOST_PER_ROW, rows.shape[1] - 1):
        return None
    columns = np.argsort(rows == 0, axis=1, kind="stable")[:, :count].astype(np.int32)
    weights = np.take_along_axis(rows, columns, axis=1).astype(eqn.outvars[0].aval.dtype)
    columns = np.where(weights == 0, columns[:, :1], columns)  # so that padding reads nothing new
    return lambda *xs: jnp.sum(xs[1 - side][columns].astype(weights.dtype) * weights, axis=1)
