"""Give a finished value a first derivative, which costs nothing until it is asked for."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._density.target import Target
from jaxreject._envelopes.base import Envelope
from jaxreject._jax.arrays import PyTree, default_float, detach, is_traced
from jaxreject._jax.no_derivative import refuse_derivative, refused_tangent, sensitivity
from jaxreject._jax.pytrees import Struct, flatten, static
from jaxreject._jax.tangent_rules import with_tangent_rule
from jaxreject._jax.x64.bridge import RawBits
from jaxreject._jax.xla.meshes import vary, varying_axes

_NO_SECOND_DERIVATIVE = (
    "Draws, expectations, log_prob, cdf and log_normalizer have first derivatives only with "
    "respect to the target's parameters. Take finite differences of the gradient, or pass the "
    "parameters or the gradient through jax.lax.stop_gradient."
)


class SamplerParts(NamedTuple):
    """A sampler, taken apart."""

    visible: Target  # where derivatives enter
    exact: Target  # what is computed with
    envelope: Envelope
    is_stale: Any
    is_local: bool = False  # concrete, not stale, and on the default device, which is a CPU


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
        is_leaf = lambda node: isinstance(node, RawBits)  # noqa: E731
        return jax.tree.structure(self.parameters, is_leaf).unflatten(self.active)  # type: ignore[attr-defined]

    def moved_to(self, moving: list[Any]) -> PyTree:
        (leaves, structure), new = flatten(self.parameters), iter(moving)
        pairs = zip(leaves, self.active, strict=True)
        return structure.unflatten([next(new) if on else leaf for leaf, on in pairs])

    def derivative(self, function: Callable[[PyTree], Any], tangents: list[Array]) -> Any:
        tangents = [t.astype(x.dtype) for t, x in zip(tangents, self.moving, strict=True)]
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


def attach(rule: Rule, value: PyTree, parameters: PyTree, exact: PyTree, context: Any) -> PyTree:
    """Return `value`, with the derivative in `parameters` that `rule` computes.

    The rule sees `exact`, which has the same leaves, some of them sealed. A refusal raises if its
    condition is concrete. Otherwise the derivative is NaN, as it is wherever the value is.
    """
    if not is_traced(parameters):
        return value
    rest = detach((exact, context))
    return with_tangent_rule(functools.partial(_tangents, rule), detach(value), (parameters, *rest))


def _tangents(rule: Rule, value: PyTree, operands: Any, all_tangents: list[Any]) -> list[Array]:
    parameters, exact, context = operands
    active = tuple(t is not None for t in all_tangents[: len(jax.tree.leaves(parameters))])
    tangents = [tangent for tangent in all_tangents if tangent is not None]
    tangent, refusals = rule(Variation(exact, active), tangents, context)
    flowing = jnp.asarray(sum(jnp.sum(t).astype(default_float()) for t in tangents))
    doubted = jnp.array(False)
    for applies, message in refusals:
        if not is_traced(applies) and applies:
            return jax.tree.leaves(refused_tangent(value, flowing, message))
        doubted |= applies
    one = refuse_derivative(
        jnp.ones((), default_float()), sensitivity(parameters), _NO_SECOND_DERIVATIVE
    )

    def finish(leaf: Array, change: Array) -> Array:
        # Through `flowing`, the NaN also reaches a parameter that autodiff takes to have no effect.
        spoiled = jnp.where(doubted | jnp.isnan(leaf), jnp.nan, 0).astype(leaf.dtype)
        return change * one.astype(leaf.dtype) + spoiled * flowing.astype(leaf.dtype)

    return jax.tree.leaves(jax.tree.map(finish, value, tangent))
