"""Bad input, failed runs and biased derivatives are reported with their cause and a remedy."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxreject as rj
from jaxreject import proposals as q
from tests import targets


def shifted(x, offset):
    return targets.triangle(x) + offset


def triangle_sampler(offset=0.0):
    return rj.from_proposal(shifted, q.Uniform(), math.log(2), args=(offset,))


def test_a_low_bound_is_reported_with_the_point_and_a_covering_bound(key):
    with pytest.raises(rj.SamplingError, match="BOUND_VIOLATED") as caught:
        triangle_sampler(-math.log(0.95)).sample(key, 1000)
    point, bound = (
        float(re.search(p + r" = ([\d.]+)", str(caught.value))[1]) for p in ("x", "log_bound")
    )
    assert point == pytest.approx(0.5, abs=0.005)
    assert bound == pytest.approx(math.log(2 / 0.95), abs=0.01)
    result = caught.value.result
    assert result.status == rj.Status.BOUND_VIOLATED and result.num_accepted == 0
    assert np.isnan(result.samples).all() and np.isnan(result.log_normalizer)


def test_a_maximum_in_a_corner_violates_a_bound_of_800(key):
    sampler = rj.from_proposal(targets.corner, q.Uniform([-5, -5], 5), math.log(800 * 100))
    assert sampler.sample(key, 10_000, throw=False).status == rj.Status.BOUND_VIOLATED


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_an_undefined_density_names_the_point_and_the_domain(value, key):
    with pytest.raises(rj.SamplingError, match=rf"NAN_DENSITY.* is {value} at x = 0\.\d+.*domain="):
        triangle_sampler(value).sample(key, 1000)


def test_no_mass_ends_and_a_rare_event_succeeds(key):
    with pytest.raises(rj.SamplingError, match=r"BUDGET_EXHAUSTED.*0 accepted of 4,194,304"):
        triangle_sampler(-np.inf).sample(key, 1)
    assert triangle_sampler(math.log(2e-5)).sample(key, 1).ok


def test_an_exhausted_budget_keeps_its_valid_rows(key):
    sampler = triangle_sampler()
    result = sampler.sample(key, 10_000, block_size=64, max_proposals=9_001, throw=False)
    assert result.status == rj.Status.BUDGET_EXHAUSTED and result.num_proposed == 9_001
    kept, whole = result.num_accepted, sampler.sample(key, 10_000, block_size=64)
    assert kept > 4096 and np.array_equal(result.samples[:kept], whole.samples[:kept])
    assert np.isnan(result.samples[kept:]).all()
    assert sampler.sample(key, 10_000, block_size=64, max_proposals=whole.num_proposed).ok


@pytest.mark.slow
def test_bad_lanes_fail_alone(key):
    offsets = jnp.zeros(1000).at[3].set(jnp.nan).at[500].set(-jnp.inf).at[900].set(-9.0)
    keys = jax.random.split(key, 1000)
    result = jax.vmap(lambda key, offset: triangle_sampler(offset).sample(key, 1))(keys, offsets)
    assert np.flatnonzero(~result.ok).tolist() == [3, 500]
    assert np.flatnonzero(np.isnan(result.samples)).tolist() == [3, 500]
    assert result.status[3] == rj.Status.NAN_DENSITY
    assert result.status[500] == rj.Status.BUDGET_EXHAUSTED
    assert result.samples[900] == triangle_sampler(-9.0).sample(keys[900], 1).samples
    with pytest.raises(rj.SamplingError, match="2 of 1,000 lanes failed; this is index 3"):
        result.check()


def test_traced_faults_set_the_status(key):
    @jax.jit
    def run(scale, log_bound, low):
        sampler = rj.from_proposal(targets.normal, q.Normal(0, scale), log_bound, domain=(low, 9))
        return sampler.sample(key, 4)

    assert run(2.0, 2.0, 0.0).ok
    for inputs, message in [
        ((-2.0, 2.0, 0.0), "proposal's parameters"),
        ((2.0, np.nan, 0.0), "log_bound is nan"),
        ((2.0, 2.0, 10.0), "domain is empty"),
    ]:
        result = run(*inputs)
        assert np.isnan(result.samples).all()
        with pytest.raises(rj.SamplingError, match=message):
            result.check()


def test_invalid_integer_rows_are_the_dtypes_minimum(key):
    result = rj.from_proposal(targets.die, q.Categorical(np.ones(7)), 0.0).sample(
        key, 3, throw=False
    )
    assert (result.samples == np.iinfo(np.int32).min).all()


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"log_density": lambda x: jnp.stack([x, x])}, ValueError, "scalar.*jnp.sum"),
        ({"log_density": lambda x: np.log(x)}, TypeError, "jax.numpy"),
        ({"log_density": lambda x: math.log(x)}, TypeError, "jax.numpy"),
        ({"log_density": lambda x: 0.0 if x > 0 else -1.0}, TypeError, "jnp.where"),
        ({"log_density": lambda x: x[0]}, TypeError, "ONE point"),
        ({"log_density": lambda x: x > 0}, TypeError, "from_simulator"),
        ({"log_density": lambda x: None}, TypeError, "one scalar"),
        ({"log_density": 3}, TypeError, "function of one point"),
        ({"n": -1}, ValueError, "at least 0"),
        ({"n": 2.5}, ValueError, "whole number"),
        ({"n": (3,)}, TypeError, "one whole number"),
        ({"n": 10**13}, ValueError, "too large.*stream"),
        ({"key": 0}, TypeError, r"jax.random.key\(seed\)"),
        ({"key": np.zeros((3, 2), np.uint32)}, ValueError, "single key"),
        ({"domain": (1, 0)}, ValueError, "reversed"),
        ({"domain": (0, np.nan)}, ValueError, "NaN"),
        ({"domain": 1}, TypeError, "pair"),
        ({"domain": ([0, 0], [1, 1])}, ValueError, "shape"),
        ({"args": 1.0}, TypeError, r"args=\(value,\)"),
        ({"log_bound": np.inf}, ValueError, "finite"),
        ({"log_bound": [1.0, 2.0]}, ValueError, "scalar"),
        ({"block_size": 0}, ValueError, "block_size must be at least 1"),
        ({"proposal": stats.norm()}, TypeError, "cannot trace.*rj.proposals"),
        ({"proposal": q.Normal}, TypeError, "instance"),
        ({"proposal": "normal"}, TypeError, "methods sample"),
        ({"proposal": q.Custom(lambda k, s: 0.5, lambda x: 0.0)}, ValueError, "sample_shape first"),
    ],
)
def test_bad_input_says_what_to_do(change, error, message, key):
    call = {"key": key, "log_density": targets.triangle, "n": 3}
    with pytest.raises(error, match=message):
        rj.sample(**call | {"proposal": q.Uniform(), "log_bound": 1.0} | change)


def test_a_traced_n_is_refused(key):
    with pytest.raises(TypeError, match="static_argnums"):
        jax.jit(lambda n: triangle_sampler().sample(key, n))(3)


def mean_draw(offset):
    return triangle_sampler(offset).sample(jax.random.key(0), 3).samples.mean()


def mean_with_closure(scale):
    sampler = rj.from_proposal(lambda x: -scale * x, q.Uniform(), 0.0)
    return sampler.sample(jax.random.key(0), 3).samples.mean()


def mean_with_moving_end(high):
    sampler = rj.from_proposal(targets.triangle, q.Uniform(), 1.0, domain=(0, high))
    return sampler.sample(jax.random.key(0), 3).samples.mean()


def mean_integer(tilt):
    sampler = rj.from_proposal(lambda k, t: t * k, q.Categorical([1, 1]), 2.0, args=(tilt,))
    return sampler.sample(jax.random.key(0), 3).samples.mean()


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize("mean", [mean_draw, mean_with_closure, mean_with_moving_end, mean_integer])
def test_biased_derivatives_are_refused(mean, mode):
    with pytest.raises(TypeError, match=r"expectation.*stop_gradient"):
        jax.jit(mode(mean))(0.5)


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_biased_derivatives_are_refused_eagerly(mode):
    with pytest.raises(TypeError, match="expectation"):
        mode(mean_draw)(-0.5)


def test_stop_gradient_lifts_the_refusal():
    expected = mean_draw(-0.5)
    assert jax.grad(lambda t: t * mean_draw(jax.lax.stop_gradient(t)))(-0.5) == expected
    assert jax.grad(lambda t: t * jax.lax.stop_gradient(mean_draw(t)))(-0.5) == expected


def test_the_estimated_normalizer_has_no_derivative(key):
    with pytest.raises(TypeError, match="estimated from counts"):
        jax.grad(lambda t: triangle_sampler(t).sample(key, 3).log_normalizer)(-0.5)
