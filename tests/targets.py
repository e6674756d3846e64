"""Targets with known answers, shared by the tests and the benchmarks. All are unnormalised."""

import math

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

CLUTTER_DATA = np.concatenate([np.linspace(-5, -3, 10), np.linspace(2, 4, 10)])


def normal(x):
    return -0.5 * x**2


def triangle(x):
    return jnp.log(4 * jnp.minimum(x, 1 - x))


def gamma(x, shape=2.5):
    return (shape - 1) * jnp.log(x) - x


def weibull(x):
    return jnp.log(5.0) + 4 * jnp.log(x) - x**5


def disc(x):
    return jnp.where(jnp.sum(x**2) < 1, 0.0, -jnp.inf)


def die(k):
    return jnp.log(k.astype(float))


def sinusoid(x):
    return jnp.sum(jnp.log(1 + jnp.sin(4 * math.pi * x - math.pi / 2)))


def clutter(theta):
    theta = jnp.atleast_1d(theta)
    data = jnp.tile(jnp.asarray(CLUTTER_DATA)[:, None], (1, len(theta)))
    signal = norm.logpdf(data, theta[None]).sum(axis=1)
    noise = norm.logpdf(data, 0.0, 100.0).sum(axis=1)
    return -jnp.sum(theta**2) / 8 + jnp.sum(jnp.logaddexp(signal, noise) - math.log(2))


def peak(x):
    return -x - 20 * jnp.log1p(x)


def banana(z):
    x, y = z
    return -100 * (y - x**2) ** 2 - (x - 1) ** 2


def funnel(z):
    v, x = z
    return norm.logpdf(v, 0.0, 3.0) + norm.logpdf(x, 0.0, jnp.exp(v / 2))


def chain(x):
    return -0.5 * x[0] ** 2 - jnp.sum((x[1:] - x[:-1] / 2) ** 2) / 1.5


def two_modes(x, distance=20.0):
    return jnp.log(jnp.exp(-(x**2) / 2) + jnp.exp(-((x - distance) ** 2) / 2))


def needle(x):
    return jnp.logaddexp(norm.logpdf(x), norm.logpdf(x, 123.4, 0.001))


def corner(z):
    x, y = z
    return jnp.log((x**2 + y - 11) ** 2 + (x + y**2 - 7) ** 2)


def awkward_concave(v):
    return 50 * v - 45 * jnp.log(jnp.exp(v) + 0.5) - 2 * jnp.sqrt(jnp.exp(v) + 0.5)


def whole_space(dimension):
    return np.full(dimension, -np.inf), np.full(dimension, np.inf)


def marsaglia_tsang(z, shape):
    """The z for which `gamma_from(z, shape)` is Gamma(shape). It is at most exp(-z^2 / 2)."""
    d = shape - 1 / 3
    step = z / jnp.sqrt(9 * d)
    inside = d * (3 * jnp.log1p(step) - step * (3 + step * (3 + step)))
    return jnp.where(step > -1, inside, -jnp.inf)


def gamma_from(z, shape):
    d = shape - 1 / 3
    return d * (1 + z / jnp.sqrt(9 * d)) ** 3
