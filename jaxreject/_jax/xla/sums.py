"""Sums over groups of rows, always in the same order.

`jax.ops.segment_sum` and `x.at[i].add` become atomic additions on a GPU. Their order changes from
run to run, and with it the last bits of a sum of floats, so one key could give two results. When
the groups are known ahead, gathering each group's rows and adding those has a fixed order.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxreject._jax.arrays import power_of_two_above, take

_NO_ROW = -1  # pads a table
_MOST_UNROLLED = 4  # groups of up to this many rows are added term by term, with no reduction


class Groups(NamedTuple):
    """The rows that belong to each group.

    Groups of about the same size share a table, so that padding at most doubles the work.
    """

    tables: list[ArrayLike]  # each of shape (members, groups), holding row numbers
    places: ArrayLike  # (groups,): where each group's column is, with the tables side by side

    @staticmethod
    def of(owners: np.ndarray, count: int) -> "Groups":
        """Row i belongs to group `owners[i]`, or to none if that is `count` or more."""
        sizes = np.bincount(owners, minlength=count)[:count]
        rows, starts = np.append(np.argsort(owners, kind="stable"), 0), np.cumsum(sizes) - sizes
        heights = np.array([power_of_two_above(size) for size in sizes])
        tables: list[ArrayLike] = []
        for height in np.unique(heights):
            own_sizes, own_starts = sizes[heights == height], starts[heights == height]
            members = np.arange(max(own_sizes.max(), 1))[:, None]
            found = rows.take(own_starts + members, mode="clip")
            tables.append(np.where(members < own_sizes, found, _NO_ROW).astype(np.int32))
        return Groups(tables, np.argsort(np.argsort(heights, kind="stable")).astype(np.int32))

    def sum(self, rows: Array) -> Array:
        """Add up the rows of each group, from shape `(rows, ...)` to `(groups, ...)`."""

        def members(index: Array) -> Array:
            is_row = (index != _NO_ROW).reshape(index.shape + (1,) * (rows.ndim - 1))
            return jnp.where(is_row, take(rows, jnp.maximum(index, 0)), 0)

        def total(table: Array) -> Array:
            if len(table) > _MOST_UNROLLED:
                return jnp.sum(members(table), axis=0)
            return sum(map(members, table[1:]), members(table[0]))

        sums = [total(jnp.asarray(table)) for table in self.tables]
        return sums[0] if len(sums) == 1 else take(jnp.concatenate(sums), self.places)
