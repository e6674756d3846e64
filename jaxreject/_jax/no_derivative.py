"""Make the derivative of a value an error, where any answer would be wrong.

The value gets a tangent that passes through a primitive, which raises when it is run, compiled or
transposed. So the error comes only if the derivative is used, and `stop_gradient` on the value
avoids it.
"""

import functools
from collections.abc import Sequence
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxreject._jax.aliases import Numeric, Tangent
from jaxreject._jax.arrays import PyTree, default_float, is_float, is_inexact, is_traced
from jaxreject._jax.tangent_rules import with_tangent_rule


def _raise(*_: object, message: str) -> NoReturn:
    raise TypeError(message)


def _transpose(cotangent: Tangent, _: object, *, message: str) -> list[None]:
    return [None] if isinstance(cotangent, ad.Zero) else _raise(message=message)


# The identity on a tangent, except that running, compiling or transposing it raises.
_refused_p = Primitive("refused_derivative")
_refused_p.def_abstract_eval(lambda tangent, message: tangent)
_refused_p.def_impl(_raise)
mlir.register_lowering(_refused_p, _raise)
ad.deflinear2(_refused_p, _transpose)
batching.defvectorized(_refused_p)


def sensitivity(parameters: PyTree) -> Array:
    """Return a scalar zero that has a tangent whenever any of `parameters` has one."""
    traced = [x for x in jax.tree.leaves(parameters) if is_traced(x) and is_float(x) and x.size]
    total = sum(_scalar_from(x).astype(default_float()) for x in traced)
    return jnp.where(False, jnp.asarray(total, default_float()), 0.0)


def _scalar_from(x: Array) -> Array:
    """Return a scalar that depends on `x`. An explicitly sharded array cannot be indexed."""
    return jnp.sum(x) if any(jax.typeof(x).sharding.spec) else x[(0,) * x.ndim]


def refuse_derivative(value: PyTree, sensitive: Array, message: str) -> PyTree:
    """Return `value`, such that differentiating it through `sensitive` raises `TypeError`.

    `sensitive` comes from `sensitivity`.
    """
    if not is_traced(sensitive):
        return value
    if not all(map(is_inexact, jax.tree.leaves(value))) and _is_being_differentiated(sensitive):
        return jax.tree.map(
            lambda x: (
                refuse_derivative(x, sensitive, message)
                if is_inexact(x)
                else _GuardedIntegers(x, sensitive, message)
            ),
            value,
        )

    def rule(value: PyTree, _: Array, tangents: list[Array]) -> list[Array]:
        if not all(map(is_inexact, jax.tree.leaves(value))):
            _raise(message=message)  # an integer has no tangent that could carry the refusal
        return jax.tree.leaves(refused_tangent(value, tangents[0], message))

    return with_tangent_rule(rule, value, sensitive)


def _is_being_differentiated(sensitive: Array) -> bool:
    """Whether `sensitive` has a tangent now, as opposed to later, in a finished trace."""
    calls = []
    with_tangent_rule(lambda *_: calls.append(True) or [None], sensitive, sensitive)  # type: ignore[func-returns-value]
    return bool(calls)


@jax.tree_util.register_pytree_node_class
class _GuardedIntegers:
    """Stands for integers during differentiation, which have no tangent that could raise.

    `stop_gradient` maps over this pytree, which then turns back into an array. Methods and
    operators return values that refuse a derivative in turn, and any other use raises at once.
    """

    def __init__(self, values: Array, sensitive: Array, message: str) -> None:
        self._values, self._sensitive, self._message = values, sensitive, message

    def tree_flatten(self) -> tuple[tuple[Array, Array], str]:
        return (self._values, self._sensitive), self._message

    @classmethod
    def tree_unflatten(cls, message: str, leaves: Sequence[Numeric]) -> PyTree:
        are_arrays = all(isinstance(leaf, jax.Array | np.ndarray) for leaf in leaves)
        return (refuse_derivative if are_arrays else cls)(leaves[0], leaves[1], message)

    @property
    def __jax_array__(self) -> NoReturn:
        _raise(message=self._message)

    def __repr__(self) -> str:
        return f"<integers that refuse a derivative: {self._message}>"

    def __len__(self) -> int:
        return len(self._values)

    def __getattr__(self, name: str) -> object:
        if name in ("shape", "dtype", "ndim", "size"):
            return getattr(self._values, name)
        if name.startswith("_"):
            raise AttributeError(name)
        if not callable(getattr(self._values, name)):
            _raise(message=self._message)
        return functools.partial(self._call, name)

    def _call(self, name: str, *args: object, **options: object) -> PyTree:
        return refuse_derivative(
            getattr(self._values, name)(*args, **options), self._sensitive, self._message
        )


_OPERATORS = "getitem add radd sub rsub mul rmul truediv rtruediv pow neg eq ne lt le gt ge"
for _name in map("__{}__".format, _OPERATORS.split()):
    setattr(_GuardedIntegers, _name, functools.partialmethod(_GuardedIntegers._call, _name))


def refused_tangent(value: PyTree, flowing: Array, message: str) -> PyTree:
    """Make a tangent for `value` that raises when used. `flowing` is a scalar input tangent."""
    refused = _refused_p.bind(flowing, message=message)

    def spread(leaf: Array) -> Array:
        aligned = refused.reshape(refused.shape + (1,) * (leaf.ndim - refused.ndim))
        return jnp.zeros_like(leaf) + aligned.astype(leaf.dtype)

    return jax.tree.map(spread, value)
