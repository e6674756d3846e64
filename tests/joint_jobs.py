"""Targets in many dimensions with known answers, shared by the tests and the benchmarks."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import cauchy, norm

EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
SCHOOLS_DOMAIN = (np.array([-np.inf, 0, *[-np.inf] * 8]), np.inf)


def gammas(x):
    return jnp.sum(1.5 * jnp.log(x) - x)


def double_wells(x):
    return -jnp.sum((x**2 - 1) ** 2) - jnp.sum(jnp.diff(x) ** 2)


def funnel(z):
    return norm.logpdf(z[0], 0, 3) + jnp.sum(norm.logpdf(z[1:], 0, jnp.exp(z[0] / 2)))


def eight_schools(z):
    mean, spread, offsets = z[0], z[1], z[2:]
    prior = norm.logpdf(mean, 0, 5) + cauchy.logpdf(spread, 0, 5) + jnp.sum(norm.logpdf(offsets))
    return prior + jnp.sum(norm.logpdf(EFFECTS, mean + spread * offsets, ERRORS))


def ordered_normals(x):
    return jnp.where(jnp.all(jnp.diff(x) > 0), -x @ x / 2, -jnp.inf)


def hidden_states(states, log_moves, log_evidence):
    steps = jnp.arange(len(states))
    return jnp.sum(log_moves[states[:-1], states[1:]]) + jnp.sum(log_evidence[steps, states])


def hidden_model(steps=100, states=5):
    rng = np.random.default_rng(0)
    return np.log(rng.dirichlet(np.ones(states), states)), rng.normal(size=(steps, states))


def quadratic(x, precision):
    return -x @ precision @ x / 2


def equicorrelated(size):
    return (np.eye(size) + 1) / 2


def box(size, low=-np.inf, high=np.inf):
    return np.full(size, low), np.full(size, high)
