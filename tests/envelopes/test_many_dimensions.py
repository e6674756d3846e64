"""Sums of small terms and normal laws on boxes, with defaults, against known answers."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import multivariate_normal, norm
from scipy import special, stats

import jaxreject as rj
from tests import joint_jobs as jobs
from tests import targets
from tests.checks import assert_counts, assert_follows, assert_mean, assert_normalizer
from tests.joint_jobs import box

LOG_TAU = math.log(2 * math.pi)
slow, thorough = pytest.mark.slow, pytest.mark.thorough


def draw(log_density, domain, n, least_rate, found, **options):
    sampler = rj.from_density(log_density, domain, **options)
    result = sampler.sample(jax.random.key(0), n)
    assert found in repr(sampler) and result.guarantee is rj.Guarantee.PROVED
    assert result.acceptance_rate > least_rate
    assert abs(sampler.acceptance_rate - result.acceptance_rate) < 0.05
    return result, np.asarray(result.samples, float)


def assert_log_probability(result, covariance, expected, rounding=1e-5):
    constant = (len(covariance) * LOG_TAU + np.linalg.slogdet(covariance)[1]) / 2
    assert_normalizer(result, expected + constant, rounding)


def assert_chain(x):
    assert_follows((x[:, 1:] - x[:, :-1] / 2).ravel(), stats.norm(0, math.sqrt(0.75)).cdf)
    assert_mean(x[:, 0] * x[:, 2], 0.25)


@slow
def test_a_product_of_a_thousand():
    result, x = draw(jobs.gammas, box(1000, 0), 1000, 0.8, "product")
    assert_follows(x.ravel(), stats.gamma(2.5).cdf)
    assert_normalizer(result, 1000 * special.gammaln(2.5), 1e-4)


@slow
@thorough
@pytest.mark.parametrize(("size", "least_rate"), [(100, 0.8), (1000, 0.3)])
def test_a_gaussian_chain(size, least_rate):
    assert_chain(draw(targets.chain, box(size), 500_000 // size, least_rate, "chain")[1])


@slow
def test_a_chain_of_double_wells():
    assert_normalizer(draw(jobs.double_wells, box(100), 20_000, 0.8, "chain")[0], -5.86740)


@slow
def test_the_funnel():
    result, z = draw(jobs.funnel, box(10), 250_000, 0.7, "shares coordinate 0")
    assert_follows(z[:, 0], stats.norm(0, 3).cdf)
    assert_follows((z[:, 1:3] * np.exp(-z[:, :1] / 2)).ravel(), stats.norm.cdf)
    assert_normalizer(result, 0)


@slow
def test_eight_schools():
    _, z = draw(jobs.eight_schools, jobs.SCHOOLS_DOMAIN, 250_000, 0.7, "coordinates 0 and 1")
    assert_mean(z[:, :2], [4.3968, 3.598])


@slow
def test_ordered_normals():
    result, x = draw(jobs.ordered_normals, box(6), 250_000, 0.3, "chain")
    assert np.all(np.diff(x) > 0)
    assert_follows(x[:, -1], lambda v: stats.norm.cdf(v) ** 6)
    assert_normalizer(result, 3 * LOG_TAU - math.log(720))


@slow
def test_hidden_markov_states():
    moves, evidence = jobs.hidden_model()
    options = {"discrete": True, "args": (moves, evidence)}
    result, states = draw(jobs.hidden_states, box(100, 0, 4), 20_000, 0.8, "chain", **options)
    forward = evidence[0]
    for row in evidence[1:]:
        pairs = forward[:, None] + moves + row[None]
        forward = special.logsumexp(pairs, axis=0)
    assert_normalizer(result, special.logsumexp(forward))
    last = (5 * states[:, -2] + states[:, -1]).astype(int)
    assert_counts(np.bincount(last, minlength=25), special.softmax(pairs).ravel())


@slow
def test_an_orthant_and_a_narrow_box():
    matrix = jobs.equicorrelated(50)
    inverse = np.linalg.inv(matrix)
    result, _ = draw(jobs.quadratic, box(50, 0), 50_000, 0.45, "normal law", args=(inverse,))
    assert_log_probability(result, matrix, -math.log(51))
    result, x = draw(jobs.quadratic, box(50, 0.5, 1), 50_000, 0.9, "normal law", args=(matrix,))
    assert_log_probability(result, inverse, -351.535, 1e-3)
    assert abs(x.mean() - 0.568) < 1e-3
    _, x = draw(jobs.quadratic, box(50, 100), 10_000, 0.9, "normal law", args=(np.eye(50),))
    assert_follows(x.ravel(), stats.truncnorm(100, np.inf).cdf)
    with pytest.raises(rj.SamplingError, match="no normal law"):
        rj.from_density(jobs.quadratic, box(50, 0), args=(-matrix,))


@slow
def test_a_far_orthant_under_jit_with_traced_arguments(key):
    @jax.jit
    def sample(matrix, low):
        def log_density(x):
            return multivariate_normal.logpdf(x, jnp.zeros(20), matrix)

        return rj.sample(key, log_density, 50_000, domain=(jnp.full(20, low), jnp.inf))

    result = sample(jobs.equicorrelated(20), 3.0).check()
    assert result.acceptance_rate > 0.5 and abs(result.samples.mean() - 3.97) < 0.015
    assert_normalizer(result, -18.21, 5e-3)


def linked(x, shape, pull, width):
    """Gammas that may be pulled together, as a Python loop."""
    total = 0.0
    for i in range(len(x)):
        total += (shape - 1) * jnp.log(x[i]) - x[i] / width
        total -= pull * (x[i] - x[max(i - 1, 0)]) ** 2
    return total


@slow
def test_poles_faults_streams_shards_and_means(key, compilations):
    def build(shape=0.5, pull=0.0, width=1.0, low=0.0):
        return rj.from_density(linked, box(9, low), args=(shape, pull, width), max_cells=96)

    sampler = pickle.loads(pickle.dumps(build()))
    draws = sampler.sample(key, 60_000).samples
    assert_follows(draws.ravel(), stats.gamma(0.5).cdf)
    assert np.array_equal(next(sampler.stream(key, 100, start=10)).samples, draws[10:100])
    sharding = jax.NamedSharding(jax.sharding.Mesh(jax.devices()[:2], "rows"), jax.P("rows"))
    np.testing.assert_allclose(
        sampler.sample(key, 60_000, out_sharding=sharding).samples, draws, 1e-6
    )
    np.testing.assert_allclose(sampler.expectation(key, jnp.sum, 60_000), draws.sum(1).mean(), 1e-5)

    compilations.clear()
    faults = {"improper": (1.0, 0.0, np.inf), "pole": (0.0,), "NAN_DENSITY": (2.0, 0.0, 1.0, -1.0)}
    for message, args in faults.items():
        with pytest.raises(rj.SamplingError, match=message):
            build(*args)
    assert len(compilations) < 30  # only the eager steps of a message, and no second build


@slow
@thorough
def test_the_best_envelope_is_chosen_alike_under_jit_and_has_a_gradient(key):
    def log_density(x, centre):
        return -jnp.sum((x - centre) ** 4) - jnp.sum(jnp.diff(x) ** 2)

    def build(centre):
        return rj.from_density(log_density, box(5), args=(centre,))

    eager, traced = build(1.0), jax.jit(build)(1.0)
    assert "chain" in repr(eager) and repr(eager) == repr(traced) and eager.acceptance_rate > 0.95
    np.testing.assert_allclose(traced.sample(key, 99).samples, eager.sample(key, 99).samples, 1e-4)
    slope = jax.grad(lambda centre: build(centre).expectation(key, jnp.mean, 100_000))(1.0)
    assert abs(slope - 1) < 0.03


@slow
@thorough
def test_a_centred_hierarchy_is_told_its_remedy():
    def centred(z):
        prior = norm.logpdf(z[0], 0, 5) - jnp.log1p((z[1] / 5) ** 2)
        return prior + jnp.sum(
            norm.logpdf(z[2:], z[0], z[1]) + norm.logpdf(jobs.EFFECTS, z[2:], jobs.ERRORS)
        )

    with pytest.raises(rj.SamplingError, match=r"x\[0\].*x\[1\].*non-centred"):
        rj.from_density(centred, jobs.SCHOOLS_DOMAIN)


def test_no_structure_is_refused_at_once(compilations):
    with pytest.raises(rj.SamplingError, match=r"Coordinates 0, 1, 2, 3 .*from_fit"):
        rj.from_density(lambda x: -(jnp.sum(x**2) ** 2), box(1000))
    with pytest.raises(rj.SamplingError, match="at most 20,000"):
        rj.from_density(jobs.gammas, box(100_000, 0))
    with pytest.raises(rj.SamplingError, match="pass the limit"):
        rj.from_density(lambda x: -abs(jnp.diff(x, 2)).sum(), box(5000))
    assert not compilations
