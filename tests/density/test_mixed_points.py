"""Points with both integer and real coordinates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm, poisson
from scipy import special, stats

import jaxreject as rj
from jaxreject._density.domain import point_in
from tests import checks

COUNT_AND_REAL = {"domain": ([0, -np.inf], np.inf), "discrete": [True, False]}


def count_and_real(x, rate=3.0):
    return poisson.logpmf(x[0], rate) + norm.logpdf(x[1:], x[0] + 0.3, 0.3).sum()


def assert_count_and_real(draws):
    draws = np.asarray(draws, float)
    assert np.array_equal(draws[:, 0], np.round(draws[:, 0])) and not np.signbit(draws[:, 0]).any()
    checks.assert_moments(draws[:, 0], 3, 3**0.5)
    checks.assert_mean(draws[:, 0] == 0, np.exp(-3))
    checks.assert_follows(draws[:, 1] - draws[:, 0], stats.norm(0.3, 0.3).cdf)


@pytest.mark.slow
def test_in_cells(key):
    result = rj.sample(key, count_and_real, 100_000, **COUNT_AND_REAL)
    assert_count_and_real(result.samples)
    checks.assert_normalizer(result, 0.0)


@pytest.mark.slow
def test_in_a_sum_of_terms(key):
    domain = (np.array([0] + [-np.inf] * 8), np.inf)
    result = rj.sample(key, count_and_real, 50_000, domain=domain, discrete=np.arange(9) == 0)
    assert_count_and_real(result.samples)


@pytest.mark.slow
@pytest.mark.thorough
def test_in_rows(key):
    result = rj.sample_each(key, count_and_real, (np.full(4096, 3.0),), **COUNT_AND_REAL)
    assert_count_and_real(result.samples)


@pytest.mark.slow
@pytest.mark.thorough
def test_a_change_point(key):
    counts = np.random.default_rng(0).poisson(np.repeat([3.0, 1.5], [12, 18]))

    def log_density(x):
        rates = jnp.where(np.arange(30) < x[0], x[1], x[2])
        return jnp.sum(counts * jnp.log(rates) - rates) - x[1] - x[2]

    domain, discrete = ([1, 0, 0], [29, np.inf, np.inf]), [True, False, False]
    places = rj.sample(key, log_density, 100_000, domain=domain, discrete=discrete).samples[:, 0]
    days, before = np.arange(1, 30), np.cumsum(counts)[:-1]
    sides = (before, days), (counts.sum() - before, 30 - days)
    logs = sum(special.gammaln(total + 1) - (total + 1) * np.log(n + 1) for total, n in sides)
    assert (places.min(), places.max()) == (1, 29)
    checks.assert_mean(places, days @ special.softmax(logs))


@pytest.mark.slow
@pytest.mark.parametrize("least", [0, 2e7])
def test_integers_that_a_float_cannot_hold_are_refused(least):
    with pytest.raises(rj.SamplingError, match=r"beyond the integers' reach.*float64"):
        rj.from_density(
            lambda x: -abs(x[0] - 3e7) / 1e6 - x[1] ** 2,
            ([least, -np.inf], np.inf),
            discrete=[True, False],
        )


def test_flags_that_agree_are_one_flag():
    box = (np.zeros(2), 1)
    assert point_in(box, discrete=[False, False]) == jax.ShapeDtypeStruct((2,), np.float32)
    assert point_in(box, discrete=np.ones(2, bool)) == jax.ShapeDtypeStruct((2,), np.int32)


def test_bad_flags():
    with pytest.raises(TypeError, match="True or False"):
        rj.from_density(jnp.sum, (np.zeros(2), 1), discrete="no")
    with pytest.raises(ValueError, match="one flag for each coordinate"):
        rj.from_density(jnp.sum, (np.zeros(3), 1), discrete=[True, False])
    with pytest.raises(ValueError, match="holds no integer"):
        rj.from_density(jnp.sum, (0.2, 0.7), discrete=[True, False])
