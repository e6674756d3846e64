"""Give a finished value a first derivative, which costs nothing until it is asked for."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxreject._jax.arrays import PyTree, default_float, detach, is_traced
from jaxreject._jax.meshes import vary, varying_axes
from jaxreject._jax.pytrees import Struct, flatten, static
from jaxreject._jax.refusal import refuse, refused_tangent, sensitivity

_NO_SECOND_DERIVATIVE = (
    "Draws, expectations, log_prob, cdf and log_normalizer have first derivatives only with "
    "respect to the target's parameters. Take finite differences of the gradient, or pass the "
    "parameters or the gradient through jax.lax.stop_gradient."
)


class Variation(Struct):
    """Parameters, and which of their leaves a derivative is being taken along."""

    parameters: PyTree
    active: tuple[bool, ...] = static()

    @property
    def moving(self) -> list[Any]:
        return [x for x, on in zip(flatten(self.parameters)[0], self.active, strict=True) if on]

    @property
    def flags(self) -> PyTree:
        """The parameters, with each leaf replaced by whether it moves."""
        return flatten(self.parameters)[1].unflatten(self.active)

    def moved_to(self, moving: list[Any]) -> PyTree:
        (leaves, structure), new = flatten(self.parameters), iter(moving)
        pairs = zip(leaves, self.active, strict=True)
        return structure.unflatten([next(new) if on else leaf for leaf, on in pairs])

    def derivative(self, function: Callable[[PyTree], Any], tangents: list[Array]) -> Any:
        return jax.jvp(lambda new: function(self.moved_to(new)), (self.moving,), (tangents,))[1]

    def probe(self) -> list[Array]:
        """Tangents in general position. In reverse mode the true ones are never known."""
        return [
            vary(irregular(jnp.shape(x), jnp.result_type(x), i), varying_axes(x))
            for i, x in enumerate(self.moving)
        ]


class Refusal(NamedTuple):
    applies: Any  # a Python bool if that is known while tracing
    message: str


# From the variation, its tangents and a context, to the value's tangent and any doubts about it.
Rule = Callable[[Variation, list[Array], Any], tuple[PyTree, list[Refusal]]]


def irregular(shape: tuple[int, ...], dtype: Any, seed: int = 0) -> Array:
    """Fixed numbers of size about 1 that no formula is likely to cancel."""
    return jnp.asarray(np.random.default_rng(seed).standard_normal(shape), dtype)


def attach(rule: Rule, value: PyTree, parameters: PyTree, context: Any) -> PyTree:
    """Return `value`, with the derivative in `parameters` that `rule` computes.

    A refusal raises if its condition is concrete. Otherwise the derivative is NaN, as it is
    wherever the value is.
    """
    if not is_traced(parameters):
        return value
    return _attach(rule, detach(value), parameters, detach(context))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(rule: Rule, value: PyTree, parameters: PyTree, context: Any) -> PyTree:
    return value


@functools.partial(_attach.defjvp, symbolic_zeros=True)
def _attach_jvp(rule: Rule, primals: Any, all_tangents: Any) -> tuple[PyTree, PyTree]:
    value, parameters, context = primals
    leaves = jax.tree.leaves(all_tangents[1])
    active = tuple(_flows(tangent) for tangent in leaves)
    tangents = [tangent for tangent, on in zip(leaves, active, strict=True) if on]
    if not tangents:
        return value, all_tangents[0]
    tangent, refusals = rule(Variation(detach(parameters), active), tangents, detach(context))
    value = _attach(rule, *primals)
    flowing = jnp.asarray(sum(jnp.sum(t).astype(default_float()) for t in tangents))
    doubted = jnp.array(False)
    for applies, message in refusals:
        if not is_traced(applies) and applies:
            return value, refused_tangent(value, flowing, message)
        doubted |= applies
    one = refuse(jnp.ones((), default_float()), sensitivity(parameters), _NO_SECOND_DERIVATIVE)

    def finish(leaf: Array, change: Array) -> Array:
        # Through `flowing`, the NaN also reaches a parameter that autodiff takes to have no effect.
        spoiled = jnp.where(doubted | jnp.isnan(detach(leaf)), jnp.nan, 0).astype(leaf.dtype)
        return change * one.astype(leaf.dtype) + spoiled * flowing.astype(leaf.dtype)

    return value, jax.tree.map(finish, value, tangent)


def _flows(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and jax.typeof(tangent).dtype != jax.dtypes.float0
