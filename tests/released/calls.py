"""Calls whose keyed draws must stay those of release 63900d2.

`python -m tests.released.calls`, run with that release installed, wrote the files beside this one.
Never write them again with a later release.
"""

import pathlib
import pickle

import jax
import jax.numpy as jnp
import numpy as np

import jaxreject as rj
from jaxreject import proposals as q

FOLDER = pathlib.Path(__file__).parent
ROWS = np.linspace(0.5, 3.0, 300)


def normal(x, mean=0.0):
    return -jnp.sum((x - mean) ** 2) / 2


def given(proposal, log_bound, log_density=normal, n=300, domain=None, **options):
    sampler = rj.from_proposal(log_density, proposal, log_bound, domain=domain)
    return sampler.sample(jax.random.key(1), n, **options)


def each(proposal, log_bound, log_density=normal, **options):
    key = jax.random.key(2)
    return rj.sample_each(
        key, log_density, (ROWS,), proposal=proposal, log_bound=log_bound, **options
    )


def wide_normal():
    return q.Custom(
        lambda key, shape: 1.5 * jax.random.normal(key, shape) + 0.25,
        lambda x: jax.scipy.stats.norm.logpdf(x, 0.25, 1.5),
    )


def in_float64():
    with jax.enable_x64(True):
        return given(q.StudentT(5.0), 1.1)


CALLS = {
    "segments": lambda: given(q.Normal(0.0, 1.5), 1.4, n=5000, block_size=64),
    "float64": in_float64,
    "vector": lambda: given(q.Laplace(np.zeros(2), 1.0), 2.5, domain=(-1, 4)),
    "integers": lambda: given(q.Categorical([1, 2, 3, 4]), 2.5),
    "mixture": lambda: given(q.Mixture([1, 3], [q.Cauchy(), wide_normal()]), 1.5),
    "custom": lambda: given(wide_normal(), 1.5),
    "each, shared": lambda: each(q.Cauchy(), 4.0),
    "each, unit scale": lambda: each(lambda mean: q.Laplace(mean, 1.0), lambda mean: 1.2),
    "each, per row": lambda: each(lambda mean: q.Normal(mean / 1.1, 1.7), ROWS + 1.5),
    "each, rate": lambda: each(
        lambda rate: q.Exponential(0.3), 1.3, lambda x, rate: -rate * x, domain=(0, 5)
    ),
    "each, custom": lambda: each(wide_normal(), 5.0),
}

STORED = {
    "good": lambda: given(q.Normal(0.0, 1.5), 1.4, n=5000, block_size=64),
    "violated": lambda: given(q.Normal(0.0, 1.5), 0.0, n=5000, block_size=64, throw=False),
    "rows": lambda: each(q.Cauchy(), 4.0, max_proposals=2, throw=False),
    "refused": lambda: rj.sample(jax.random.key(0), lambda x: 0 * x, 3, throw=False),
}

if __name__ == "__main__":
    results = {name: call() for name, call in CALLS.items()}
    np.savez_compressed(
        FOLDER / "draws.npz",
        **{name: result.samples for name, result in results.items()},
        **{f"{name}: proposed": result.num_proposed for name, result in results.items()},
    )
    stored = {name: call() for name, call in STORED.items()}
    (FOLDER / "results.pickle").write_bytes(pickle.dumps(stored))
