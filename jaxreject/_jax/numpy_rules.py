"""JAX's primitives in NumPy, for the interpreter.

A rule takes an equation and returns a function of its operands, or None to leave that equation to
XLA. Elementwise functions get operands that only broadcast to the equation's shape.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

Function = Callable[..., Any]
Rule = Callable[[Any], Function | None]


def _dtype(atom: Any) -> np.dtype:
    return atom.aval.dtype


def _as_unsigned(x: Any) -> Any:
    return x.view(f"u{x.dtype.itemsize}")


def _divide(eqn: Any) -> Function:
    if _dtype(eqn.outvars[0]).kind == "f":
        return np.divide
    return lambda x, y: np.where(y == 0, ~y, (x - np.fmod(x, y)) // y)


def _remainder(eqn: Any) -> Function:
    if _dtype(eqn.outvars[0]).kind == "f":
        return np.fmod
    return lambda x, y: np.where(y == 0, x, np.fmod(x, y))


def _select(eqn: Any) -> Function | None:
    if len(eqn.invars) != 3:
        return None
    return lambda which, first, second: np.where(which, second, first)


def _flushed(x: Any) -> Any:
    """XLA's CPU code takes denormals for zero."""
    return x * (np.abs(x) >= np.finfo(x.dtype).tiny)


def _underflowing(function: Function) -> Rule:
    """In float32 a search does reach denormals, which a kernel would then read as zero."""

    def rule(eqn: Any) -> Function:
        is_narrow = _dtype(eqn.outvars[0]) == np.float32
        return (lambda *operands: _flushed(function(*operands))) if is_narrow else function

    return rule


def _convert(eqn: Any) -> Function:
    old, new = _dtype(eqn.invars[0]), _dtype(eqn.outvars[0])
    if old.kind == new.kind == "f" and new.itemsize < old.itemsize:
        return lambda x: _flushed(x.astype(new))
    if old.kind != "f" or new.kind not in "iu":
        return lambda x: x.astype(new, copy=False)
    least, most = new.type(np.iinfo(new).min), new.type(np.iinfo(new).max)

    def saturate(x: Any) -> Any:
        inside = np.where(x > float(least), x.astype(new), least)
        return np.where(x >= float(most), most, np.where(x == x, inside, new.type(0)))

    return saturate


def _bitcast(eqn: Any) -> Function | None:
    old, new = _dtype(eqn.invars[0]), _dtype(eqn.outvars[0])
    return (lambda x: x.view(new)) if old.itemsize == new.itemsize else None


def _regroup(eqn: Any) -> Function:
    """A bit cast between widths, which adds or removes the last axis."""
    result = eqn.outvars[0].aval
    return lambda x: np.ascontiguousarray(x).view(result.dtype).reshape(result.shape)


def _reduce_precision(eqn: Any) -> Function | None:
    if (eqn.params["exponent_bits"], eqn.params["mantissa_bits"]) != (8, 23):
        return None
    return lambda x: _flushed(x.astype(np.float32)).astype(x.dtype)


def _round(eqn: Any) -> Function | None:
    return np.rint if eqn.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN else None


def _leading_zeros(x: Any) -> Any:
    return np.int32(32 - np.frexp(_as_unsigned(x))[1]).astype(x.dtype)


def _always(function: Function) -> Rule:
    return lambda _: function


_FUNCTIONS: dict[str, Function] = {
    "abs": np.abs,
    "add": np.add,
    "add_any": np.add,
    "and": np.bitwise_and,
    "ceil": np.ceil,
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "cos": np.cos,
    "eq": np.equal,
    "exp2": np.exp2,
    "expm1": np.expm1,
    "floor": np.floor,
    "ge": np.greater_equal,
    "gt": np.greater,
    "is_finite": np.isfinite,
    "le": np.less_equal,
    "log": np.log,
    "log1p": np.log1p,
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "ne": np.not_equal,
    "neg": np.negative,
    "nextafter": np.nextafter,
    "not": np.invert,
    "or": np.bitwise_or,
    "population_count": lambda x: np.bitwise_count(_as_unsigned(x)).astype(x.dtype),
    "pow": lambda x, y: np.power(x, y.astype(x.dtype)),
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "shift_left": np.left_shift,
    "shift_right_logical": lambda x, y: (_as_unsigned(x) >> _as_unsigned(y)).view(x.dtype),
    "sign": np.sign,
    "sin": np.sin,
    "sqrt": np.sqrt,
    "square": np.square,
    "sub": np.subtract,
    "tan": np.tan,
    "xor": np.bitwise_xor,
}
ELEMENTWISE: dict[str, Rule] = {name: _always(f) for name, f in _FUNCTIONS.items()} | {
    "bitcast_convert_type": _bitcast,
    "clz": lambda eqn: _leading_zeros if _dtype(eqn.invars[0]).itemsize == 4 else None,
    "convert_element_type": _convert,
    "div": _divide,
    "exp": _underflowing(np.exp),
    "mul": _underflowing(np.multiply),
    "integer_pow": lambda eqn: functools.partial(lambda y, x: x**y, eqn.params["y"]),
    "reduce_precision": _reduce_precision,
    "rem": _remainder,
    "round": _round,
    "select_n": _select,
    "shift_right_arithmetic": lambda e: np.right_shift if _dtype(e.invars[0]).kind == "i" else None,
}


def _reshape(eqn: Any) -> Function | None:
    if eqn.params.get("dimensions") is not None and eqn.primitive.name == "reshape":
        return None
    return operator.methodcaller("reshape", eqn.outvars[0].aval.shape)


def _slice(eqn: Any) -> Function:
    starts, stops = eqn.params["start_indices"], eqn.params["limit_indices"]
    strides = eqn.params["strides"] or [1] * len(starts)
    return operator.itemgetter(tuple(map(slice, starts, stops, strides)))


def _pad(eqn: Any) -> Function | None:
    config, shape = eqn.params["padding_config"], eqn.outvars[0].aval.shape
    if any(low < 0 or high < 0 for low, high, _ in config):
        return None
    inner = tuple(slice(a, n - b, c + 1) for (a, b, c), n in zip(config, shape, strict=True))

    def pad(x: Any, value: Any) -> Any:
        padded = np.full(shape, value, x.dtype)
        padded[inner] = x
        return padded

    return pad


def _iota(eqn: Any) -> Function:
    aval, axis = eqn.outvars[0].aval, eqn.params["dimension"]
    line = [size if i == axis else 1 for i, size in enumerate(aval.shape)]
    return lambda: np.broadcast_to(
        np.arange(line[axis], dtype=aval.dtype).reshape(line), aval.shape
    )


def _reduction(function: np.ufunc) -> Rule:
    def rule(eqn: Any) -> Function | None:
        axes, dtype = tuple(eqn.params["axes"]), _dtype(eqn.outvars[0])
        like = eqn.invars[0].aval
        if axes == (1,) and like.ndim == 2 and 0 < like.shape[1] <= 8:  # NumPy is slow at these
            return lambda x: functools.reduce(function, x.T)
        return (lambda x: function.reduce(x, axes, dtype)) if like.size else None

    return rule


def _running(function: np.ufunc) -> Rule:
    def rule(eqn: Any) -> Function | None:
        axis = eqn.params["axis"]
        return None if eqn.params["reverse"] else lambda x: function.accumulate(x, axis, x.dtype)

    return rule


def _position(name: str) -> Rule:
    def rule(eqn: Any) -> Function:
        (axis,), dtype = eqn.params["axes"], _dtype(eqn.outvars[0])
        return lambda x: getattr(x, name)(axis).astype(dtype)

    return rule


def _top_k(eqn: Any) -> Function | None:
    if eqn.invars[0].aval.ndim != 1 or _dtype(eqn.invars[0]) != np.float32:
        return None
    count, places = eqn.params["k"], np.arange(eqn.invars[0].aval.size)

    def top_k(x: Any) -> tuple[Any, Any]:
        # The floats' total order, descending, and then the place: so ties go to the first.
        bits = x.view(np.int32)
        keys = (~(bits ^ ((bits >> 31) & 0x7FFFFFFF))).astype(np.int64) << 32 | places
        keys.partition(count - 1)
        best = np.sort(keys[:count]).astype(np.int32)
        return x[best], best

    return top_k


def _sort(eqn: Any) -> Function | None:
    if eqn.params["num_keys"] != 1:
        return None
    axis = eqn.params["dimension"]

    def sort(*arrays: Any) -> list[Any]:
        order = np.argsort(arrays[0], axis, kind="stable")
        return [np.take_along_axis(array, order, axis) for array in arrays]

    return sort


def _dot(eqn: Any) -> Function:
    (contracted, batched), dtype = eqn.params["dimension_numbers"], _dtype(eqn.outvars[0])
    layouts = []
    for side, atom in enumerate(eqn.invars):
        shape, inner, batch = atom.aval.shape, contracted[side], batched[side]
        free = [i for i in range(len(shape)) if i not in (*inner, *batch)]
        groups = (batch, inner, free) if side else (batch, free, inner)
        sizes = [int(np.prod([shape[i] for i in group])) for group in groups]
        layouts.append(([i for group in groups for i in group], sizes))
    ((left, rows), (right, columns)), result = layouts, eqn.outvars[0].aval.shape
    return lambda x, y: np.matmul(
        x.transpose(left).reshape(rows), y.transpose(right).reshape(columns), dtype=dtype
    ).reshape(result)


def _window(shape: tuple[int, ...], sizes: tuple[int, ...], starts: Any) -> tuple[slice, ...]:
    ends = zip(starts, sizes, shape, strict=True)
    return tuple(slice(a := min(max(int(i), 0), n - size), a + size) for i, size, n in ends)


def _updated(x: Any, update: Any, *starts: Any) -> Any:
    x = np.array(x)
    x[_window(x.shape, update.shape, starts)] = update
    return x


def _indexer(
    shape: tuple[int, ...], indices: Any, mapped: Any, batched: Any, index_batched: Any
) -> tuple[list[int], Function]:
    """An order of the operand's axes with the indexed ones first, and the index into those."""
    lead = [*mapped, *batched]
    grid = np.indices(indices.aval.shape[:-1], sparse=True)
    fixed = tuple(np.broadcast_to(grid[axis], indices.aval.shape[:-1]) for axis in index_batched)
    order = lead + [axis for axis in range(len(shape)) if axis not in lead]
    return order, lambda at: (*(at[..., i] for i in range(len(mapped))), *fixed)


def _gather(eqn: Any) -> Function | None:
    """For slices that take one entry of each indexed axis."""
    (operand, indices), sizes = eqn.invars, eqn.params["slice_sizes"]
    axes, shape, result = eqn.params["dimension_numbers"], operand.aval.shape, eqn.outvars[0].aval
    mapped, batched = axes.start_index_map, axes.operand_batching_dims
    mode = eqn.params["mode"]
    if mode == lax.GatherScatterMode.FILL_OR_DROP or not mapped or not result.size:
        return None
    if any(sizes[axis] != 1 for axis in mapped):
        return None
    order, index = _indexer(shape, indices, mapped, batched, axes.start_indices_batching_dims)
    window = tuple(slice(sizes[axis]) for axis in order[len(mapped) + len(batched) :])
    kept = [n for i, n in enumerate(sizes) if i not in (*axes.collapsed_slice_dims, *batched)]
    places = [axis for axis in range(result.ndim) if axis not in axes.offset_dims]
    stacked, back = (*indices.aval.shape[:-1], *kept), np.argsort([*places, *axes.offset_dims])
    last = np.array([shape[axis] - 1 for axis in mapped], indices.aval.dtype)
    takes_rows = tuple(mapped) == (0,) and not batched and tuple(sizes[1:]) == shape[1:]
    if takes_rows and places == list(range(len(places))):
        return lambda x, at: x.take(at[..., 0], 0, mode="clip").reshape(result.shape)

    def gather(x: Any, at: Any) -> Any:
        at = np.minimum(np.maximum(at, 0), last)
        return x.transpose(order)[index(at) + window].reshape(stacked).transpose(back)

    return gather


def _scatter(combine: np.ufunc | None) -> Rule:
    """For updates that cover one entry of each indexed axis, and all of the others."""

    def rule(eqn: Any) -> Function | None:
        (operand, indices, updates), axes = eqn.invars, eqn.params["dimension_numbers"]
        mapped, batched = axes.scatter_dims_to_operand_dims, axes.operand_batching_dims
        shape, batch = operand.aval.shape, indices.aval.shape[:-1]
        order, index = _indexer(shape, indices, mapped, batched, axes.scatter_indices_batching_dims)
        window = tuple(shape[axis] for axis in order[len(mapped) + len(batched) :])
        if not mapped or set(mapped) != set(axes.inserted_window_dims):
            return None
        if window != tuple(updates.aval.shape[axis] for axis in axes.update_window_dims):
            return None
        if eqn.params["mode"] == lax.GatherScatterMode.CLIP:
            return None
        places = [axis for axis in range(updates.aval.ndim) if axis not in axes.update_window_dims]
        limits = np.array([shape[axis] for axis in mapped])
        write = operator.setitem if combine is None else combine.at

        def scatter(x: Any, at: Any, new: Any) -> Any:
            x, inside = np.array(x), ((at >= 0) & (at < limits)).all(axis=-1)
            new = new.transpose(*places, *axes.update_window_dims).reshape(batch + window)
            write(x.transpose(order), tuple(i[inside] for i in index(at)), new[inside])
            return x

        def set_rows(x: Any, at: Any, new: Any) -> Any:
            x, inside = np.array(x), _as_unsigned(at[:, 0]) < shape[0]
            x[at[inside, 0]] = new[inside]
            return x

        is_plain = (combine, tuple(mapped), batched, places) == (None, (0,), (), [0])
        return set_rows if is_plain else scatter

    return rule


def _split(eqn: Any) -> Function:
    ends, axis = np.cumsum(eqn.params["sizes"])[:-1], eqn.params["axis"]
    return lambda x: np.split(x, ends, axis)


SHAPED: dict[str, Rule] = {
    "argmax": _position("argmax"),
    "argmin": _position("argmin"),
    "bitcast_convert_type": _regroup,
    "concatenate": lambda eqn: lambda *xs: np.concatenate(xs, eqn.params["dimension"]),
    "cummax": _running(np.maximum),
    "cumsum": _running(np.add),
    "dot_general": _dot,
    "dynamic_slice": lambda e: lambda x, *at: x[_window(x.shape, e.params["slice_sizes"], at)],
    "dynamic_update_slice": _always(_updated),
    "gather": _gather,
    "iota": _iota,
    "pad": _pad,
    "reduce_and": _reduction(np.bitwise_and),
    "reduce_max": _reduction(np.maximum),
    "reduce_min": _reduction(np.minimum),
    "reduce_or": _reduction(np.bitwise_or),
    "reduce_sum": _reduction(np.add),
    "reshape": _reshape,
    "rev": lambda eqn: functools.partial(np.flip, axis=tuple(eqn.params["dimensions"])),
    "scatter": _scatter(None),
    "scatter-add": _scatter(np.add),
    "scatter-max": _scatter(np.maximum),
    "scatter-min": _scatter(np.minimum),
    "scatter-mul": _scatter(np.multiply),
    "slice": _slice,
    "sort": _sort,
    "split": _split,
    "squeeze": _reshape,
    "stack": lambda eqn: lambda *xs: np.stack(xs, eqn.params["axis"]),
    "tile": lambda eqn: functools.partial(np.tile, reps=eqn.params["reps"]),
    "top_k": _top_k,
    "transpose": lambda eqn: operator.methodcaller("transpose", eqn.params["permutation"]),
    "unstack": lambda eqn: lambda x: list(np.moveaxis(x, eqn.params["axis"], 0)),
}
