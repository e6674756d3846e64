"""An estimated bound that is exceeded is raised, and the run begins again."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxreject as rj
from jaxreject._api.restarts import MOST_RESTARTS
from tests import targets
from tests.checks import DRAWS, assert_follows, assert_normalizer

WIDE = rj.proposals.Normal(0.0, 1.5)
TRUE_BOUND = math.log(1.5 * math.sqrt(2 * math.pi))


def estimated(log_bound, log_density=targets.normal):
    bound = rj.Bound(jnp.asarray(log_bound, float), rj.Guarantee.ESTIMATED)
    return rj.from_proposal(log_density, WIDE, bound)


def test_draws_follow_the_target_after_a_restart(key, dtype):
    result = estimated(TRUE_BOUND - 1).sample(key, DRAWS)
    assert result.num_restarts == 1
    assert result.guarantee is rj.Guarantee.ESTIMATED
    assert TRUE_BOUND <= result.log_bound <= TRUE_BOUND + 0.11
    assert result.num_accepted == DRAWS
    assert "num_restarts=1" in repr(result)
    assert_follows(result.samples, stats.norm.cdf)
    assert_normalizer(result, math.log(2 * math.pi) / 2)


def test_a_bound_that_holds_is_left_alone(key):
    result = estimated(TRUE_BOUND).sample(key, DRAWS)
    assert result.num_restarts == 0
    assert result.log_bound == np.float32(TRUE_BOUND)


def test_the_first_draws_after_a_restart_follow_the_target(key):
    sampler = estimated(TRUE_BOUND - 1)
    results = jax.vmap(lambda key: sampler.sample(key, 2))(jax.random.split(key, 100_000))
    assert np.all(results.num_restarts >= 1)
    assert_follows(results.check().samples[:, 0], stats.norm.cdf)


def test_lanes_restart_alone_and_match_eager_runs(key):
    def draw(log_bound):
        return estimated(log_bound).sample(key, 1000)

    bounds = TRUE_BOUND + jnp.array([-2.0, 0.5])
    lanes = jax.jit(jax.vmap(draw))(bounds)
    assert lanes.num_restarts.tolist() == [1, 0]
    for bound, samples in zip(bounds, lanes.samples, strict=True):
        np.testing.assert_allclose(samples, draw(bound).samples, rtol=1e-6)


@pytest.mark.slow
def test_restarts_are_bounded(key):
    # The ratio has no bound, and each fall in the acceptance rate reaches further into the tails.
    sampler = estimated(-100.0, lambda x: targets.normal(x / 1.5) + 0.5 * x**2)
    keys = jax.random.split(key, 64)
    results = jax.vmap(lambda key: sampler.sample(key, 20, block_size=32, max_proposals=1e5))(keys)
    assert np.max(results.num_restarts) == MOST_RESTARTS
    violated = np.asarray(results.status == rj.Status.BOUND_VIOLATED)
    assert violated.any()
    assert np.all(results.num_restarts[violated] == MOST_RESTARTS)
    assert np.isnan(results.samples[violated]).all()


def test_nan_is_not_retried(key):
    result = estimated(0.0, jnp.log).sample(key, 1000, throw=False)
    assert result.status == rj.Status.NAN_DENSITY
    assert result.num_restarts == 0


def test_a_stream_cannot_restart(key):
    with pytest.raises(rj.SamplingError, match="BOUND_VIOLATED"):
        list(estimated(TRUE_BOUND - 1).stream(key, 1000))
