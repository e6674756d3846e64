"""Adjust the mixture q to lower the supremum of p / q, which sets the acceptance rate.

This is a minimax problem, and its two sides take turns. A set of particles climbs log(p / q), to
find where the mixture is too low. The mixture then moves a little towards the highest particles, by
a step of weighted expectation-maximisation, which descends a soft maximum of that ratio. The steps
shrink and the maximum sharpens as the run goes on. The constants are tuned. A poor choice costs
acceptance rate, but the bound is searched for afterwards, for whatever mixture results.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreject._envelopes.bound_search.climb import ScalarFunction, finite_or_lowest, gradient_of
from jaxreject._envelopes.bound_search.space import SearchSpace
from jaxreject._envelopes.fit.mixture import Components
from jaxreject._envelopes.fit.modes import Modes
from jaxreject._envelopes.fit.student import Student
from jaxreject._jax.arrays import take, tree_where
from jaxreject._jax.random import HashKey, RandomWords
from jaxreject._jax.xla.fences import fenced, materialize
from jaxreject._jax.xla.loops import repeat
from jaxreject._jax.xla.marks import xla_kernel, xla_kernel_compiled_once
from jaxreject._proposals import variates

_STEPS = 400
_LEARNING_RATE = (0.15, 0.004)  # how far the mixture moves, at the first and the last step
_SHARPNESS = (1.0, 6.0)  # of the soft maximum, at the first and the last step
_LIFETIME = 32  # steps until a particle is redrawn, so that new peaks of the ratio are noticed
_DF_RANGE = (0.75, 64.0)  # of a component's degrees of freedom
_HEAVY_TAILED_DF = 1.5  # a component that ends with fewer gets still heavier tails, as a margin
_MOST_SKEW = 0.8
_LEAST_WEIGHT = 1e-3  # of any component
_LEAST_GUARD_WEIGHT = 0.02
_NEGLIGIBLE_LOG_SHARE = -20.0  # a mode this far below the heaviest in log mass gets no component


class _Particles(NamedTuple):
    """Points that climb the ratio, in the chart's coordinates."""

    u: Array  # (lanes, d)
    log_p: Array  # (lanes,): -inf marks a particle that is to be redrawn
    slope: Array  # (lanes, d): the gradient of log p
    step_size: Array  # (lanes,): in standard deviations of the nearest component


_TuningState = tuple[Components, _Particles]


def first_guess(source: HashKey, modes: Modes) -> Components:
    """Put a component on each mode. Spare components share modes, and are set a little apart."""
    slots, dimension = modes.loc.shape
    log_mass = finite_or_lowest(modes.height + jnp.linalg.slogdet(modes.factor)[1])
    order = jnp.argsort(-log_mass)
    live = jnp.maximum(jnp.sum(log_mass > log_mass.max() + _NEGLIGIBLE_LOG_SHARE), 1)
    rank = jnp.arange(slots) % live
    loc, factor, log_mass = take((modes.loc, modes.factor, log_mass), order[rank])
    sharers = jnp.sum(rank[:, None] == rank[None], axis=1).astype(loc.dtype)
    noise = variates.normal(RandomWords(source, jnp.arange(slots), 0), (dimension,))
    jitter = jnp.where(sharers[:, None] > 1, 0.3 * (noise / dimension**0.5), 0)
    weights = jnp.maximum(jax.nn.softmax(log_mass - jnp.log(sharers)), _LEAST_WEIGHT)
    df = jnp.full(slots, min(6.0 + dimension, _DF_RANGE[1]), loc.dtype)
    loc += jnp.einsum("kij,kj->ki", factor, jitter)
    students = jax.vmap(Student.of)(df, loc, jnp.zeros_like(loc), factor)
    return Components(jnp.append(weights, _LEAST_GUARD_WEIGHT), students)


def tune(
    source: HashKey, function: ScalarFunction, mixture: Components, lanes: int
) -> tuple[Components, Array]:
    """Return the mixture tuned to the log-density `function`, and the particles, highest first."""
    slope = gradient_of(function, SearchSpace.around(mixture.main.loc, mixture.main.factor))

    @xla_kernel
    @fenced
    def evaluate(u: Array) -> tuple[Array, Array]:
        return finite_or_lowest(jax.vmap(function)(u)), jax.vmap(slope)(u)

    def take_turns(step: Array, state: _TuningState) -> _TuningState:
        redrawn, u = _propose_moves(source, step, *state)
        return _apply_moves(step, *state, redrawn, u, *evaluate(u))

    u = jnp.tile(mixture.main.loc, (lanes, 1))
    undrawn = _Particles(u, jnp.full(lanes, -jnp.inf, u.dtype), 0 * u, jnp.ones(lanes, u.dtype))
    mixture, particles = repeat(_STEPS, take_turns, (mixture, undrawn))
    # Tuning leaves a tail only just heavy enough. Unless the guard helps, that fails far out.
    df = mixture.students.df
    students = mixture.students._replace(df=jnp.where(df < _HEAVY_TAILED_DF, 0.85 * df, df))
    order = jnp.argsort(-_ratios(mixture, particles))
    return mixture._replace(students=students), particles.u[order]


@xla_kernel_compiled_once
def _propose_moves(
    source: HashKey, step: Array, mixture: Components, old: _Particles
) -> tuple[Array, Array]:
    """Return which particles are redrawn from the mixture, and each particle's next point."""
    lane = jnp.arange(len(old.u))
    lifetime = jnp.where(lane % 4 == 0, 4 * _LIFETIME, _LIFETIME)
    redrawn = ((step + lane // 4 + 8 * (lane % 4)) % lifetime == 0) | (old.log_p == -jnp.inf)
    fresh = mixture.draw(RandomWords(source, lane, step))
    uphill = jax.vmap(_step_uphill, (None, 0))(mixture, old)
    return redrawn, materialize(tree_where(redrawn, fresh, uphill))


@xla_kernel_compiled_once
def _apply_moves(
    step: Array,
    mixture: Components,
    old: _Particles,
    redrawn: Array,
    u: Array,
    log_p: Array,
    slopes: Array,
) -> _TuningState:
    """Move the particles that gain or are redrawn, and then update the mixture.

    A particle's step grows after a gain, and shrinks otherwise.
    """
    new = _Particles(u, log_p, slopes, jnp.where(redrawn, 0.5, jnp.minimum(1.5 * old.step_size, 8)))
    before, after = _ratios(mixture, old), _ratios(mixture, new)
    moved = redrawn | (after > before)
    stayed = old._replace(step_size=jnp.maximum(0.4 * old.step_size, 0.01))
    particles = tree_where(moved, new, stayed)
    progress = step.astype(u.dtype) / _STEPS
    ratios = jnp.where(moved, after, before)
    return _update_mixture(mixture, particles.u, ratios, progress), particles


def _ratios(mixture: Components, particles: _Particles) -> Array:
    return finite_or_lowest(particles.log_p - jax.vmap(mixture.log_density)(particles.u))


def _step_uphill(mixture: Components, particle: _Particles) -> Array:
    """Return the point one step up the ratio, in the metric of the nearest component."""
    factor = take(mixture.students.factor, jnp.argmax(mixture.log_terms(particle.u)[:-1]))
    gradient = (particle.slope - jax.grad(mixture.log_density)(particle.u)) @ factor
    step = gradient * particle.step_size / jnp.linalg.norm(gradient)
    return particle.u + factor @ jnp.nan_to_num(step)


def _update_mixture(mixture: Components, u: Array, ratios: Array, progress: Array) -> Components:
    """Move the mixture towards the points `u`, each weighted by the softmax of its ratio.

    `progress` runs from 0 to 1 over the tuning. If any new parameter is not finite, only the
    weights change.
    """
    schedules = _LEARNING_RATE, _SHARPNESS
    rate, sharpness = (first * (last / first) ** progress for first, last in schedules)
    shares = jax.nn.softmax(sharpness * ratios)[:, None]
    shares = jnp.nan_to_num(shares * jax.nn.softmax(jax.vmap(mixture.log_terms)(u), axis=1))
    weights = mixture.weights + rate * (shares.sum(axis=0) - mixture.weights)
    weights = jnp.maximum(weights, _LEAST_WEIGHT).at[-1].max(_LEAST_GUARD_WEIGHT)
    # Dividing by the new weight keeps each component's step below 1.
    rates = rate * shares[:, :-1] / (weights[None, :-1] + rate * shares.sum(axis=0)[None, :-1])
    moved = jax.vmap(_update_student, (0, None, 1))(mixture.students, u, rates)
    is_finite = jnp.all(jnp.stack([jnp.isfinite(field).all() for field in moved]))
    return Components(weights / weights.sum(), tree_where(is_finite, moved, mixture.students))


def _update_student(student: Student, u: Array, rates: Array) -> Student:
    """Take a natural-gradient step up the likelihood of the points `u`, weighted by `rates`."""
    df, loc, skew, factor, inverse, scale, _ = student
    dimension, u = len(loc), tree_where(rates > 0, u, loc[None])
    slope = jax.grad(lambda student: rates @ jax.vmap(student.log_density)(u))(student)
    z = jax.vmap(student.standardise)(u)
    weighted = (rates * (df + dimension) / (df + jnp.sum(z**2, axis=1)))[:, None] * z
    spread = (1 - rates.sum()) * jnp.eye(dimension, dtype=z.dtype) + weighted.T @ z
    # Rough Fisher informations. A skew matters more where it bends a narrow ridge.
    of_log_df = (dimension / (df + dimension)) ** 2 / 2
    of_skew = 0.5 + 0.2 * jnp.sum((inverse * scale[None]) ** 2, axis=0)
    return Student.of(
        jnp.clip(df * jnp.exp(jnp.clip(df * slope.df / of_log_df, -0.05, 0.05)), *_DF_RANGE),
        loc + factor @ (slope.loc @ factor),
        jnp.clip(skew + slope.skew / of_skew, -_MOST_SKEW, _MOST_SKEW),
        factor @ jnp.linalg.cholesky(spread),
    )
