"""What is compiled for the accelerators. Each job is a function of a key, n and its inputs."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

import jaxreject as rj
from tests import joint_jobs, targets
from tests.accelerators.compilers import compile_for

POSITIVE = (0, np.inf)


class Job(NamedTuple):
    run: Callable
    inputs: Callable = lambda n: ()

    def compile_for(self, chip, n, sharding=None):
        return compile_for(
            chip,
            lambda key, *inputs: self.run(key, n, *inputs),
            lambda: (jax.random.key(0), *self.inputs(n)),
            sharding,
        )


def drawing(build):
    """From a sampler that is passed in."""
    return Job(lambda key, n, sampler: sampler.sample(key, n), lambda n: (build(),))


def proving(log_density, domain, **options):
    """The domain is traced, so that only the sampler's shapes are found and nothing is built."""
    return drawing(
        lambda: rj.from_density(log_density, jax.lax.optimization_barrier(domain), **options)
    )


def wavy(x):
    return -(x**2) / 2 + jnp.log(1.2 + jnp.sin(4 * x))


def poisson(k, mean):
    return k * jnp.log(mean) - gammaln(k + 1.0)


def _log_concave_lanes(key, n, shapes):
    def lane(key, shape):
        return rj.from_log_concave(targets.gamma, POSITIVE, args=(shape,)).sample(key, 1)

    return jax.vmap(lane)(jax.random.split(key, n), shapes)


def _each_with_proposal(key, n, shapes):
    proposal = rj.proposals.Normal()
    return rj.sample_each(key, targets.marsaglia_tsang, (shapes,), proposal=proposal, log_bound=1)


def _gradient(key, n, shape):
    def mean(shape):
        return rj.sample(key, targets.gamma, n, domain=POSITIVE, args=(shape,)).samples.mean()

    return jax.grad(mean)(shape)


def _one(n):
    return (jnp.ones(()),)


def _many(n):
    return (jnp.ones(n),)


JOBS = {
    "jax.random.normal": Job(lambda key, n: jax.random.normal(key, (n,))),
    "jax.random.gamma": Job(lambda key, n, shapes: jax.random.gamma(key, shapes), _many),
    "scalar": proving(wavy, (-np.inf, np.inf)),
    "discrete": proving(poisson, POSITIVE, args=(100.0,), discrete=True),
    "two double wells": proving(joint_jobs.double_wells, joint_jobs.box(2)),
    "traced args": Job(
        lambda key, n, shape: rj.sample(key, targets.gamma, n, domain=POSITIVE, args=(shape,)), _one
    ),
    "from_proposal": drawing(lambda: rj.from_proposal(targets.normal, rj.proposals.Cauchy(), 1.34)),
    "from_log_concave under vmap": Job(_log_concave_lanes, _many),
    "sample_each": Job(
        lambda key, n, shapes: rj.sample_each(key, targets.gamma, (shapes,), domain=POSITIVE), _many
    ),
    "sample_each with a proposal": Job(_each_with_proposal, _many),
    "chain of 100": proving(joint_jobs.double_wells, joint_jobs.box(100)),
    "chain, built and drawn": Job(
        lambda key, n, scale: rj.sample(
            key, lambda x: scale * joint_jobs.double_wells(x), n, domain=joint_jobs.box(10)
        ),
        _one,
    ),
    "truncated normal": Job(
        lambda key, n, precision: rj.sample(
            key, joint_jobs.quadratic, n, domain=joint_jobs.box(10, 0), args=(precision,)
        ),
        lambda n: (jnp.eye(10),),
    ),
    "fit": Job(lambda key, n: rj.from_fit(key, targets.chain, jnp.ones(3)).sample(key, n)),
    "simulator": drawing(lambda: rj.from_simulator(jax.random.normal, lambda x: abs(x) < 1)),
    "gradient": Job(_gradient, _one),
}
