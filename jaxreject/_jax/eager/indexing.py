"""The NumPy rules for reading and writing at computed indices.

As in XLA, a read or a slice that is out of range is moved back into range, and a scattered update
that is out of range is dropped. Only the forms that match NumPy's advanced indexing have a rule.
"""

import operator
from collections.abc import Sequence

import numpy as np
from jax import lax

from jaxreject._jax.aliases import Shaped
from jaxreject._jax.eager.operation import Function, Operation, Rule, as_unsigned

_Ints = tuple[int, ...]


def _window(shape: _Ints, sizes: _Ints, starts: Sequence[np.ndarray]) -> tuple[slice, ...]:
    """Return the slices of these sizes from these starts, moved to fit inside `shape`."""
    ends = zip(starts, sizes, shape, strict=True)
    return tuple(slice(a := min(max(int(i), 0), n - size), a + size) for i, size, n in ends)


def slice_rule(op: Operation) -> Function:
    return lambda x, *starts: x[_window(x.shape, op.params["slice_sizes"], starts)]


def update_slice(x: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    x = np.array(x)
    x[_window(x.shape, update.shape, starts)] = update
    return x


def _indexer(
    shape: _Ints, indices: Shaped, mapped: _Ints, batched: _Ints, index_batched: _Ints
) -> tuple[list[int], Function]:
    """Return an order of the operand's axes with the indexed ones first, and an indexer.

    The indexer turns XLA's array of indices into a NumPy index. `mapped` are the axes that those
    indices address. `batched` are the operand's batch axes, which pair with the `index_batched`
    axes of the indices.
    """
    lead = [*mapped, *batched]
    grid = np.indices(indices.shape[:-1], sparse=True)
    fixed = tuple(np.broadcast_to(grid[axis], indices.shape[:-1]) for axis in index_batched)
    order = lead + [axis for axis in range(len(shape)) if axis not in lead]
    return order, lambda at: (*(at[..., i] for i in range(len(mapped))), *fixed)


def gather_rule(op: Operation) -> Function | None:
    """Handle a `gather` whose slices take one entry of each indexed axis."""
    (operand, indices), sizes = op.inputs, op.params["slice_sizes"]
    axes, shape, result = op.params["dimension_numbers"], operand.shape, op.output
    mapped, batched = axes.start_index_map, axes.operand_batching_dims
    mode = op.params["mode"]
    if mode == lax.GatherScatterMode.FILL_OR_DROP or not mapped or not result.size:
        return None
    if any(sizes[axis] != 1 for axis in mapped):
        return None
    order, index = _indexer(shape, indices, mapped, batched, axes.start_indices_batching_dims)
    window = tuple(slice(sizes[axis]) for axis in order[len(mapped) + len(batched) :])
    kept = [n for i, n in enumerate(sizes) if i not in (*axes.collapsed_slice_dims, *batched)]
    places = [axis for axis in range(result.ndim) if axis not in axes.offset_dims]
    stacked, back = (*indices.shape[:-1], *kept), np.argsort([*places, *axes.offset_dims])
    last = np.array([shape[axis] - 1 for axis in mapped], indices.dtype)
    takes_rows = tuple(mapped) == (0,) and not batched and tuple(sizes[1:]) == shape[1:]
    if takes_rows and places == list(range(len(places))):
        return lambda x, at: x.take(at[..., 0], 0, mode="clip").reshape(result.shape)

    def gather(x: np.ndarray, at: np.ndarray) -> np.ndarray:
        at = np.minimum(np.maximum(at, 0), last)
        return x.transpose(order)[index(at) + window].reshape(stacked).transpose(back)

    return gather


def scatter_rule(combine: np.ufunc | None) -> Rule:
    """Make the rule for a scatter that combines values by `combine`, or sets them if it is None.

    It handles updates that cover one entry of each indexed axis, and all of the other axes.
    """

    def rule(op: Operation) -> Function | None:
        (operand, indices, updates), axes = op.inputs, op.params["dimension_numbers"]
        mapped, batched = axes.scatter_dims_to_operand_dims, axes.operand_batching_dims
        shape, batch = operand.shape, indices.shape[:-1]
        order, index = _indexer(shape, indices, mapped, batched, axes.scatter_indices_batching_dims)
        window = tuple(shape[axis] for axis in order[len(mapped) + len(batched) :])
        if not mapped or set(mapped) != set(axes.inserted_window_dims):
            return None
        if window != tuple(updates.shape[axis] for axis in axes.update_window_dims):
            return None
        if op.params["mode"] == lax.GatherScatterMode.CLIP:
            return None
        places = [axis for axis in range(updates.ndim) if axis not in axes.update_window_dims]
        limits = np.array([shape[axis] for axis in mapped])
        write: Function = operator.setitem if combine is None else combine.at

        def scatter(x: np.ndarray, at: np.ndarray, new: np.ndarray) -> np.ndarray:
            x, inside = np.array(x), ((at >= 0) & (at < limits)).all(axis=-1)
            new = new.transpose(*places, *axes.update_window_dims).reshape(batch + window)
            write(x.transpose(order), tuple(i[inside] for i in index(at)), new[inside])
            return x

        def set_rows(x: np.ndarray, at: np.ndarray, new: np.ndarray) -> np.ndarray:
            x, inside = np.array(x), as_unsigned(at[:, 0]) < shape[0]
            x[at[inside, 0]] = new[inside]
            return x

        is_plain = (combine, tuple(mapped), batched, places) == (None, (0,), (), [0])
        return set_rows if is_plain else scatter

    return rule
