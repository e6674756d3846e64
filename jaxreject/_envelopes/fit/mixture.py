"""The fitted proposal, and the envelope made from it.

Each component is a Student-t law with a full covariance and a skew along each axis. A light
component of independent Cauchy coordinates guards the tails.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreject._density.target import Target
from jaxreject._envelopes.bound_search.space import ravel, unravel
from jaxreject._envelopes.fit.chart import Chart
from jaxreject._envelopes.fit.student import Student
from jaxreject._envelopes.proposal import ScaledProposal
from jaxreject._jax.arrays import PyTree, take
from jaxreject._jax.pytrees import static
from jaxreject._jax.random import RandomWords
from jaxreject._jax.xla.fences import materialize
from jaxreject._proposals import variates
from jaxreject._proposals.base import Proposal
from jaxreject._proposals.coordinatewise import Cauchy
from jaxreject._proposals.joint import _log_weights, _pick

_REMOTE = 12.0  # scales beyond the bulk of every component


class Components(NamedTuple):
    """Student-t laws, and last a guard of independent Cauchy coordinates.

    The guard covers tails that are heavy along single axes, as no elliptical law can.
    """

    weights: Array  # the guard's too
    students: Student  # stacked

    @property
    def main(self) -> Student:
        return take(self.students, jnp.argmax(self.weights[:-1]))

    @property
    def guard(self) -> Cauchy:
        return Cauchy(self.main.loc, self.main.scale)

    def log_terms(self, u: Array) -> Array:
        """Each weight times its component's density."""
        terms = jax.vmap(Student.log_density, (0, None))(self.students, u)
        return jnp.append(terms, jnp.sum(self.guard._log_densities(u))) + _log_weights(self.weights)

    def log_density(self, u: Array) -> Array:
        return jax.nn.logsumexp(self.log_terms(u))

    def draw(self, words: RandomWords) -> Array:
        count, dimension = self.students.loc.shape
        chosen = _pick(self.weights, words.bits())
        half_df = take(self.students.df, jnp.minimum(chosen, count - 1)) / 2
        radius = jnp.exp((jnp.log(half_df) - variates.log_gamma(words, (), half_df)) / 2)
        z = variates.normal(words, (dimension,)) * radius[..., None]
        chosen, z, guarded = materialize((chosen, z, self.guard._draw(words)))

        def place(chosen: Array, z: Array, guarded: Array) -> Array:
            placed = jax.vmap(Student.place, (0, None))(self.students, z)
            return jnp.where(chosen == count, guarded, take(placed, jnp.minimum(chosen, count - 1)))

        return (jax.vmap(place) if words.shape else place)(chosen, z, guarded)


class FittedMixture(Proposal, init=True):
    """`Components`, carried into the domain by a chart and given the point's structure."""

    components: Components
    chart: Chart
    point_leaves: tuple[jax.ShapeDtypeStruct, ...] = static()
    point_structure: Any = static()

    def _point(self) -> PyTree:
        return self.point_structure.unflatten(self.point_leaves)

    def _draw(self, words: RandomWords) -> PyTree:
        def place(u: Array) -> PyTree:
            return unravel(self.chart.to_domain(u), self._point())

        return (jax.vmap(place) if words.shape else place)(self.components.draw(words))

    def _log_densities(self, point: PyTree) -> Array:
        x = ravel(point)
        return self.components.log_density(self.chart.from_domain(x)) + self.chart.log_stretch(x)

    def is_remote(self, point: PyTree) -> Array:
        u = self.chart.from_domain(ravel(point))
        z = jax.vmap(Student.standardise, (0, None))(self.components.students, u)
        return jnp.min(jnp.sum(z**2, axis=1)) > (math.sqrt(z.shape[1]) + _REMOTE) ** 2


class FittedEnvelope(ScaledProposal):
    proposal: FittedMixture
    log_normalizer: Array  # an estimate

    @property
    def acceptance_rate(self) -> Array:
        return jnp.minimum(jnp.exp(self.log_normalizer - self.log_mass), 1)

    def log_ratio(self, target: Target, point: Any) -> Array:
        """Heavy tails reach places where a sound formula overflows. Those have no mass."""
        ratio = super().log_ratio(target, point)
        return jnp.where(jnp.isnan(ratio) & self.proposal.is_remote(point), -jnp.inf, ratio)
