"""The derivative of draws with respect to the target's parameters.

A scalar continuous draw x is differentiated by implicit reparameterisation (Figurnov, Mohamed and
Mnih, 2018). Its quantile F(x) is uniform whatever the parameters, so that is held fixed, which
gives dx = -dF(x) / f(x). This holds however the draw was made. The distribution function F comes
from quadrature, so for any other kind of draw the derivative is refused.
"""

import dataclasses

import jax
from jax import Array

from jaxreject._autodiff.attach import Refusal, SamplerParts, Variation, attach
from jaxreject._autodiff.hazards import density_refusal, mass_crosses_a_valley
from jaxreject._autodiff.quadrature.grid import Grid, make_grid
from jaxreject._autodiff.quadrature.panels import has_quadrature
from jaxreject._envelopes.base import Envelope
from jaxreject._jax.arrays import PyTree, is_inexact, is_traced
from jaxreject._jax.no_derivative import refuse_derivative, sensitivity
from jaxreject._jax.xla.compiling import compiled, is_eager
from jaxreject._result import NO_PATHWISE_DERIVATIVE, Result

_SEPARATE_MODES = (
    "A parameter moves mass between modes through a valley that these draws hardly visit, so "
    "their derivatives cannot show it. Use sampler.expectation(key, fn, n), or pass that "
    "parameter, as an argument of its own, through jax.lax.stop_gradient."
)


def without_derivative(result: Result, parameters: PyTree) -> Result:
    """Make differentiating `result` with respect to `parameters` an error."""
    if not is_traced(parameters):
        return result
    sensitive = sensitivity(parameters)
    samples = vars(result)["samples"]
    if all(map(is_inexact, jax.tree.leaves(samples))):  # `Result` refuses for integers when read
        samples = refuse_derivative(samples, sensitive, NO_PATHWISE_DERIVATIVE)
    return dataclasses.replace(result, samples=samples, _sensitivity=sensitive)


def with_derivative(result: Result, parts: SamplerParts) -> Result:
    """Make a result's draws differentiable if there is a quadrature, and else refuse."""
    target, _, envelope, *_ = parts
    if is_eager():
        return result
    if not is_traced(target) or not has_quadrature(target, envelope):
        return without_derivative(result, (target, envelope.support_parameters()))
    samples = differentiable(result.samples, parts)
    return dataclasses.replace(result, samples=samples, _sensitivity=sensitivity(target))


def differentiable(draws: Array, parts: SamplerParts) -> Array:
    """Return scalar `draws` from this sampler, with their implicit derivative attached."""
    return attach(_implicit_rule, draws, (parts.visible,), (parts.exact,), parts.envelope, draws)


def _implicit_rule(
    variation: Variation, tangents: list[Array], envelope: Envelope, draws: Array
) -> tuple[Array, list[Refusal]]:
    grid = make_grid(variation.parameters[0], envelope)
    crosses = not envelope.has_one_mode and mass_crosses_a_valley(variation, grid, n=len(draws))
    refusals = [density_refusal(variation, grid), Refusal.when(crosses, _SEPARATE_MODES)]
    tangent_of, sharding = _draw_tangents, jax.typeof(draws).sharding
    if any(sharding.spec):  # JAX cannot infer explicit shardings for the table look-ups
        tangent_of = jax.sharding.auto_axes(tangent_of, out_sharding=sharding)
    return tangent_of(variation, tangents, grid, draws), refusals


@compiled
def _draw_tangents(variation: Variation, tangents: list[Array], grid: Grid, draws: Array) -> Array:
    """Return -dF(x) / f(x) at each draw."""
    (target,) = variation.parameters
    draws = draws.astype(target.point.dtype)
    change = variation.derivative(lambda p: grid.tails(p[0]).minus_cdf(draws), tangents)
    return target.to_user_dtypes(change / grid.density(target, draws))
