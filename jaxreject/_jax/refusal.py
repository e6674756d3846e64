"""Values whose derivative is an error.

The error waits until the derivative is used, so `stop_gradient` on the value lifts it.
"""

import functools
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxreject._jax.arrays import PyTree, default_float, is_float, is_traced


def _raise(*_: Any, message: str) -> NoReturn:
    raise TypeError(message)


def _transpose(cotangent: Any, _: Any, *, message: str) -> list[None]:
    return [None] if isinstance(cotangent, ad.Zero) else _raise(message=message)


# The identity on a tangent, except that running, compiling or transposing it raises.
_refused_p = Primitive("refused_derivative")
_refused_p.def_abstract_eval(lambda tangent, message: tangent)
_refused_p.def_impl(_raise)
mlir.register_lowering(_refused_p, _raise)
ad.deflinear2(_refused_p, _transpose)
batching.defvectorized(_refused_p)


def sensitivity(parameters: PyTree) -> Array:
    """A zero that has a tangent whenever any of `parameters` has one."""
    traced = [x for x in jax.tree.leaves(parameters) if is_traced(x) and is_float(x) and x.size]
    total = sum(x[(0,) * x.ndim].astype(default_float()) for x in traced)
    return jnp.where(False, jnp.asarray(total, default_float()), 0.0)


def refuse(value: PyTree, sensitive: Array, message: str) -> PyTree:
    """Return `value`, whose derivative through the `sensitivity` given raises `TypeError`."""
    return _refuse(value, sensitive, message) if is_traced(sensitive) else value


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _refuse(value: PyTree, sensitive: Array, message: str) -> PyTree:
    return value


@functools.partial(_refuse.defjvp, symbolic_zeros=True)
def _refuse_jvp(message: str, primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
    (value, sensitive), (value_tangent, flowing) = primals, tangents
    if isinstance(flowing, SymbolicZero):
        return value, value_tangent
    if not all(is_float(leaf) for leaf in jax.tree.leaves(value)):
        _raise(message=message)  # an integer has no tangent that could carry the refusal
    return _refuse(value, sensitive, message), refused_tangent(value, flowing, message)


def refused_tangent(value: PyTree, flowing: Array, message: str) -> PyTree:
    """A tangent for `value` that raises when it is used. `flowing` is a scalar input tangent."""
    refused = _refused_p.bind(flowing, message=message)

    def spread(leaf: Array) -> Array:
        aligned = refused.reshape(refused.shape + (1,) * (leaf.ndim - refused.ndim))
        return jnp.zeros_like(leaf) + aligned.astype(leaf.dtype)

    return jax.tree.map(spread, value)
