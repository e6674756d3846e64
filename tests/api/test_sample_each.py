"""`sample_each` with a proposal and its bound."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxreject as rj
from jaxreject import proposals as q
from tests import targets
from tests.checks import DRAWS, SIGMAS, assert_follows

LOG_ROOT_TAU = 0.5 * math.log(2 * math.pi)


def scaled_normal(x, row):
    return row["log_rate"] - 0.5 * (x - row["mean"]) ** 2 - LOG_ROOT_TAU


def near(row):
    return q.Normal(row["mean"], 1.0)


def draw(key, mean, log_rate, **options):
    args = ({"mean": jnp.asarray(mean), "log_rate": jnp.asarray(log_rate)},)
    return rj.sample_each(
        key, scaled_normal, args, **{"proposal": near, "log_bound": 0.0} | options
    )


def test_a_different_gamma_for_each_row(key, dtype):
    shapes = np.random.default_rng(0).uniform(1, 30, DRAWS)
    result = rj.sample_each(
        key, targets.marsaglia_tsang, (shapes,), proposal=q.Normal(), log_bound=LOG_ROOT_TAU
    )
    draws = targets.gamma_from(result.samples, shapes)
    assert_follows(stats.gamma.cdf(draws, shapes), stats.uniform.cdf)
    assert result.status.shape == result.ok.shape == (DRAWS,)


def test_easy_and_hard_rows_together(key):
    rates = np.where(np.arange(100_000) % 10 == 0, 0.01, 0.9)
    means = np.linspace(-5, 5, len(rates))

    def wide(row):
        return q.Laplace(row["mean"], 1.0)

    result = draw(key, means, np.log(rates), proposal=wide, log_bound=lambda row: 0.3)
    assert_follows(result.samples - means, stats.norm.cdf)
    assert_follows((result.samples - means)[::10], stats.norm.cdf)
    rates = rates * math.exp(-0.3)
    spread = np.sqrt(np.sum((1 - rates) / rates**2))
    assert abs(result.num_proposed - np.sum(1 / rates)) < SIGMAS * spread
    assert result.num_accepted == len(rates) and result.num_evaluations == result.num_proposed


def test_a_row_depends_only_on_the_key_its_index_and_its_parameters(key):
    log_rates = np.full(1000, -3.0)
    whole = draw(key, np.zeros(1000), log_rates).samples
    assert np.array_equal(draw(key, np.zeros(7), log_rates[:7]).samples, whole[:7])
    log_rates[1::2] = -6
    assert np.array_equal(draw(key, np.zeros(1000), log_rates).samples[::2], whole[::2])
    lanes = jax.jit(jax.vmap(lambda rate: draw(key, np.zeros(7), jnp.full(7, rate)).samples))
    assert np.array_equal(lanes(jnp.array([-1.0, -3.0]))[1], whole[:7])


def test_bad_rows_fail_alone(key):
    log_rates = np.full(1000, -1.0)
    good = draw(key, np.zeros(1000), log_rates)
    log_rates[[3, 40, 500]] = [-np.inf, np.nan, 1.0]
    result = draw(key, np.zeros(1000), log_rates, throw=False)
    expected = [rj.Status.BUDGET_EXHAUSTED, rj.Status.NAN_DENSITY, rj.Status.BOUND_VIOLATED]
    assert result.status[~result.ok].tolist() == expected
    assert np.flatnonzero(np.isnan(result.samples)).tolist() == [3, 40, 500]
    assert np.array_equal(result.samples[result.ok], good.samples[result.ok])
    assert result.num_proposed < good.num_proposed + 2**18
    with pytest.raises(rj.SamplingError, match=r"BUDGET_EXHAUSTED.*3 of 1,000 rows.*index 3"):
        result.check()


def test_foreign_proposals_vector_points_bounds_per_row_and_a_domain(key):
    proposal = q.Custom(lambda key, shape: jax.random.uniform(key, (*shape, 2)), lambda x: 0.0)
    powers = np.linspace(0, 3, 50_000)
    result = rj.sample_each(
        key,
        lambda x, power: power * jnp.log(2 * x[0]),
        (powers,),
        proposal=proposal,
        log_bound=powers * math.log(2),
        domain=([0, 0.5], 1),
    )
    assert_follows(result.samples[:, 0] ** (powers + 1), stats.uniform.cdf)
    assert_follows(result.samples[:, 1], stats.uniform(0.5, 0.5).cdf)


def test_no_rows_and_a_budget_of_one(key):
    assert draw(key, np.zeros(0), np.zeros(0)).samples.shape == (0,)
    result = draw(key, np.zeros(1000), np.full(1000, -1.0), max_proposals=1, throw=False)
    assert result.num_proposed == 1000 and result.num_accepted == result.ok.sum() < 1000


def test_new_values_do_not_recompile(key, compilations):
    draw(key, np.zeros(7), np.zeros(7))
    compilations.clear()
    draw(key, np.ones(7), -np.ones(7))
    assert not compilations


def test_bad_input(key):
    with pytest.raises(ValueError, match=r"same number of rows.*\(3,\), \(2,\)"):
        draw(key, np.zeros(2), np.zeros(3))
    with pytest.raises(ValueError, match="leading axis"):
        draw(key, np.zeros(2), 0.0)
    with pytest.raises(ValueError, match="each of the 7 rows"):
        draw(key, np.zeros(7), np.zeros(7), log_bound=np.zeros(3))
    with pytest.raises(TypeError, match="stop_gradient"):
        jax.grad(lambda mean: draw(key, mean, np.zeros(7)).samples.sum())(np.zeros(7))
