"""The fitted proposal, and the envelope made from it.

The proposal is a mixture of skewed Student-t laws and one *guard*: a component of small weight with
independent Cauchy coordinates. The guard covers tails that are heavy along single axes, as no
elliptical law can.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreject._density.target import Target
from jaxreject._envelopes.bound_search.space import ravel, unravel
from jaxreject._envelopes.fit.chart import Chart
from jaxreject._envelopes.fit.student import Student
from jaxreject._envelopes.proposal import ScaledProposal
from jaxreject._jax.aliases import TreeDef
from jaxreject._jax.arrays import PyTree, take
from jaxreject._jax.pytrees import static
from jaxreject._jax.random import RandomWords
from jaxreject._jax.xla.fences import materialize
from jaxreject._proposals import variates
from jaxreject._proposals.base import Proposal
from jaxreject._proposals.coordinatewise import Cauchy
from jaxreject._proposals.joint import pick_index, rounded_log_weights

_REMOTE_SCALES = 12.0  # how far beyond the bulk of every component a point counts as remote


class Components(NamedTuple):
    """The mixture, in the chart's coordinates."""

    weights: Array  # (slots + 1,): the last is the guard's
    students: Student  # each field has a leading axis of slots

    @property
    def main(self) -> Student:
        """The Student-t component with the largest weight."""
        return take(self.students, jnp.argmax(self.weights[:-1]))

    @property
    def guard(self) -> Cauchy:
        return Cauchy(self.main.loc, self.main.scale)

    def log_terms(self, u: Array) -> Array:
        """Return the log of each weight times its component's density at `u`."""
        terms = jax.vmap(Student.log_density, (0, None))(self.students, u)
        return jnp.append(terms, jnp.sum(self.guard._log_densities(u))) + rounded_log_weights(
            self.weights
        )

    def log_density(self, u: Array) -> Array:
        return jax.nn.logsumexp(self.log_terms(u))

    def draw(self, words: RandomWords) -> Array:
        """Draw one point for each of `words.shape`."""
        count, dimension = self.students.loc.shape
        chosen = pick_index(self.weights, words.bits())
        half_df = take(self.students.df, jnp.minimum(chosen, count - 1)) / 2
        radius = jnp.exp((jnp.log(half_df) - variates.log_gamma(words, (), half_df)) / 2)
        z = variates.normal(words, (dimension,)) * radius[..., None]
        chosen, z, guarded = materialize((chosen, z, self.guard._draw(words)))

        def place(chosen: Array, z: Array, guarded: Array) -> Array:
            placed = jax.vmap(Student.from_standard, (0, None))(self.students, z)
            return jnp.where(chosen == count, guarded, take(placed, jnp.minimum(chosen, count - 1)))

        return (jax.vmap(place) if words.shape else place)(chosen, z, guarded)


class FittedMixture(Proposal, init=True):
    """The mixture as a proposal: mapped into the domain, and given the structure of a point."""

    components: Components
    chart: Chart
    point_leaves: tuple[jax.ShapeDtypeStruct, ...] = static()
    point_structure: TreeDef = static()

    def _point(self) -> PyTree:
        return self.point_structure.unflatten(self.point_leaves)

    def _draw(self, words: RandomWords) -> PyTree:
        def place(u: Array) -> PyTree:
            return unravel(self.chart.to_domain(u), self._point())

        return (jax.vmap(place) if words.shape else place)(self.components.draw(words))

    def _log_densities(self, point: PyTree) -> Array:
        x = ravel(point)
        return self.components.log_density(self.chart.from_domain(x)) + self.chart.log_jacobian(x)

    def is_remote(self, point: PyTree) -> Array:
        """Return whether the point is far out in the tails of every Student-t component."""
        u = self.chart.from_domain(ravel(point))
        z = jax.vmap(Student.standardise, (0, None))(self.components.students, u)
        return jnp.min(jnp.sum(z**2, axis=1)) > (math.sqrt(z.shape[1]) + _REMOTE_SCALES) ** 2


class FittedEnvelope(ScaledProposal):
    """The fitted proposal times its estimated bound."""

    proposal: FittedMixture
    log_normalizer: Array  # (): an estimate of the log of the target's mass

    @property
    def acceptance_rate(self) -> Array:
        return jnp.minimum(jnp.exp(self.log_normalizer - self.log_mass), 1)

    def log_ratio(self, target: Target, point: PyTree) -> Array:
        """Return the log acceptance probability, taking NaN at a remote point as no mass.

        The proposal's heavy tails reach places where a sound formula overflows.
        """
        ratio = super().log_ratio(target, point)
        return jnp.where(jnp.isnan(ratio) & self.proposal.is_remote(point), -jnp.inf, ratio)
