"""Give finished values a derivative rule that no transformation drops.

`jax.custom_jvp` loses its rule when `scan` is partly evaluated, and a later derivative is then
silently zero. A primitive keeps it.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxreject._jax.arrays import PyTree, is_inexact
from jaxreject._jax.pytrees import flatten

T = TypeVar("T")

# From the values and the operands, and the operands' tangents, to the values' tangents.
# A tangent that is known to be zero is None.
Tangents = Callable[[Any, Any, list[Any]], list[Any]]


def with_tangent_rule(rule: Tangents, values: T, operands: PyTree) -> T:
    """`values`, whose tangents are their own plus what `rule` makes of the operands'."""
    leaves, structure = flatten((values, operands))
    count = len(jax.tree.leaves(values))

    def flat_rule(leaves: list[Any], tangents: list[Any]) -> list[Any]:
        values, operands = structure.unflatten(leaves)
        return rule(values, operands, tangents)

    return flatten(values)[1].unflatten(_ruled_p.bind(*leaves, count=count, rule=flat_rule))


def zero_tangent(value: Any) -> Any:
    return ad.Zero(jax.typeof(value).to_tangent_aval())


def _first(*leaves: Any, count: int, rule: Any) -> list[Any]:
    return list(leaves[:count])


def _push(leaves: Any, tangents: Any, *, count: int, rule: Any) -> tuple[list[Any], list[Any]]:
    flowing = [
        t if is_inexact(jax.typeof(x)) and not isinstance(t, ad.Zero) else None
        for x, t in zip(leaves[count:], tangents[count:], strict=True)
    ]
    changes = rule(list(leaves), flowing) if any(t is not None for t in flowing) else [None] * count
    sums = [
        own if new is None else new if isinstance(own, ad.Zero) else own + new
        for own, new in zip(tangents, changes, strict=False)
    ]
    return _ruled_p.bind(*leaves, count=count, rule=rule), sums


def _batch(leaves: Any, axes: Any, *, count: int, rule: Any) -> tuple[list[Any], list[int]]:
    size = next(x.shape[axis] for x, axis in zip(leaves, axes, strict=True) if axis is not None)
    values = [
        lax.broadcast(x, (size,)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(leaves[:count], axes, strict=False)
    ]
    mapped = jax.vmap(rule, ([0] * count + list(axes[count:]), list(axes[count:])))
    return _ruled_p.bind(*values, *leaves[count:], count=count, rule=mapped), [0] * count


_ruled_p = Primitive("with_rule")
_ruled_p.multiple_results = True
_ruled_p.def_impl(_first)
_ruled_p.def_abstract_eval(_first)
mlir.register_lowering(_ruled_p, lambda _, *values, **params: _first(*values, **params))
ad.primitive_jvps[_ruled_p] = _push
batching.primitive_batchers[_ruled_p] = _batch
