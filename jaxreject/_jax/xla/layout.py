"""Keep a long array of short rows from being padded on a TPU.

A TPU scatters into `f32[n, 2]` only after padding each row to 128 numbers, which is 64 times the
memory. So while rows are being written, such an array is held as one flat array for each column.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxreject._jax.arrays import PyTree
from jaxreject._jax.pytrees import Struct, static
from jaxreject._jax.xla.device import pads_last_axis

_MOST_COLUMNS = 32  # beyond which the padding costs less than a scatter for each column


class _SplitArray(Struct):
    """An array of shape `(rows, *row_shape)`, as one flat array for each entry of a row."""

    columns: list[Array]  # each of shape (rows,)
    row_shape: tuple[int, ...] = static()


def by_column(rows: PyTree) -> PyTree:
    """On a TPU, split each leaf into its columns. The rows stay on the leading axis."""

    def split(leaf: Array) -> Array | _SplitArray:
        size = math.prod(leaf.shape[1:])
        if leaf.ndim < 2 or not 0 < size <= _MOST_COLUMNS:
            return leaf
        return _SplitArray(list(leaf.reshape(len(leaf), size).T), leaf.shape[1:])

    return jax.tree.map(split, rows) if pads_last_axis() else rows


def by_row(columns: PyTree) -> PyTree:
    """The inverse of `by_column`."""

    def join(node: Array | _SplitArray) -> Array:
        if not isinstance(node, _SplitArray):
            return node
        return jnp.stack(node.columns).T.reshape(len(node.columns[0]), *node.row_shape)

    return jax.tree.map(join, columns, is_leaf=lambda node: isinstance(node, _SplitArray))
