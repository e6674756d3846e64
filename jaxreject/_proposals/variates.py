"""Standard random variates, made from random words.

Each draw is an array of shape `words.shape + shape`. All but the gamma are closed-form transforms
of uniforms, so they vectorise. A float has its finest steps near zero, so each transform takes its
tails from uniforms near zero, which lets the draws go far into the tails.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._jax.aliases import Numeric
from jaxreject._jax.arrays import default_float
from jaxreject._jax.random import RandomWords
from jaxreject._jax.xla.loops import while_loop

Shape = tuple[int, ...]

_GAMMA_ROUNDS = 32  # the most attempts at a variate; each succeeds with probability above 0.95
_HASHES_PER_GAMMA_ROUND = 4  # reserved for each coordinate


def sine(angle: Array) -> Array:
    """Return the sine on [-pi/2, pi/2] by its series, since XLA's does not vectorise on a CPU."""
    terms = 7 if angle.dtype == np.float32 else 12
    square, total = angle * angle, jnp.zeros_like(angle)
    for k in reversed(range(terms)):
        total = total * square + (-1) ** k / math.factorial(2 * k + 1)
    return angle * total


def centred_uniform(words: RandomWords, shape: Shape) -> Array:
    """Draw uniforms on (-1/2, 1/2), with the finest steps around zero."""
    dtype = default_float()
    if dtype == np.float32:
        return (words.bits(shape).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-32
    return words.uniform(shape) - 0.5


def exponential(words: RandomWords, shape: Shape) -> Array:
    """Draw positive unit exponentials, as finely resolved near zero as in the tail.

    This is -log(u), where u is a centred uniform h if h > 0, and 1 + h if not.
    """
    half = centred_uniform(words, shape)
    return -jnp.where(half > 0, jnp.log(jnp.abs(half)), jnp.log1p(half))


def _circle_coordinate(words: RandomWords, shape: Shape) -> Array:
    """Draw one coordinate of a uniform point on the unit circle."""
    return sine(math.pi * centred_uniform(words, shape))


def normal(words: RandomWords, shape: Shape) -> Array:
    """Draw standard normals, by Box and Muller (1958). In float32 they reach 6.7."""
    return jnp.sqrt(-2 * jnp.log(words.uniform(shape))) * _circle_coordinate(words, shape)


def student_t(words: RandomWords, shape: Shape, df: Numeric) -> Array:
    """Draw from Student's t, by Bailey (1994).

    A draw is one coordinate of a bivariate t, whose radius has a closed-form quantile.
    """
    power = -2 / df * jnp.log(words.uniform(shape))
    radius = jnp.exp(power / 2) * jnp.sqrt(-df * jnp.expm1(-power))
    return radius * _circle_coordinate(words, shape)


def cauchy(words: RandomWords, shape: Shape) -> Array:
    """Draw standard Cauchys as cotangents, so that both tails come from angles near zero."""
    angle = math.pi * centred_uniform(words, shape)
    return sine(math.pi / 2 - jnp.abs(angle)) / sine(angle)


def log_gamma(words: RandomWords, shape: Shape, a: Numeric) -> Array:
    """Draw the log of a Gamma(a) variate, by Marsaglia and Tsang (2000). NaN if `a` is invalid.

    With d = a - 1/3 and a normal z, the method proposes d (1 + z / sqrt(9 d))^3 and may reject it.
    For a < 1 it draws Gamma(a + 1), and multiplies that by a uniform to the power 1 / a.
    """
    boost = jnp.where(a < 1, jnp.log(words.uniform(shape)) / a, 0)
    d = jnp.where(a < 1, a + 1, a) - 1 / 3
    stride = _HASHES_PER_GAMMA_ROUND * math.prod(shape)
    first = words.reserve(_GAMMA_ROUNDS * stride)

    def retry(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        done, value = carry  # the rounds so far, and the log of each accepted cube or else NaN
        fresh = words.resumed(first + done * stride)
        z = normal(fresh, shape)
        step = z / jnp.sqrt(9 * d)
        log_cube = 3 * jnp.log1p(step)
        excess = log_cube - step * (3 + step * (3 + step))
        kept = jnp.log(fresh.uniform(shape)) < z * z / 2 + d * excess
        return done + 1, jnp.where(jnp.isnan(value) & kept, log_cube, value)

    def unfinished(carry: tuple[Array, Array]) -> Array:
        return (carry[0] < _GAMMA_ROUNDS) & jnp.any(jnp.isnan(carry[1]) & (a > 0))

    start = (jnp.uint32(0), jnp.full(words.shape + shape, jnp.nan))
    return jnp.log(d) + while_loop(unfinished, retry, start)[1] + boost
