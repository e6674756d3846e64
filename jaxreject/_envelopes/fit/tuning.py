"""Lower the supremum of p / q, which is what sets the acceptance rate.

It is a game. Particles climb log p - log q. At each step the mixture moves a little towards the
highest of them, by weighted expectation-maximisation, which descends a soft maximum of the ratio.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreject._envelopes.bound_search.climb import Function, finite_or_lowest, slope_of
from jaxreject._envelopes.bound_search.space import Space
from jaxreject._envelopes.fit.mixture import Components
from jaxreject._envelopes.fit.modes import Modes
from jaxreject._envelopes.fit.student import Student
from jaxreject._jax.arrays import take, tree_where
from jaxreject._jax.eager.hosting import xla_kernel, xla_kernel_compiled_once
from jaxreject._jax.random import HashKey, RandomWords
from jaxreject._jax.xla.fences import fenced, materialize
from jaxreject._jax.xla.loops import while_loop
from jaxreject._proposals import variates

_STEPS = 400
_PACE = (0.15, 0.004)  # the share of the way that the mixture moves, at the first and last step
_SHARPNESS = (1.0, 6.0)  # of the soft maximum, likewise
_LIFETIME = 32  # then a particle is drawn afresh, so that new peaks of the ratio are noticed
_DF = (0.75, 64.0)
_GUARDED_DF = 1.5
_MOST_LEAN = 0.8
_LEAST_WEIGHT = 1e-3
_GUARD_WEIGHT = 0.02
_NEGLIGIBLE_MODE = -20.0


class _Particles(NamedTuple):
    u: Array
    log_p: Array
    slope: Array
    stride: Array


def first_guess(source: HashKey, modes: Modes) -> Components:
    """A component on each mode. Spare components share modes, set a little apart."""
    slots, dimension = modes.loc.shape
    log_mass = finite_or_lowest(modes.height + jnp.linalg.slogdet(modes.factor)[1])
    order = jnp.argsort(-log_mass)
    live = jnp.maximum(jnp.sum(log_mass > log_mass.max() + _NEGLIGIBLE_MODE), 1)
    rank = jnp.arange(slots) % live
    loc, factor, log_mass = take((modes.loc, modes.factor, log_mass), order[rank])
    sharers = jnp.sum(rank[:, None] == rank[None], axis=1).astype(loc.dtype)
    nudge = (
        variates.normal(RandomWords(source, jnp.arange(slots), 0), (dimension,)) / dimension**0.5
    )
    nudge = jnp.where(sharers[:, None] > 1, 0.3 * nudge, 0)
    weights = jnp.maximum(jax.nn.softmax(log_mass - jnp.log(sharers)), _LEAST_WEIGHT)
    df = jnp.full(slots, min(6.0 + dimension, _DF[1]), loc.dtype)
    loc += jnp.einsum("kij,kj->ki", factor, nudge)
    students = jax.vmap(Student.of)(df, loc, jnp.zeros_like(loc), factor)
    return Components(jnp.append(weights, _GUARD_WEIGHT), students)


def tune(
    source: HashKey, function: Function, mixture: Components, lanes: int
) -> tuple[Components, Array]:
    """The tuned mixture, and the particles, highest first."""
    slope = slope_of(function, Space.around(mixture.main.loc, mixture.main.factor))

    @xla_kernel
    @fenced
    def evaluate(u: Array) -> tuple[Array, Array]:
        return finite_or_lowest(jax.vmap(function)(u)), jax.vmap(slope)(u)

    def play(carry: tuple[Array, Components, _Particles]) -> tuple[Array, Components, _Particles]:
        reborn, u = _stride(source, *carry)
        return _answer(*carry, reborn, u, *evaluate(u))

    u = jnp.tile(mixture.main.loc, (lanes, 1))
    unborn = _Particles(u, jnp.full(lanes, -jnp.inf, u.dtype), 0 * u, jnp.ones(lanes, u.dtype))
    start = (jnp.int32(0), mixture, unborn)
    _, mixture, particles = while_loop(lambda carry: carry[0] < _STEPS, play, start)
    # Tuning leaves a tail only just heavy enough. Unless the guard helps, that fails far out.
    df = mixture.students.df
    students = mixture.students._replace(df=jnp.where(df < _GUARDED_DF, 0.85 * df, df))
    return mixture._replace(students=students), particles.u[
        jnp.argsort(-_ratios(mixture, particles))
    ]


@xla_kernel_compiled_once
def _stride(
    source: HashKey, step: Array, mixture: Components, old: _Particles
) -> tuple[Array, Array]:
    """Which particles are drawn afresh, and where each one would go."""
    lane = jnp.arange(len(old.u))
    lifetime = jnp.where(lane % 4 == 0, 4 * _LIFETIME, _LIFETIME)
    reborn = ((step + lane // 4 + 8 * (lane % 4)) % lifetime == 0) | (old.log_p == -jnp.inf)
    fresh = mixture.draw(RandomWords(source, lane, step))
    return reborn, materialize(
        tree_where(reborn, fresh, jax.vmap(_uphill, (None, 0))(mixture, old))
    )


@xla_kernel_compiled_once
def _answer(
    step: Array,
    mixture: Components,
    old: _Particles,
    reborn: Array,
    u: Array,
    log_p: Array,
    slopes: Array,
) -> tuple[Array, Components, _Particles]:
    """Keep the strides that gained, and move the mixture."""
    new = _Particles(u, log_p, slopes, jnp.where(reborn, 0.5, jnp.minimum(1.5 * old.stride, 8)))
    before, after = _ratios(mixture, old), _ratios(mixture, new)
    moved = reborn | (after > before)
    particles = tree_where(moved, new, old._replace(stride=jnp.maximum(0.4 * old.stride, 0.01)))
    progress = step.astype(u.dtype) / _STEPS
    ratios = jnp.where(moved, after, before)
    return step + 1, _respond(mixture, particles.u, ratios, progress), particles


def _ratios(mixture: Components, particles: _Particles) -> Array:
    return finite_or_lowest(particles.log_p - jax.vmap(mixture.log_density)(particles.u))


def _uphill(mixture: Components, particle: _Particles) -> Array:
    """One stride up the ratio, in the metric of the nearest component."""
    factor = take(mixture.students.factor, jnp.argmax(mixture.log_terms(particle.u)[:-1]))
    pull = (particle.slope - jax.grad(mixture.log_density)(particle.u)) @ factor
    return particle.u + factor @ jnp.nan_to_num(pull * particle.stride / jnp.linalg.norm(pull))


def _respond(mixture: Components, u: Array, ratios: Array, progress: Array) -> Components:
    pace, sharpness = (first * (last / first) ** progress for first, last in (_PACE, _SHARPNESS))
    shares = jax.nn.softmax(sharpness * ratios)[:, None]
    shares = jnp.nan_to_num(shares * jax.nn.softmax(jax.vmap(mixture.log_terms)(u), axis=1))
    weights = mixture.weights + pace * (shares.sum(axis=0) - mixture.weights)
    weights = jnp.maximum(weights, _LEAST_WEIGHT).at[-1].max(_GUARD_WEIGHT)
    # Dividing by the new weight keeps each component's step below 1.
    pulls = pace * shares[:, :-1] / (weights[None, :-1] + pace * shares.sum(axis=0)[None, :-1])
    moved = jax.vmap(_move, (0, None, 1))(mixture.students, u, pulls)
    sound = jnp.all(jnp.stack([jnp.isfinite(field).all() for field in moved]))
    return Components(weights / weights.sum(), tree_where(sound, moved, mixture.students))


def _move(student: Student, u: Array, pulls: Array) -> Student:
    """A natural-gradient step up the weighted likelihood of the points `u`."""
    df, loc, lean, factor, inverse, scale, _ = student
    dimension, u = len(loc), tree_where(pulls > 0, u, loc[None])
    slope = jax.grad(lambda student: pulls @ jax.vmap(student.log_density)(u))(student)
    z = jax.vmap(student.standardise)(u)
    weighted = (pulls * (df + dimension) / (df + jnp.sum(z**2, axis=1)))[:, None] * z
    spread = (1 - pulls.sum()) * jnp.eye(dimension, dtype=z.dtype) + weighted.T @ z
    # Rough Fisher informations. A lean matters more where it bends a narrow ridge.
    of_log_df = (dimension / (df + dimension)) ** 2 / 2
    of_lean = 0.5 + 0.2 * jnp.sum((inverse * scale[None]) ** 2, axis=0)
    return Student.of(
        jnp.clip(df * jnp.exp(jnp.clip(df * slope.df / of_log_df, -0.05, 0.05)), *_DF),
        loc + factor @ (slope.loc @ factor),
        jnp.clip(lean + slope.lean / of_lean, -_MOST_LEAN, _MOST_LEAN),
        factor @ jnp.linalg.cholesky(spread),
    )
