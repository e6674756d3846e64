"""However a model is written, the same structure is found and the same law is drawn."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxreject as rj
from jaxreject._density.domain import point_in
from jaxreject._density.precision import make_targets
from jaxreject._envelopes.structure import find_structure
from jaxreject._envelopes.sum_of_terms.ordering import CoupledCoordinates
from tests import checks
from tests.joint_jobs import box

SIZE = 10
PARENTS = (np.arange(1, SIZE) - 1) // 2
STEPS = np.diff(np.eye(SIZE), axis=0)
BRANCHES = np.eye(SIZE)[1:] - np.eye(SIZE)[PARENTS] / 2


def ordered(x, is_ordered):
    return jnp.where(is_ordered, -x @ x / 2, -jnp.inf)


SPINS = [
    lambda s: 0.7 * jnp.sum((2 * s[1:] - 1) * (2 * s[:-1] - 1)),
    lambda s: 0.7 * ((2 * s[1:] - 1) @ (2 * s[:-1] - 1)),
    lambda s: 1.4 * jnp.sum(s[1:] == s[:-1]),
    lambda s: -1.4 * jnp.count_nonzero(jnp.diff(s)),
    lambda s: -jnp.abs(jnp.diff(s)).sum().astype(float) * 7 / 5,
    lambda s: 1.4 * (SIZE - 1) * jnp.mean(s[1:] == s[:-1]),
    lambda s: 1.4 * sum(s[i] == s[i - 1] for i in range(1, SIZE)),
]
FUNNELS = [
    lambda x: -(x[0] ** 2) / 18 - jnp.sum(x[1:] ** 2) * jnp.exp(-x[0]) / 2 - 4.5 * x[0],
    lambda x: -(x[0] ** 2) / 18 - x[1:] @ x[1:] / (2 * jnp.exp(x[0])) - 4.5 * x[0],
    lambda x: -(x[0] ** 2) / 18 - 4.5 * (jnp.exp(-x[0]) * jnp.mean(x[1:] ** 2) + x[0]),
    lambda x: norm.logpdf(x[0], 0, 3) + norm.logpdf(x[1:], 0, jnp.exp(x[0] / 2)).sum(),
]
TREES = [
    lambda x: -(x[0] ** 2) / 2 - jnp.sum((x[1:] - x[PARENTS] / 2) ** 4),
    lambda x: -(x[0] ** 2) / 2 - jnp.sum((x[1:] - jnp.take(x, PARENTS) / 2) ** 4),
    lambda x: -(x[0] ** 2) / 2 - jnp.sum((x[1:] - x[(jnp.arange(1, SIZE) - 1) // 2] / 2) ** 4),
    lambda x: -(x[0] ** 2) / 2 - jnp.sum((BRANCHES @ x) ** 4),
    lambda x: -(x[0] ** 2) / 2 - jnp.sum(jnp.einsum("j,ij", x, BRANCHES) ** 4),
]
ORDERINGS = [
    lambda x: ordered(x, jnp.all(-STEPS @ x <= 0)),
    lambda x: ordered(x, jnp.all(x @ STEPS.T >= 0)),
    lambda x: ordered(x, ~jnp.any(2 * jnp.diff(jnp.eye(SIZE), axis=0) @ x < 0)),
    lambda x: ordered(x, jnp.all(jnp.diff(x) >= 0)),
]
MODELS = {
    "a chain of spins": (SPINS, "a chain", box(SIZE, 0, 1), True),
    "a funnel": (FUNNELS, "shares coordinate 0", box(SIZE), False),
    "a tree": (TREES, "a tree", box(SIZE), False),
    "an ordering": (ORDERINGS, "a chain", box(SIZE), False),
}


def graph_of(log_density, domain=None, discrete=False):
    domain = domain or box(SIZE)
    target = make_targets(log_density, point_in(domain, discrete=discrete), (), domain)[1]
    return find_structure(target).graph


@pytest.mark.parametrize("name", MODELS)
def test_each_spelling_has_the_same_structure(name):
    spellings, words, domain, discrete = MODELS[name]
    found = [getattr(graph_of(f, domain, discrete), "description", "") for f in spellings]
    assert [words in description for description in found] == [True] * len(spellings)


def test_what_only_looks_like_a_sum_is_left_whole():
    dense = np.random.default_rng(0).normal(size=(SIZE, SIZE))
    for log_density in (
        lambda x: -jnp.sum(x**2) * jnp.sum(abs(x)),
        lambda x: -x[0] / jnp.sum(x**2),
        lambda x: -jnp.sum((dense @ x) ** 4),
        lambda x: -1.0 * jnp.sum(x**2).astype(int),
        lambda x: -1.0 * (jnp.sum(x > 0) // 2),
        lambda x: x[0] * jnp.where(jnp.all(x[1:] > 0), -x[1:].sum(), -jnp.inf),
    ):
        assert isinstance(graph_of(log_density), CoupledCoordinates)


def draws_of(name, key):
    spellings, _, domain, discrete = MODELS[name]
    result = rj.sample(key, spellings[0], 50_000, domain=domain, discrete=discrete)
    return np.asarray(result.samples, float)


@pytest.mark.slow
def test_spins_agree_as_they_should(key):
    spins = draws_of("a chain of spins", key)
    checks.assert_mean((spins[:, 1:] == spins[:, :-1]).ravel(), jax.nn.sigmoid(1.4))


@pytest.mark.slow
def test_the_funnel(key):
    x = draws_of("a funnel", key)
    checks.assert_follows(x[:, 0], stats.norm(0, 3).cdf)
    checks.assert_follows(x[:, 5] * np.exp(-x[:, 0] / 2), stats.norm.cdf)


@pytest.mark.slow
def test_the_least_of_ordered_normals(key):
    checks.assert_follows(
        draws_of("an ordering", key)[:, 0], lambda x: 1 - stats.norm.sf(x) ** SIZE
    )
