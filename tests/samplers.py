"""One sampler of each kind, built once."""

import functools

import jax
import jax.numpy as jnp

import jaxreject as rj
from tests import targets

BUILDERS = {
    "proposal": lambda: rj.from_proposal(targets.normal, rj.proposals.StudentT(5.0), 1.1),
    "cells": lambda: rj.from_density(targets.gamma, (0, jnp.inf), max_cells=32),
    "tangents": lambda: rj.from_log_concave(targets.normal),
    "fit": lambda: rj.from_fit(jax.random.key(1), targets.chain, jnp.ones(3)),
}


@functools.cache
def sampler_of(kind):
    return BUILDERS[kind]()
