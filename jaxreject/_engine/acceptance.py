"""The accept test, and the rounding error that it allows for.

A proposal is accepted with probability target / envelope. Where the envelope touches the target,
rounding can put that ratio slightly above 1. Such a ratio counts as 1, and only a larger one is
reported as a violated bound.

An envelope calls `log_ratio`, and passes the result to `outcome.worst_fault` and to `accept`.
`accept` alone reports no violation.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._jax.random import RandomWords

NEGLIGIBLE = -64 * float(np.log(2))  # a log share of the mass that no accept test can resolve


def rounding_allowance(*terms: Array) -> Array:
    """How far two ways of computing one sum of these log terms may differ by rounding alone.

    The constant part covers cancellation hidden inside the terms.
    """
    epsilon = float(np.finfo(terms[0].dtype).eps)
    magnitude = sum(jnp.where(jnp.isfinite(term), jnp.abs(term), 0) for term in terms)
    return epsilon**0.5 / 2 + 8 * epsilon * magnitude


def log_ratio(log_density: Array, *log_height_terms: Array) -> Array:
    """Return log(target / envelope), given terms that sum to the log of the envelope.

    It is at most 0 if the bound holds, positive if it is violated, and NaN if it is undefined.
    """
    log_height = sum(log_height_terms[1:], log_height_terms[0])
    ratio = log_density - log_height
    is_within_bound = ratio <= rounding_allowance(log_density, *log_height_terms)
    ratio = jnp.where(is_within_bound, jnp.minimum(ratio, 0), ratio)
    ratio = jnp.where((log_density == -jnp.inf) & ~jnp.isnan(log_height), -jnp.inf, ratio)
    return jnp.where(log_density == jnp.inf, jnp.nan, ratio)


def accept(words: RandomWords, log_probability: Array) -> Array:
    """Return True with the given probability, which is resolved to 2^-32 in float32."""
    return words.uniform((), log_probability.dtype) <= jnp.exp(log_probability)
