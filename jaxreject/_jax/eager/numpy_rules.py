"""JAX's primitives in NumPy, for the interpreter and for folding constants.

A rule takes an `Operation` and returns a function of its operands, or None to leave it to XLA.
Elementwise functions get operands that only broadcast to the result's shape. The rules follow XLA
where the two differ: in division by zero, conversions, indices out of range and denormals.
"""

import functools
import operator
from collections.abc import Sequence

import numpy as np
from jax import lax

from jaxreject._jax.eager import indexing
from jaxreject._jax.eager.operation import Function, Operation, Rule, as_unsigned


def in_numpy(op: Operation, rules: dict[str, Rule]) -> Function | None:
    """Return the operation as a NumPy function, or None if `rules` have none for it."""
    return rules[op.name](op) if op.name in rules and op.has_numpy_dtypes else None


def _divide(op: Operation) -> Function:
    """As in XLA, integers round towards zero, and a division by zero sets every bit."""
    if op.output.dtype.kind == "f":
        return np.divide
    return lambda x, y: np.where(y == 0, ~y, (x - np.fmod(x, y)) // y)


def _remainder(op: Operation) -> Function:
    if op.output.dtype.kind == "f":
        return np.fmod
    return lambda x, y: np.where(y == 0, x, np.fmod(x, y))


def _select(op: Operation) -> Function | None:
    if len(op.inputs) != 3:
        return lambda which, *cases: np.choose(which.astype(int), cases, mode="clip")
    return lambda which, first, second: np.where(which, second, first)


def _flushed(x: np.ndarray) -> np.ndarray:
    """Replace denormals by zero, as XLA's CPU code does."""
    return x * (np.abs(x) >= np.finfo(x.dtype).tiny)


def _underflowing(function: Function) -> Rule:
    """Make a rule that flushes denormal results in float32.

    A search in float32 does reach denormals, which a kernel would then read as zero.
    """

    def rule(op: Operation) -> Function:
        is_narrow = op.output.dtype == np.float32
        return (lambda *operands: _flushed(function(*operands))) if is_narrow else function

    return rule


def _convert(op: Operation) -> Function:
    """As in XLA, a float that is out of the range of an integer is clipped, and NaN becomes 0."""
    old, new = op.inputs[0].dtype, op.output.dtype
    if old.kind == new.kind == "f" and new.itemsize < old.itemsize:
        return lambda x: _flushed(x.astype(new))
    if old.kind != "f" or new.kind not in "iu":
        return lambda x: x.astype(new, copy=False)
    least, most = new.type(np.iinfo(new).min), new.type(np.iinfo(new).max)

    def saturate(x: np.ndarray) -> np.ndarray:
        inside = np.where(x > float(least), x.astype(new), least)
        return np.where(x >= float(most), most, np.where(x == x, inside, new.type(0)))

    return saturate


def _bitcast(op: Operation) -> Function | None:
    old, new = op.inputs[0].dtype, op.output.dtype
    return (lambda x: x.view(new)) if old.itemsize == new.itemsize else None


def _bitcast_between_widths(op: Operation) -> Function:
    """A bit cast between dtypes of different widths adds or removes the last axis."""
    result = op.output
    return lambda x: np.ascontiguousarray(x).view(result.dtype).reshape(result.shape)


def _reduce_precision(op: Operation) -> Function | None:
    if (op.params["exponent_bits"], op.params["mantissa_bits"]) != (8, 23):
        return None
    return lambda x: _flushed(x.astype(np.float32)).astype(x.dtype)


def _round(op: Operation) -> Function | None:
    return np.rint if op.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN else None


def _leading_zeros(x: np.ndarray) -> np.ndarray:
    return np.int32(32 - np.frexp(as_unsigned(x))[1]).astype(x.dtype)


def _always(function: Function) -> Rule:
    """Make a rule that gives the same function for every operation."""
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
    "population_count": lambda x: np.bitwise_count(as_unsigned(x)).astype(x.dtype),
    "pow": lambda x, y: np.power(x, y.astype(x.dtype)),
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "shift_left": np.left_shift,
    "shift_right_logical": lambda x, y: (as_unsigned(x) >> as_unsigned(y)).view(x.dtype),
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
    "clz": lambda op: _leading_zeros if op.inputs[0].dtype.itemsize == 4 else None,
    "convert_element_type": _convert,
    "div": _divide,
    "exp": _underflowing(np.exp),
    "mul": _underflowing(np.multiply),
    "integer_pow": lambda op: functools.partial(lambda y, x: x**y, op.params["y"]),
    "reduce_precision": _reduce_precision,
    "rem": _remainder,
    "round": _round,
    "select_n": _select,
    "shift_right_arithmetic": lambda op: np.right_shift if op.inputs[0].dtype.kind == "i" else None,
}


def _reshape(op: Operation) -> Function | None:
    if op.params.get("dimensions") is not None and op.name == "reshape":
        return None
    return operator.methodcaller("reshape", op.output.shape)


def _slice(op: Operation) -> Function:
    starts, stops = op.params["start_indices"], op.params["limit_indices"]
    strides = op.params["strides"] or [1] * len(starts)
    return operator.itemgetter(tuple(map(slice, starts, stops, strides)))


def _pad(op: Operation) -> Function | None:
    config, shape = op.params["padding_config"], op.output.shape
    if any(low < 0 or high < 0 for low, high, _ in config):
        return None
    inner = tuple(slice(a, n - b, c + 1) for (a, b, c), n in zip(config, shape, strict=True))

    def pad(x: np.ndarray, value: np.ndarray) -> np.ndarray:
        padded = np.full(shape, value, x.dtype)
        padded[inner] = x
        return padded

    return pad


def _iota(op: Operation) -> Function:
    aval, axis = op.output, op.params["dimension"]
    line = [size if i == axis else 1 for i, size in enumerate(aval.shape)]
    return lambda: np.broadcast_to(
        np.arange(line[axis], dtype=aval.dtype).reshape(line), aval.shape
    )


def _reduction(function: np.ufunc) -> Rule:
    def rule(op: Operation) -> Function | None:
        axes, dtype = tuple(op.params["axes"]), op.output.dtype
        like = op.inputs[0]
        if axes == (1,) and like.ndim == 2 and 0 < like.shape[1] <= 8:  # NumPy is slow at these
            return lambda x: functools.reduce(function, x.T)
        return (lambda x: function.reduce(x, axes, dtype)) if like.size else None

    return rule


def _cumulative(function: np.ufunc) -> Rule:
    def rule(op: Operation) -> Function | None:
        axis = op.params["axis"]
        return None if op.params["reverse"] else lambda x: function.accumulate(x, axis, x.dtype)

    return rule


def _arg_reduction(name: str) -> Rule:
    def rule(op: Operation) -> Function:
        (axis,), dtype = op.params["axes"], op.output.dtype
        return lambda x: getattr(x, name)(axis).astype(dtype)

    return rule


def _top_k(op: Operation) -> Function | None:
    if op.inputs[0].ndim != 1 or op.inputs[0].dtype != np.float32:
        return None
    count, places = op.params["k"], np.arange(op.inputs[0].size)

    def top_k(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # The floats' total order, descending, and then the place: so ties go to the first.
        bits = x.view(np.int32)
        keys = (~(bits ^ ((bits >> 31) & 0x7FFFFFFF))).astype(np.int64) << 32 | places
        keys.partition(count - 1)
        best = np.sort(keys[:count]).astype(np.int32)
        return x[best], best

    return top_k


def _sort(op: Operation) -> Function | None:
    if op.params["num_keys"] != 1:
        return None
    axis = op.params["dimension"]

    def sort(*arrays: np.ndarray) -> list[np.ndarray]:
        order = np.argsort(arrays[0], axis, kind="stable")
        return [np.take_along_axis(array, order, axis) for array in arrays]

    return sort


def _dot(op: Operation) -> Function:
    """Transpose and reshape the operands into two stacks of matrices, for `np.matmul`."""
    (contracted, batched), dtype = op.params["dimension_numbers"], op.output.dtype
    layouts = []
    for side, atom in enumerate(op.inputs):
        shape, inner, batch = atom.shape, contracted[side], batched[side]
        free = [i for i in range(len(shape)) if i not in (*inner, *batch)]
        groups = (batch, inner, free) if side else (batch, free, inner)
        sizes = [int(np.prod([shape[i] for i in group])) for group in groups]
        layouts.append(([i for group in groups for i in group], sizes))
    ((left, rows), (right, columns)), result = layouts, op.output.shape
    return lambda x, y: np.matmul(
        x.transpose(left).reshape(rows), y.transpose(right).reshape(columns), dtype=dtype
    ).reshape(result)


def aligned_shape(shape: Sequence[int], axes: Sequence[int], ndim: int) -> tuple[int, ...]:
    """Return the shape with `ndim` axes that has these sizes at `axes`, and 1 elsewhere."""
    sizes = dict(zip(axes, shape, strict=True))
    return tuple(sizes.get(axis, 1) for axis in range(ndim))


def _broadcast(op: Operation) -> Function:
    aligned = aligned_shape(op.inputs[0].shape, op.params["broadcast_dimensions"], op.output.ndim)
    return lambda x: np.broadcast_to(x.reshape(aligned), op.output.shape)


def _split(op: Operation) -> Function:
    ends, axis = np.cumsum(op.params["sizes"])[:-1], op.params["axis"]
    return lambda x: np.split(x, ends, axis)


# These rules need each operand in its full shape.
SHAPED: dict[str, Rule] = {
    "argmax": _arg_reduction("argmax"),
    "argmin": _arg_reduction("argmin"),
    "bitcast_convert_type": _bitcast_between_widths,
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda op: lambda *xs: np.concatenate(xs, op.params["dimension"]),
    "cummax": _cumulative(np.maximum),
    "cumsum": _cumulative(np.add),
    "dot_general": _dot,
    "dynamic_slice": indexing.slice_rule,
    "dynamic_update_slice": _always(indexing.update_slice),
    "gather": indexing.gather_rule,
    "iota": _iota,
    "pad": _pad,
    "reduce_and": _reduction(np.bitwise_and),
    "reduce_max": _reduction(np.maximum),
    "reduce_min": _reduction(np.minimum),
    "reduce_or": _reduction(np.bitwise_or),
    "reduce_sum": _reduction(np.add),
    "reshape": _reshape,
    "rev": lambda op: functools.partial(np.flip, axis=tuple(op.params["dimensions"])),
    "scatter": indexing.scatter_rule(None),
    "scatter-add": indexing.scatter_rule(np.add),
    "scatter-max": indexing.scatter_rule(np.maximum),
    "scatter-min": indexing.scatter_rule(np.minimum),
    "scatter-mul": indexing.scatter_rule(np.multiply),
    "slice": _slice,
    "sort": _sort,
    "split": _split,
    "squeeze": _reshape,
    "stack": lambda op: lambda *xs: np.stack(xs, op.params["axis"]),
    "tile": lambda op: functools.partial(np.tile, reps=op.params["reps"]),
    "top_k": _top_k,
    "transpose": lambda op: operator.methodcaller("transpose", op.params["permutation"]),
    "unstack": lambda op: lambda x: list(np.moveaxis(x, op.params["axis"], 0)),
}
