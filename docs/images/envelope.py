"""Draws the README's picture: python docs/images/envelope.py"""

import pathlib

import jax
import jax.numpy as jnp
from jax import Array

import jaxreject as rj
from jaxreject import plot


def log_density(x: Array) -> Array:
    return -(x**2) / 2 + jnp.log(1.2 + jnp.sin(4 * x))


sampler = rj.from_density(log_density, max_cells=24)
ax = plot.envelope(sampler, jax.random.key(0), 900, limits=(-3.5, 3.5))
ax.figure.set_size_inches(8, 3.2)
ax.figure.savefig(pathlib.Path(__file__).with_suffix(".png"), dpi=100, metadata={"Software": None})
