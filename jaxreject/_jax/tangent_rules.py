"""Attach a derivative rule to values that have already been computed.

`jax.custom_jvp` loses its rule when `scan` is partly evaluated, and a later derivative is then
silently zero. So the rule is held as a parameter of a primitive, which no transformation drops. The
primitive takes the values' leaves and then the operands', and returns the first `count`.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxreject._jax.aliases import Tangent
from jaxreject._jax.arrays import PyTree, is_inexact
from jaxreject._jax.pytrees import flatten

T = TypeVar("T")

# Given the values, the operands and the tangents of the operands' leaves, it returns the tangents
# of the values' leaves. A tangent that is known to be zero is None.
TangentRule = Callable[[PyTree, PyTree, list[Tangent]], list[Tangent]]
# The same, with the leaves of the values and the operands in one list.
_FlatRule = Callable[[list[Array], list[Tangent]], list[Tangent]]


def with_tangent_rule(rule: TangentRule, values: T, operands: PyTree) -> T:
    """Return `values`, adding to their tangents what `rule` makes of the operands' tangents."""
    leaves, structure = flatten((values, operands))
    count = len(jax.tree.leaves(values))

    def flat_rule(leaves: list[Array], tangents: list[Tangent]) -> list[Tangent]:
        values, operands = structure.unflatten(leaves)
        return rule(values, operands, tangents)

    return flatten(values)[1].unflatten(_with_rule_p.bind(*leaves, count=count, rule=flat_rule))


def _values(*leaves: T, count: int, rule: _FlatRule) -> list[T]:
    return list(leaves[:count])


def _jvp(
    leaves: Sequence[Array], tangents: Sequence[Tangent], *, count: int, rule: _FlatRule
) -> tuple[list[Array], list[Tangent]]:
    flowing = [
        t if is_inexact(jax.typeof(x)) and not isinstance(t, ad.Zero) else None
        for x, t in zip(leaves[count:], tangents[count:], strict=True)
    ]
    changes = rule(list(leaves), flowing) if any(t is not None for t in flowing) else [None] * count
    sums = [
        own if new is None else new if isinstance(own, ad.Zero) else own + new
        for own, new in zip(tangents, changes, strict=False)
    ]
    return _with_rule_p.bind(*leaves, count=count, rule=rule), sums


def _batch(
    leaves: Sequence[Array], axes: Sequence[int | None], *, count: int, rule: _FlatRule
) -> tuple[list[Array], list[int]]:
    size = next(x.shape[axis] for x, axis in zip(leaves, axes, strict=True) if axis is not None)
    values = [
        lax.broadcast(x, (size,)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(leaves[:count], axes, strict=False)
    ]
    mapped = jax.vmap(rule, ([0] * count + list(axes[count:]), list(axes[count:])))
    return _with_rule_p.bind(*values, *leaves[count:], count=count, rule=mapped), [0] * count


_with_rule_p = Primitive("with_rule")
_with_rule_p.multiple_results = True
_with_rule_p.def_impl(_values)
_with_rule_p.def_abstract_eval(_values)
mlir.register_lowering(_with_rule_p, lambda _, *values, **params: _values(*values, **params))
ad.primitive_jvps[_with_rule_p] = _jvp
batching.primitive_batchers[_with_rule_p] = _batch
