"""Give a finished value a first derivative, which costs nothing until it is asked for.

The value is computed with no derivative. When JAX differentiates it, a rule supplies the tangent,
together with any reasons to distrust that tangent. A reason that is known to apply raises an error.
One that is known only when the compiled program runs makes the derivative NaN. A second derivative
is always refused, because the rules hold the draws and the quadrature nodes fixed.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._density.target import Target
from jaxreject._envelopes.base import Envelope
from jaxreject._jax.aliases import DType, Numeric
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
    """The targets and the envelope of a sampler, as the code below `_api` takes them."""

    visible: Target  # in the user's dtypes: derivatives enter through its leaves
    exact: Target  # the same target in full precision, which is what is evaluated
    envelope: Envelope
    is_stale: Numeric  # (): whether the parameters have been changed since the envelope was built
    is_local: bool = False  # concrete, not stale, and on the default device, which is a CPU


class Variation(Struct):
    """A pytree of parameters, and which of its leaves are being differentiated.

    Those leaves are said to *move*. Tangents are lists with one entry for each moving leaf.
    """

    parameters: PyTree
    active: tuple[bool, ...] = static()  # for each leaf, whether it moves

    @property
    def moving(self) -> list[Array]:
        """The leaves that move."""
        return [x for x, on in zip(flatten(self.parameters)[0], self.active, strict=True) if on]

    @property
    def flags(self) -> PyTree:
        """The parameters, with each leaf replaced by whether it moves."""
        is_leaf = lambda node: isinstance(node, RawBits)  # noqa: E731
        return jax.tree.structure(self.parameters, is_leaf).unflatten(self.active)  # type: ignore[attr-defined]

    def moved_to(self, moving: list[Array]) -> PyTree:
        """Return the parameters, with these values in place of the moving leaves."""
        (leaves, structure), new = flatten(self.parameters), iter(moving)
        pairs = zip(leaves, self.active, strict=True)
        return structure.unflatten([next(new) if on else leaf for leaf, on in pairs])

    def derivative(self, function: Callable[[PyTree], PyTree], tangents: list[Array]) -> PyTree:
        """Return the derivative of `function(parameters)` along `tangents`."""
        tangents = [t.astype(x.dtype) for t, x in zip(tangents, self.moving, strict=True)]
        return jax.jvp(lambda new: function(self.moved_to(new)), (self.moving,), (tangents,))[1]

    def generic_tangents(self) -> list[Array]:
        """Return fixed, arbitrary tangents, to test whether something depends on the parameters.

        The true tangents cannot serve, since in reverse mode they are never known.
        """
        return [
            vary(generic_values(jnp.shape(x), jnp.result_type(x), i), varying_axes(x))
            for i, x in enumerate(self.moving)
        ]


class Refusal(Struct):
    """A reason to refuse a derivative, and whether it applies. Make one with `when`.

    A condition that is decided while tracing is static, so it is still known outside `jit`.
    """

    message: str = static()
    is_certain: bool = static()
    found: Array | None  # (): the condition, if it is decided only while running

    @staticmethod
    def when(condition: bool | Array, message: str) -> "Refusal":
        if isinstance(condition, bool):
            return Refusal(message, condition, None)
        return Refusal(message, False, condition)


# `rule(variation, tangents, *context)` returns the value's tangent and the reasons to refuse it.
TangentRule = Callable[..., tuple[PyTree, list[Refusal]]]


def generic_values(shape: tuple[int, ...], dtype: DType, seed: int = 0) -> Array:
    """Return fixed numbers of size about 1 that no formula is likely to cancel."""
    return jnp.asarray(np.random.default_rng(seed).standard_normal(shape), dtype)


def attach(
    rule: TangentRule, value: PyTree, parameters: PyTree, exact: PyTree, *context: PyTree
) -> PyTree:
    """Return `value`, with the derivative in `parameters` that `rule` computes.

    The rule sees `exact` in place of `parameters`: the same leaves, some of them held as raw bits.
    A refusal raises if its condition is concrete. Otherwise it makes the derivative NaN, as does a
    NaN in the value.
    """
    if not is_traced(parameters):
        return value
    rest = detach((exact, context))
    return with_tangent_rule(functools.partial(_tangents, rule), detach(value), (parameters, *rest))


def _tangents(
    rule: TangentRule, value: PyTree, operands: PyTree, all_tangents: list[Array | None]
) -> list[Array]:
    """Run the rule and apply its refusals. The tangent of a leaf that does not move is None."""
    parameters, exact, context = operands
    active = tuple(t is not None for t in all_tangents[: len(jax.tree.leaves(parameters))])
    tangents = [tangent for tangent in all_tangents if tangent is not None]
    tangent, refusals = rule(Variation(exact, active), tangents, *context)
    any_tangent = jnp.asarray(sum(jnp.sum(t).astype(default_float()) for t in tangents))
    is_refused = jnp.array(False)
    for refusal in refusals:
        applies = refusal.is_certain if refusal.found is None else refusal.found
        if not is_traced(applies) and applies:
            return jax.tree.leaves(refused_tangent(value, any_tangent, refusal.message))
        is_refused |= applies
    # Every tangent is multiplied by this, so that differentiating it again raises.
    one = refuse_derivative(
        jnp.ones((), default_float()), sensitivity(parameters), _NO_SECOND_DERIVATIVE
    )

    def finish(leaf: Array, change: Array) -> Array:
        # Through `any_tangent`, NaN also reaches a parameter that autodiff takes to have no effect.
        nan_or_zero = jnp.where(is_refused | jnp.isnan(leaf), jnp.nan, 0).astype(leaf.dtype)
        return change * one.astype(leaf.dtype) + nan_or_zero * any_tangent.astype(leaf.dtype)

    return jax.tree.leaves(jax.tree.map(finish, value, tangent))
