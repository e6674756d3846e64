"""What a gradient costs, next to the value alone."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import jaxreject as rj
from benchmarks.harness import Table, race

DRAWS = 100_000
SHAPE = 2.5


def gamma(x: Array, shape: Array) -> Array:
    return (shape - 1) * jnp.log(x) - x


def pathwise(sampler: rj.Sampler, key: Array) -> Array:
    return sampler.sample(key, DRAWS).samples.mean()


def by_score(sampler: rj.Sampler, key: Array) -> Array:
    return sampler.expectation(key, lambda x: x, DRAWS)


def compare(build: Callable[..., rj.Sampler], route: Callable[..., Array]) -> list[Any]:
    def mean(shape: Array, key: Array) -> Array:
        return route(build(gamma, (0, jnp.inf), args=(shape,)), key)

    key, value, both = jax.random.key(0), jax.jit(mean), jax.jit(jax.value_and_grad(mean))
    contenders = {"value": lambda: value(SHAPE, key), "both": lambda: both(SHAPE, key)}
    alone, together = race(contenders, repeats=21).values()
    gradient = float(together.output[1])
    if not abs(gradient - 1) < 0.03:  # five standard errors of the noisier route
        raise AssertionError(f"The gradient is {gradient}, but it should be 1.")
    times = [1e3 * alone.seconds, 1e3 * together.seconds, together.seconds / alone.seconds]
    return [*times, f"{gradient:.4f}", together.first_call]


def run() -> Iterator[Table]:
    cases = {
        "`from_density`, `sample`": (rj.from_density, pathwise),
        "`from_log_concave`, `sample`": (rj.from_log_concave, pathwise),
        "`from_density`, `expectation`": (rj.from_density, by_score),
    }
    yield Table(
        "The cost of a gradient",
        f"The mean of {DRAWS:,} draws from Gamma({SHAPE}) and its derivative in the shape, which "
        "is 1. Each call builds its envelope, under `jit`, in float32.",
        ["Route", "Value, ms", "With gradient, ms", "Ratio", "Gradient", "First call, s"],
        [[name, *compare(*case)] for name, case in cases.items()],
    )
