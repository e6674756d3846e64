"""The derivative of a result's draws with respect to the target's parameters."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxreject._autodiff.attach import Refusal, SamplerParts, Variation, attach
from jaxreject._autodiff.hazards import crosses_a_void
from jaxreject._autodiff.integrals import density_refusal
from jaxreject._autodiff.quadrature.grid import Grid, make_grid
from jaxreject._autodiff.quadrature.panels import has_quadrature
from jaxreject._density.target import Target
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
    """Let derivatives through scalar draws, and refuse the rest."""
    target, _, envelope, *_ = parts
    if is_eager():
        return result
    if not is_traced(target) or not has_quadrature(target, envelope):
        return without_derivative(result, (target, envelope.edges()))
    samples = differentiable(result.samples, parts)
    return dataclasses.replace(result, samples=samples, _sensitivity=sensitivity(target))


def differentiable(draws: Array, parts: SamplerParts) -> Array:
    """By implicit reparameterisation (Figurnov, Mohamed and Mnih, 2018).

    A draw keeps its quantile: dx = -dF(x) / f(x).
    """
    return attach(_implicit_rule, draws, (parts.visible,), (parts.exact,), (parts.envelope, draws))


def _implicit_rule(
    variation: Variation, tangents: list[Array], context: tuple[Any, Array]
) -> tuple[Array, list[Refusal]]:
    envelope, draws = context
    grid = make_grid(variation.parameters[0], envelope)
    refusals = [
        density_refusal(variation, grid),
        Refusal(
            not envelope.has_one_mode and crosses_a_void(variation, grid, n=len(draws)),
            _SEPARATE_MODES,
        ),
    ]
    velocities, sharding = _velocities, jax.typeof(draws).sharding
    if any(sharding.spec):  # JAX cannot infer explicit shardings for the table look-ups
        velocities = jax.sharding.auto_axes(velocities, out_sharding=sharding)
    return velocities(variation, tangents, grid, draws), refusals


@compiled
def _velocities(variation: Variation, tangents: list[Array], grid: Grid, draws: Array) -> Array:
    (target,) = variation.parameters
    draws = draws.astype(target.point.dtype)

    def signed_tails(parameters: tuple[Target]) -> Array:
        tail, is_lower = grid.tails(parameters[0]).beyond(draws)
        return jnp.where(is_lower, -tail, tail)

    return target.for_user(
        variation.derivative(signed_tails, tangents) / grid.density(target, draws)
    )
