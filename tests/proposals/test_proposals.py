"""The built-in proposals, against SciPy's distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxreject import proposals as q
from tests.checks import DRAWS, assert_counts, assert_follows, assert_mean

FAMILIES = {
    "uniform": (lambda: q.Uniform(-1, 3), stats.uniform(-1, 4)),
    "normal": (lambda: q.Normal(1, 2), stats.norm(1, 2)),
    "student": (lambda: q.StudentT(2.5, 1, 2), stats.t(2.5, 1, 2)),
    "student, large df": (lambda: q.StudentT(3e4, 0, 1), stats.t(3e4)),
    "cauchy": (lambda: q.Cauchy(1, 2), stats.cauchy(1, 2)),
    "laplace": (lambda: q.Laplace(1, 2), stats.laplace(1, 2)),
    "exponential": (lambda: q.Exponential(4), stats.expon(scale=0.25)),
    "beta": (lambda: q.Beta(0.3, 2.5), stats.beta(0.3, 2.5)),
}


@jax.jit
def draw(proposal, key):
    draws = proposal.sample(key, (DRAWS,))
    return draws, proposal.log_prob(draws[:1000])


@pytest.mark.parametrize("name", FAMILIES)
def test_draws_and_log_prob_match_scipy(name, key, dtype):
    make, reference = FAMILIES[name]
    draws, log_prob = draw(make(), key)
    assert draws.dtype == dtype
    assert_follows(draws, reference.cdf)
    tolerance = 2e-5 if dtype == "float32" else 1e-10
    expected = reference.logpdf(np.asarray(draws[:1000], float))
    np.testing.assert_allclose(log_prob, expected, atol=tolerance, rtol=tolerance)


def test_array_parameters_are_independent_coordinates(key):
    proposal = q.Beta([1.0, 2.0, 5.0], 2.0)
    draws, log_prob = draw(proposal, key)
    reference = stats.beta([1, 2, 5], 2)
    np.testing.assert_allclose(log_prob, reference.logpdf(draws[:1000]).sum(1), atol=1e-4)
    centred = reference.cdf(draws) - 0.5
    assert_mean(centred * np.roll(centred, 1, axis=1), 0.0)
    assert jax.eval_shape(lambda: proposal.sample(key, (4, 5))).shape == (4, 5, 3)


def test_multivariate_normal(key):
    mean, cov = np.array([1.0, -2.0]), np.array([[2.0, 1.2], [1.2, 1.0]])
    draws, log_prob = draw(q.MultivariateNormal(mean, cov), key)
    assert_follows(draws @ np.array([1.0, -1.0]), stats.norm(3, np.sqrt(0.6)).cdf)
    expected = stats.multivariate_normal(mean, cov).logpdf(draws[:1000])
    np.testing.assert_allclose(log_prob, expected, atol=1e-4)


def test_categorical_keeps_rare_and_impossible_values(key):
    proposal = q.Categorical([2.0, 0.0, 5.0, 3.0, 1e-20])
    assert_counts(np.bincount(draw(proposal, key)[0], minlength=5), [2, 0, 5, 3, 1e-20])
    probabilities = np.exp(jax.jit(proposal.log_prob)(jnp.arange(-1, 6)))
    np.testing.assert_allclose(probabilities, [0, 0.2, 0, 0.5, 0.3, 2.0**-31, 0], rtol=1e-5)


def test_mixture(key):
    draws, log_prob = draw(q.Mixture([1, 3], [q.Normal(-3, 1), q.Laplace(2, 1)]), key)
    assert_follows(draws, lambda x: stats.norm.cdf(x, -3) / 4 + 0.75 * stats.laplace.cdf(x, 2))
    expected = stats.norm.pdf(draws[:1000], -3) / 4 + 0.75 * stats.laplace.pdf(draws[:1000], 2)
    np.testing.assert_allclose(np.exp(log_prob), expected, rtol=1e-4)


def test_uniform_never_draws_an_end(key):
    draws = draw(q.Uniform(1.0, 1.000001), key)[0]
    assert draws.min() > 1 and draws.max() < np.float32(1.000001)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: q.Normal(0, -1), "positive, finite scale"),
        (lambda: q.Normal(jnp.nan, jnp.ones(2)), "finite loc"),
        (lambda: q.Normal(np.zeros(2), np.ones(3)), "broadcast"),
        (lambda: q.Normal("0", 1), "real number"),
        (lambda: q.Uniform(1, 0), "low < high"),
        (lambda: q.Uniform(0, np.inf), "finite ends"),
        (lambda: q.StudentT(0, 0, 1), "df"),
        (lambda: q.Exponential(0), "rate"),
        (lambda: q.Beta(1, -1), "a and b"),
        (lambda: q.MultivariateNormal([0, 0], [[1, 2], [2, 1]]), "positive definite"),
        (lambda: q.MultivariateNormal([0, 0], [[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: q.MultivariateNormal([0, 0], [1, 1]), r"\(d, d\)"),
        (lambda: q.Categorical([0, 0]), "not all zero"),
        (lambda: q.Categorical([2, -1]), "non-negative"),
        (lambda: q.Mixture([1], [q.Normal(), q.Normal()]), "one weight for each"),
        (lambda: q.Mixture([1, 1], [q.Normal(), q.Normal([0, 0])]), "one shape"),
        (lambda: q.Custom(1, 2), "two functions"),
    ],
)
def test_invalid_parameters_say_what_is_needed(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
