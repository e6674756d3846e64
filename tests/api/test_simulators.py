"""`from_simulator`, with a condition, a given bound and an estimated one."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxreject as rj
from tests.checks import DRAWS, assert_follows, assert_mean, assert_normalizer


def normal(key, *_):
    return jax.random.normal(key)


def within(x, limit):
    return abs(x) < limit


def test_a_restricted_prior(key):
    sampler = rj.from_simulator(normal, within, args=(1.0,))
    result = sampler.sample(key, DRAWS)
    assert result.guarantee is rj.Guarantee.PROVED
    assert_follows(result.samples, stats.truncnorm(-1, 1).cdf)
    assert_normalizer(result, np.log(stats.norm.cdf(1) - stats.norm.cdf(-1)))
    restored = pickle.loads(pickle.dumps(sampler))
    assert np.array_equal(restored.sample(key, DRAWS).samples, result.samples)


@pytest.mark.slow
def test_approximate_bayes_with_a_pytree(key):
    def simulate(key):
        theta, noise = jax.random.normal(key, (2,))
        return {"theta": theta, "data": (theta + noise, noise > 0)}

    sampler = rj.from_simulator(simulate, lambda point: abs(point["data"][0] - 1) < 0.05)
    assert_mean(sampler.sample(key, 50_000).samples["theta"], 0.4998)


@pytest.mark.slow
def test_a_kent_law_under_an_estimated_bound(key):
    def on_sphere(key):
        x = jax.random.normal(key, (3,))
        return x / jnp.linalg.norm(x)

    sampler = rj.from_simulator(on_sphere, lambda x: 10 * x[2] + 4 * (x[0] ** 2 - x[1] ** 2))
    result = sampler.sample(key, 100_000)
    assert result.guarantee is rj.Guarantee.ESTIMATED
    assert abs(result.acceptance_rate / sampler.acceptance_rate - 1) < 0.1
    assert_mean(result.samples[:, 2], 0.854092)


@pytest.mark.slow
def test_a_weight_that_the_pilot_missed_restarts_the_run(key):
    def log_weight(x):
        return jnp.where(x > 4.6, 2.0, 0.0)

    result = rj.from_simulator(normal, log_weight).sample(key, 2_000_000)
    assert result.num_restarts > 0 and result.log_bound >= 2
    tail = np.exp(2) * stats.norm.sf(4.6)
    assert_mean(result.samples > 4.6, tail / (tail + stats.norm.cdf(4.6)))


@pytest.mark.slow
def test_traced_args_and_a_lane_that_fails_alone(key):
    def draw(limit):
        return rj.from_simulator(normal, within, args=(limit,)).sample(
            key, 100, max_proposals=10_000
        )

    result = jax.jit(jax.vmap(draw))(jnp.array([0.5, -1.0]))
    assert result.status.tolist() == [rj.Status.OK, rj.Status.BUDGET_EXHAUSTED]
    assert np.allclose(result.samples[0], draw(0.5).samples, atol=1e-6)
    assert np.isnan(result.samples[1]).all()


@pytest.mark.slow
def test_a_gradient_is_right_or_refused(key):
    def mean(centre, simulate):
        sampler = rj.from_simulator(simulate, lambda x, c: -((x - c) ** 2) / 2, 0, args=(centre,))
        return sampler.expectation(key, lambda x: x, 100_000)

    assert abs(jax.grad(mean)(1.0, normal) - 0.5) < 0.01
    with pytest.raises(TypeError, match="parameter of the simulator"):
        jax.grad(mean)(1.0, lambda key, centre: centre + normal(key))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("simulate", "log_weight", "log_bound", "message"),
    [
        (normal, lambda x: -x * x, -1.0, "BOUND_VIOLATED: log_weight"),
        (normal, jnp.log, None, "NAN_DENSITY: simulate"),
        (lambda key: jnp.log(normal(key)), lambda x: True, None, "must hold no NaN"),
        (normal, lambda x: jnp.where(x > 99, 0, -jnp.inf), None, "was -inf at each"),
    ],
)
def test_faults(key, simulate, log_weight, log_bound, message):
    with pytest.raises(rj.SamplingError, match=message):
        rj.from_simulator(simulate, log_weight, log_bound).sample(key, 100)


def test_bad_input(key):
    with pytest.raises(ValueError, match="does not use its key"):
        rj.from_simulator(lambda key: np.random.default_rng(0).normal(), lambda x: x > 0)
    with pytest.raises(ValueError, match=r"jnp\.all"):
        rj.from_simulator(lambda key: jax.random.normal(key, (2,)), lambda x: x > 0)
    with pytest.raises(TypeError, match="pass its sample method"):
        rj.from_simulator(rj.proposals.Normal(), lambda x: x > 0)
    with pytest.raises(TypeError, match="from_simulator"):
        rj.from_proposal(lambda x: x > 0, rj.proposals.Normal(), 0.0)
