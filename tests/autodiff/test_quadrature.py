"""`log_normalizer`, `log_prob` and `cdf`, and their derivatives, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxreject as rj
from jaxreject import proposals as q
from tests import targets

pytestmark = pytest.mark.slow

LEVELS = np.array([1e-9, 1e-5, 0.01, 0.3, 0.5, 0.9, 0.9999])


def beta(x, a, b):
    return (a - 1) * jnp.log(x) + (b - 1) * jnp.log1p(-x)


def student(x, df):
    return -(df + 1) / 2 * jnp.log1p(x * x / df)


def normal(x, mean=0.0, scale=1.0, offset=0.0):
    return offset - ((x - mean) / scale) ** 2 / 2


def assert_matches(sampler, law, log_mass, tolerance):
    """Compare a sampler with a SciPy law, at quantiles from far in one tail to the other."""
    x = law.ppf(LEVELS).astype(jnp.result_type(float)).astype(float)
    x = x[x < law.support()[1]]
    np.testing.assert_allclose(sampler.log_normalizer(), log_mass, tolerance, tolerance)
    np.testing.assert_allclose(sampler.log_prob(x), law.logpdf(x), tolerance, tolerance)
    np.testing.assert_allclose(sampler.cdf(x), law.cdf(x), atol=tolerance)
    np.testing.assert_allclose(sampler.cdf(x), law.cdf(x), rtol=100 * tolerance)


def test_poles_at_both_ends(dtype):
    def log_mass(a, b):
        return rj.from_density(beta, (0, 1), args=(a, b)).log_normalizer()

    for a, b in [(0.5, 0.5), (0.3, 2.0), (1.0, 1.0), (40.0, 3.0)]:
        sampler = rj.from_density(beta, (0, 1), args=(a, b))
        tolerance = 3e-5 if dtype == "float32" else 1e-8
        assert_matches(sampler, stats.beta(a, b), special.betaln(a, b), tolerance)
        expected = special.digamma([a, b]) - special.digamma(a + b)
        np.testing.assert_allclose(jax.grad(log_mass, (0, 1))(a, b), expected, 10 * tolerance)


@pytest.mark.parametrize("df", [0.7, 1.0, 5.0])
def test_heavy_tails(df):
    sampler = rj.from_density(student, args=(df,))
    assert_matches(sampler, stats.t(df), -stats.t.logpdf(0, df), 2e-5)


def test_a_needle_beside_a_broad_mode():
    sampler = rj.from_density(targets.needle)
    np.testing.assert_allclose(sampler.log_normalizer(), np.log(2), atol=2e-4)
    np.testing.assert_allclose(sampler.cdf([0, 50, 123.4, 200]), [0.25, 0.5, 0.75, 1], atol=2e-3)


@pytest.mark.parametrize(
    ("mean", "scale", "offset"), [(0.0, 1.0, 0.0), (3e4, 1e4, 20.0), (0.0, 1e-6, -20.0)]
)
def test_a_loose_hull_is_refined(mean, scale, offset, dtype):
    sampler = rj.from_log_concave(normal, args=(mean, scale, offset))
    log_mass = offset - stats.norm.logpdf(0, 0, scale)
    assert_matches(sampler, stats.norm(mean, scale), log_mass, 2e-5 if dtype == "float32" else 1e-8)


def bounded(mean, low, high):
    """Return a sampler of a unit normal, truncated to (low, high)."""
    return rj.from_log_concave(normal, (low, high), args=(mean,))


def test_any_point_can_be_asked():
    sampler = bounded(0.0, -1.0, np.inf)
    x = np.array([[-np.inf, -2, -1], [1e30, np.inf, np.nan]])
    np.testing.assert_array_equal(sampler.cdf(x), [[0, 0, 0], [1, 1, np.nan]])
    np.testing.assert_array_equal(sampler.log_prob(x), [[-np.inf] * 3, [-np.inf] * 2 + [np.nan]])
    np.testing.assert_allclose(sampler.log_prob(40), stats.truncnorm.logpdf(40, -1, 50), 1e-6)
    assert sampler.cdf(0).shape == sampler.log_prob(0).shape == ()
    assert sampler.cdf([]).shape == (0,)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_in_the_parameters_the_ends_and_the_point(mode, float64):
    def ours(p):
        sampler, x = bounded(*p[:3]), jnp.append(p[3:], 9.0)
        return jnp.append(sampler.cdf(x), sampler.log_prob(x)[0])

    def exact(p):
        law = stats.truncnorm(p[1] - p[0], p[2] - p[0], p[0])
        return np.append(law.cdf([*p[3:], 9.0]), law.logpdf(p[3]))

    p = np.array([0.3, -1.0, 2.0, -0.5, 1.7])
    expected = np.stack([exact(p + h) - exact(p - h) for h in 1e-5 * np.eye(5)], axis=1) / 2e-5
    np.testing.assert_allclose(jax.jit(mode(ours))(p), expected, atol=1e-7)


def test_a_failed_lane_is_nan_alone():
    def values(low):
        sampler = bounded(0.0, low, 1.0)
        both = jnp.stack([sampler.log_prob(0.5), sampler.cdf(0.5)])
        return both, both

    for output in jax.jit(jax.vmap(jax.jacrev(values, has_aux=True)))(jnp.array([0.0, 2.0])):
        assert np.isfinite(output[0]).all() and np.isnan(output[1]).all()


@pytest.mark.parametrize("name", ["log_normalizer", "log_prob", "cdf"])
def test_other_samplers_name_the_alternative(name):
    def ask(sampler):
        return getattr(sampler, name)(*[0.0] * (name != "log_normalizer"))

    for build in (
        lambda: rj.from_proposal(normal, q.Normal(), 1.0),
        lambda: rj.from_density(targets.disc, ([-1, -1], [1, 1])),
        lambda: rj.from_density(targets.die, (1, 6), discrete=True),
    ):
        with pytest.raises(TypeError, match=r"from_density.*expectation"):
            jax.eval_shape(lambda build=build: ask(build()))


def test_too_many_peaks_are_explained_and_more_cells_cure_it():
    def rate(t):
        return jnp.log(20 + 15 * jnp.sin(16 * np.pi * t))

    with pytest.raises(rj.SamplingError, match=r"quadrature.*max_cells"):
        rj.from_density(rate, (0, 600)).log_normalizer()
    value = rj.from_density(rate, (0, 600), max_cells=32_768).log_normalizer()
    np.testing.assert_allclose(value, np.log(12_000), atol=1e-5)
