"""Compute in 64 bits for a caller whose default is 32.

With x64 off, JAX narrows a 64-bit array whenever it is unpickled, stacked or indexed, and its rules
for `vmap` and `grad` narrow the equations of a finished trace. So 64-bit values are stored as raw
bits, in 32-bit words, and 64-bit work is put behind one primitive, `call_with_x64`. Each of its
rules turns x64 on and transforms the function inside, so the caller's transformations never meet a
64-bit value.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import ad, batching, mlir

from jaxreject._jax.aliases import Numeric, Shaped, Tangent
from jaxreject._jax.arrays import PyTree, is_inexact, tree_zeros
from jaxreject._jax.pytrees import Struct, static
from jaxreject._jax.xla.debugging import with_checks_off
from jaxreject._jax.xla.device import NO_FLOAT64
from jaxreject._jax.xla.meshes import mesh_made_explicit, vary

T = TypeVar("T")
_OnLeaves = Callable[..., list[Array]]  # takes and returns arrays of up to 32 bits

_WIDER = {np.dtype(a): np.dtype(b) for a, b in [("f4", "f8"), ("i4", "i8"), ("c8", "c16")]}
_NARROWER = {wide: narrow for narrow, wide in _WIDER.items()} | {np.dtype("u8"): np.dtype("u4")}


def has_x64() -> bool:
    return jax.config.jax_enable_x64  # type: ignore[attr-defined]


def widened(tree: T) -> T:
    """Convert arrays, or their shapes and dtypes, to 64 bits. x64 must be on."""
    return jax.tree.map(lambda leaf: _cast(leaf, _WIDER.get(leaf.dtype, leaf.dtype)), tree)


def narrowed(tree: T) -> T:
    """Convert to 32 bits. Integers that do not fit are clipped."""

    def narrow(leaf: Numeric) -> Numeric:
        dtype = _NARROWER.get(leaf.dtype, leaf.dtype)
        if leaf.dtype == np.int64 and not isinstance(leaf, jax.ShapeDtypeStruct):
            leaf = leaf.clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
        return _cast(leaf, dtype)

    return jax.tree.map(narrow, tree)


def _cast(leaf: Numeric, dtype: np.dtype) -> Numeric:
    if isinstance(leaf, jax.ShapeDtypeStruct):
        return jax.ShapeDtypeStruct(leaf.shape, dtype)
    with np.errstate(over="ignore"):
        return leaf if leaf.dtype == dtype else leaf.astype(dtype)


class RawBits(Struct):
    """An array's bits as 32-bit words, which neither JAX nor an optimiser will treat as floats."""

    words: Numeric  # (*shape, itemsize // 4): uint32
    dtype: np.dtype = static()  # of the original array

    @property
    def needs_x64(self) -> bool:
        return self.dtype.itemsize > 4

    @staticmethod
    def of(leaf: Numeric) -> "RawBits":
        if not isinstance(leaf, jax.Array):
            return RawBits(np.array(leaf)[..., None].view(np.uint32), leaf.dtype)
        parts = jnp.stack([leaf.real, leaf.imag], -1) if jnp.iscomplexobj(leaf) else leaf
        words = lax.bitcast_convert_type(parts, np.uint32)
        return RawBits(words.reshape(*leaf.shape, leaf.dtype.itemsize // 4), leaf.dtype)

    def to_array(self) -> Numeric:
        """Return the original array. For a 64-bit JAX array, x64 must be on."""
        if not isinstance(self.words, jax.Array):
            return np.ascontiguousarray(self.words).view(self.dtype)[..., 0]
        if self.dtype.kind == "c":
            halves = (self.words[..., :2], self.words[..., 2:])
            return lax.complex(*(lax.bitcast_convert_type(half, np.float64) for half in halves))
        words = self.words if self.needs_x64 else self.words[..., 0]
        return lax.bitcast_convert_type(words, self.dtype)


def to_raw_bits(tree: T, floats: bool = False) -> T:
    """Store every leaf that needs x64 as `RawBits`, and with `floats` the float32 ones too."""
    dtypes = [*_NARROWER, *[np.float32] * floats]
    return jax.tree.map(lambda leaf: RawBits.of(leaf) if leaf.dtype in dtypes else leaf, tree)


def from_raw_bits(tree: T) -> T:
    return jax.tree.map(
        lambda leaf: leaf.to_array() if isinstance(leaf, RawBits) else leaf,
        tree,
        is_leaf=lambda node: isinstance(node, RawBits),
    )


def needs_x64(tree: PyTree) -> bool:
    """Whether the tree holds a `Struct` whose `needs_x64` attribute is true."""

    def is_marked(node: object) -> bool:
        return isinstance(node, Struct) and getattr(node, "needs_x64", False)

    return any(map(is_marked, jax.tree.leaves(tree, is_leaf=is_marked)))


def call_with_x64(function: _OnLeaves, *leaves: Array) -> list[Array]:
    """Call `function(*leaves)` with x64 on, whatever transformations are later applied."""
    return _x64_p.bind(*leaves, function=function)


def not_for_a_tpu(array: Numeric) -> Numeric:
    """Return the same array, and make compiling or exporting the program for a TPU an error."""
    return call_with_x64(lambda array: [array], array)[0]


@with_checks_off
def _run(*leaves: Array, function: _OnLeaves) -> list[Array]:
    with jax.enable_x64(True):
        return function(*leaves)


def _abstract_eval(*avals: Shaped, function: _OnLeaves) -> tuple[list[Shaped], object]:
    with jax.enable_x64(True), mesh_made_explicit():
        closed = jax.make_jaxpr(function)(*avals)
    return closed.out_avals, closed.effects


def _lower(
    context: mlir.LoweringRuleContext, *values: ir.Value, function: _OnLeaves
) -> list[ir.Value]:
    # An exported program passes the index of its platform, and any symbolic sizes, to each of its
    # functions. They have the default integer type, which x64 changes.
    int64 = ir.RankedTensorType.get([], ir.IntegerType.get_signless(64))
    sizes = [stablehlo.convert(int64, size) for size in context.dim_var_values]
    with jax.enable_x64(True):
        lower = mlir.lower_fun(function, multiple_results=True)
        return lower(context.replace(dim_var_values=sizes), *values)


def _refuse_tpu(*_: object, function: _OnLeaves) -> NoReturn:
    raise ValueError(NO_FLOAT64)


def _batch(
    leaves: Sequence[Array], axes: Sequence[int | None], *, function: _OnLeaves
) -> tuple[list[Array], list[int]]:
    results = call_with_x64(jax.vmap(function, tuple(axes)), *leaves)
    return results, [0] * len(results)


def _partly_applied(function: _OnLeaves, fixed: Sequence[Array], free: Sequence[bool]) -> _OnLeaves:
    """Return `function` of the operands that are marked `free`. `fixed` are the others."""

    def call(*moving: Array) -> list[Array]:
        sources = iter(fixed), iter(moving)
        return function(*(next(sources[is_free]) for is_free in free))

    return call


def _jvp(
    leaves: Sequence[Array], tangents: Sequence[Tangent], *, function: _OnLeaves
) -> tuple[list[Array], list[Tangent]]:
    free = [not isinstance(tangent, ad.Zero) for tangent in tangents]

    def push(*inputs: Array) -> list[Array]:
        fixed, moving = (
            [x for x, on in zip(inputs, free, strict=False) if on == side] for side in (False, True)
        )
        results, changes = jax.jvp(
            _partly_applied(function, fixed, free), moving, list(inputs[len(free) :])
        )
        return [change for x, change in zip(results, changes, strict=True) if is_inexact(x)]

    results = call_with_x64(function, *leaves)
    changes = iter(call_with_x64(push, *leaves, *itertools.compress(tangents, free)))
    return results, [
        next(changes) if is_inexact(x) else ad.Zero(jax.typeof(x).to_tangent_aval())
        for x in results
    ]


def _transpose(
    cotangents: Sequence[Tangent], *leaves: Numeric, function: _OnLeaves
) -> list[Tangent]:
    if all(isinstance(cotangent, ad.Zero) for cotangent in cotangents):
        return [None] * len(leaves)
    free = list(map(ad.is_undefined_primal, leaves))
    fixed = [leaf for leaf, is_free in zip(leaves, free, strict=True) if not is_free]
    avals = [leaf.aval for leaf in itertools.compress(leaves, free)]

    def pull(*inputs: Array) -> list[Array]:
        linear = _partly_applied(function, inputs[: len(fixed)], free)
        like = [vary(tree_zeros(aval), aval.mat.varying) for aval in avals]
        return list(jax.linear_transpose(linear, *like)(list(inputs[len(fixed) :])))

    pulled = iter(call_with_x64(pull, *fixed, *map(ad.instantiate_zeros, cotangents)))
    return [next(pulled) if is_free else None for is_free in free]


_x64_p = Primitive("call_with_x64")
_x64_p.multiple_results = True
_x64_p.def_impl(_run)
_x64_p.def_effectful_abstract_eval(_abstract_eval)
mlir.register_lowering(_x64_p, _lower)
mlir.register_lowering(_x64_p, _refuse_tpu, platform="tpu")
batching.primitive_batchers[_x64_p] = _batch
ad.primitive_jvps[_x64_p] = _jvp
ad.primitive_transposes[_x64_p] = _transpose
