"""Targets with known answers, under default settings."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jstats
from scipy import stats

import jaxreject as rj
from tests import targets
from tests.checks import (
    DRAWS,
    assert_counts,
    assert_follows,
    assert_mean,
    assert_moments,
    assert_normalizer,
    quadrature_cdf,
)

INF = np.inf
LINE, HALF_LINE = (-INF, INF), (0, INF)


def gig(x, power, rate, inverse_rate, offset):
    """Gamma and its relatives in one formula, so that they share a compilation."""
    return power * jnp.log(x) - rate * x - inverse_rate / x + offset


def mixture(x, mean, sd, other_mean, other_sd):
    return jnp.logaddexp(
        jstats.norm.logpdf(x, mean, sd), jstats.norm.logpdf(x, other_mean, other_sd)
    )


def beta_anywhere(x, a, b):
    return jstats.beta.logpdf(x, a, b)


def draw(log_density, domain, *args, least_rate=0.99, **options):
    arguments = tuple(map(float, args))
    result = rj.sample(
        jax.random.key(0), log_density, DRAWS, domain=domain, args=arguments, **options
    )
    assert result.guarantee is rj.Guarantee.PROVED and result.acceptance_rate >= least_rate
    return result


@pytest.mark.parametrize("offset", [0, 1000, -1000])
def test_gamma_whatever_the_offset(offset, dtype):
    result = draw(gig, HALF_LINE, 1.5, 1, 0, offset)
    assert result.samples.dtype == dtype and result.num_evaluations < 0.005 * DRAWS
    assert_follows(result.samples, stats.gamma(2.5).cdf)
    assert_normalizer(result, 0.2846829 + offset, rounding=2e-4 if offset else 1e-5)


def test_overflow_and_tiny_domain():
    assert_moments(draw(gig, HALF_LINE, 249, 0.9, 0.9, 0).samples, 277.7814, 17.5682)
    assert_moments(draw(gig, (1e-6, 1e-5), -0.95, 1, 0, 0).samples, 3.98853e-6, 2.51389e-6)


def test_a_pole_too_fine_for_float32():
    assert_follows(draw(gig, HALF_LINE, -0.9, 1, 0, 0).samples, stats.gamma(0.1).cdf)
    with pytest.raises(rj.SamplingError, match=r"pole.*float64"):
        draw(gig, HALF_LINE, -0.95, 1, 0, 0)
    with jax.enable_x64(True):
        assert_follows(draw(gig, HALF_LINE, -0.95, 1, 0, 0).samples, stats.gamma(0.05).cdf)


@pytest.mark.parametrize(
    "components",
    [(0, 1, 123.4, 0.001), (0, 1, -1e12, 1e9), (1e-15, 1e-17, 5, 1)],
    ids=["needle", "far", "tiny"],
)
def test_no_mode_is_lost(components):
    def cdf(x):
        return (stats.norm.cdf(x, *components[:2]) + stats.norm.cdf(x, *components[2:])) / 2

    assert_follows(draw(mixture, LINE, *components).samples, cdf)


def test_truncation():
    assert_moments(draw(mixture, (5.5, INF), 0, 1, 0, 1).samples, 5.671410, 0.166918)
    draws = draw(mixture, (-1, 1), 1.1, 0.005, 1.1, 0.005).samples
    assert_moments(draws, 0.99975123, 0.00024816)
    assert draws.max() < 1


@pytest.mark.parametrize("domain", [(0, 1), LINE])
def test_poles_with_or_without_a_domain(domain):
    result = draw(beta_anywhere, domain, 0.5, 0.5)
    assert_follows(result.samples, stats.arcsine.cdf)
    assert_normalizer(result, 0.0, rounding=5e-5)
    assert result.samples.min() > 0 and result.samples.max() < 1
    # The last float stands for the gap up to the pole, and for half of the gap below it.
    assert_mean(
        result.samples == np.nextafter(np.float32(1), 0), stats.arcsine.sf(1 - 1.5 * 2.0**-24)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("log_density", "domain", "cdf"),
    [
        (targets.triangle, (0, 1), stats.triang(0.5).cdf),
        (targets.weibull, HALF_LINE, stats.weibull_min(5).cdf),
        (targets.two_modes, None, lambda x: (stats.norm.cdf(x) + stats.norm.cdf(x, 20)) / 2),
        (jstats.cauchy.logpdf, None, stats.cauchy.cdf),
        (
            lambda x: jnp.where((jnp.abs(x) > 1) & (jnp.abs(x) < 2), 0.0, -jnp.inf),
            None,
            lambda x: np.interp(x, [-2, -1, 1, 2], [0, 0.5, 0.5, 1]),
        ),
        (
            lambda x: -0.25 * jnp.log(x * x) - jnp.abs(x),
            None,
            stats.dgamma(0.5).cdf,
        ),
    ],
    ids=["triangle", "weibull", "lost mode", "heavy tails", "jumps and a gap", "inner pole"],
)
def test_shapes(log_density, domain, cdf):
    draws = draw(log_density, domain).samples
    assert_follows(draws, cdf)
    assert np.isfinite(jax.vmap(log_density)(draws)).all()


@pytest.mark.slow
def test_literature_in_one_dimension():
    assert_moments(draw(targets.peak, HALF_LINE).samples, 0.0523285, 0.0549577)
    assert_moments(draw(targets.awkward_concave, LINE).samples, 3.461168, 0.520388)
    result = draw(targets.clutter, LINE)
    assert_moments(result.samples, 0.88103, 3.1422)
    assert_normalizer(result, -81.19065, rounding=5e-5)
    assert_follows(draw(targets.sinusoid, (0, 1)).samples, sinusoid_cdf)


@pytest.mark.slow
def test_a_formula_that_breaks_only_at_the_far_ends():
    """Near zero its scale underflows into 0 / 0; far out its square overflows."""
    data = np.random.default_rng(0).normal(size=20)

    def likelihood(scale):
        return jstats.norm.logpdf(data, 0.0, scale).sum()

    assert_follows(draw(likelihood, HALF_LINE).samples, quadrature_cdf(likelihood, 0.1, 10))


def test_a_loose_envelope_is_still_exact():
    result = draw(gig, HALF_LINE, 1.5, 1, 0, 0, max_cells=10, least_rate=0.1)
    assert result.acceptance_rate < 0.95 and result.num_evaluations > 0.1 * DRAWS
    assert_follows(result.samples, stats.gamma(2.5).cdf)
    assert_normalizer(result, 0.2846829)


def sinusoid_cdf(x):
    return x - np.sin(4 * np.pi * x) / (4 * np.pi)


@pytest.mark.slow
def test_sinusoid_and_clutter_in_two_dimensions():
    result = draw(targets.sinusoid, ([0, 0], [1, 1]), least_rate=0.97)
    assert_follows(result.samples.ravel(), sinusoid_cdf)
    assert_normalizer(result, 0.0)
    result = draw(targets.clutter, targets.whole_space(2), least_rate=0.97)
    assert_mean(result.samples, 1.87219)
    assert_normalizer(result, -149.32924, rounding=1e-4)


@pytest.mark.slow
def test_disc_and_corner():
    result = draw(targets.disc, ((-1, -1), (1, 1)))
    assert_follows((result.samples**2).sum(1), stats.uniform.cdf)
    assert_normalizer(result, math.log(math.pi))
    result = draw(targets.corner, (-5, [5, 5]))
    assert_mean(result.samples, [0.162602, -0.325203])
    assert_normalizer(result, math.log(13666.67))


@pytest.mark.slow
def test_banana_and_funnel():
    result = draw(targets.banana, targets.whole_space(2))
    assert_follows(result.samples[:, 0], stats.norm(1, math.sqrt(0.5)).cdf)
    assert_normalizer(result, math.log(math.pi / 10))
    v, x = draw(targets.funnel, targets.whole_space(2)).samples.T
    assert_follows(v, stats.norm(0, 3).cdf)
    assert_follows(x * np.exp(-v / 2), stats.norm.cdf)


@pytest.mark.slow
@pytest.mark.parametrize(("dimension", "least_rate"), [(3, 0.9), (4, 0.7), (5, 0.5)])
def test_chain(dimension, least_rate):
    draws = draw(targets.chain, targets.whole_space(dimension), least_rate=least_rate).samples
    assert_follows(draws[:, -1], stats.norm.cdf)
    assert_mean(draws * draws[:, :1], 2.0 ** -np.arange(dimension))


def test_discrete(dtype):
    draws = draw(targets.die, (1, 6), discrete=True).samples
    assert draws.dtype == dtype.replace("float", "int")
    assert_counts(np.bincount(draws), np.arange(7))


@pytest.mark.slow
def test_discrete_on_infinite_and_wide_ranges():
    def polynomial(k, linear, square):
        return linear * k - square * k**2  # k**2 wraps far out

    draws = draw(polynomial, LINE, 1, 0.02, discrete=True).samples
    k = np.arange(-50, 100)
    assert_counts(np.bincount(draws + 50, minlength=len(k)), np.exp(k - 0.02 * k**2))
    draws = draw(lambda k: -1e-9 * k, (0, 3 * 2**29 - 1), discrete=True).samples
    assert_follows(draws, stats.truncexpon(3 * 2**29 * 1e-9, scale=1e9).cdf)
    assert_counts(np.bincount(draws % 6), np.ones(6))
    draws = draw(jstats.poisson.logpmf, HALF_LINE, 30, discrete=True).samples
    assert_counts(np.bincount(draws, minlength=100), stats.poisson.pmf(np.arange(100), 30))


def test_a_steep_cell_keeps_its_squeeze(key):
    """One cell spans billions of mean lengths here, and its slope has many digits."""
    sampler = rj.from_density(lambda x: -x[0] / 3e9 - x[1] ** 2 / 2, ([0, -3], [np.inf, 3]))
    result = sampler.sample(key, DRAWS)
    assert_follows(result.samples[:, 0], stats.expon(scale=3e9).cdf)
    assert result.num_evaluations < DRAWS / 100
