"""Complex amplitudes, special functions, ratios and tables, against independent answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special
from scipy import stats

import jaxreject as rj
from tests import formula_jobs as jobs
from tests.checks import (
    DRAWS,
    assert_counts,
    assert_follows,
    assert_mean,
    assert_normalizer,
    quadrature_cdf,
)

slow = pytest.mark.slow


def thorough(test):
    return pytest.mark.thorough(slow(test))


def draws(key, log_density, domain, least_rate=0.9, args=()):
    result = rj.sample(key, log_density, DRAWS, domain=domain, args=args)
    assert result.guarantee is rj.Guarantee.PROVED
    assert result.acceptance_rate >= least_rate
    return result, np.asarray(result.samples, float)


def test_interfering_resonances(key):
    result, s = draws(key, jobs.resonances, (0.1, 2))
    assert_normalizer(result, 3.986831)
    assert_mean(s, 0.767990)


@thorough
def test_a_square_root_below_its_threshold(key):
    def flatte(s):
        widths = 0.2 * jnp.sqrt(1 - 0.078 / s + 0j) + 0.8 * jnp.sqrt(1 - 0.98 / (s + 0j))
        return -2 * jnp.log(abs(0.96 - s - 1j * widths))

    assert_follows(draws(key, flatte, (0.1, 2))[1], quadrature_cdf(flatte, 0.1, 2))


@thorough
def test_a_dalitz_plot(key):
    _, x = draws(key, jobs.dalitz, jobs.DALITZ_BOX)
    edges = np.linspace(jobs.DALITZ_BOX[0][0], jobs.DALITZ_BOX[1][0], 3001)
    middles = (edges[1:] + edges[:-1]) / 2
    with jax.enable_x64(True):
        heights = np.exp(jobs.dalitz(np.stack(np.meshgrid(middles, middles, indexing="ij"))))
    shares = heights.reshape(6, 500, 6, 500).sum((1, 3))
    assert_counts(np.histogram2d(*x.T, [edges[::500]] * 2)[0].ravel(), shares.ravel())


@slow
def test_a_voigt_line(key):
    _, mass = draws(key, jobs.voigt, (60, 120))
    assert_mean((mass > 89) & (mass < 93), 0.479782)


@slow
def test_a_skew_t(key):
    _, x = draws(key, jobs.skew_t, (-np.inf, np.inf))
    assert_mean(x, 0.94868)
    assert_mean(x < 0, 0.10242)


@slow
def test_an_incomplete_gamma_of_two_huge_and_equal_arguments_ends(key):
    def log_density(x):
        return jnp.log(special.gammainc(x, x)) - x

    _, x = draws(key, log_density, (0, np.inf))
    assert_follows(x, quadrature_cdf(log_density, 1e-12, 40))


@thorough
def test_an_orbital_in_either_coordinates(key):
    radius = stats.gamma(7, scale=1.5).cdf
    assert_follows(np.linalg.norm(draws(key, jobs.orbital, jobs.SPACE, 0.5)[1], axis=1), radius)
    polar = ([0, 0, 0], [np.inf, np.pi, 2 * np.pi])
    assert_follows(draws(key, jobs.polar_orbital, polar, 0.5)[1][:, 0], radius)


@slow
def test_a_ratio_that_is_bounded_at_the_origin(key):
    def log_density(x):
        return 2 * x[0] * x[1] / (x[0] ** 2 + x[1] ** 2) - x @ x

    _, x = draws(key, log_density, ([-np.inf] * 2, [np.inf] * 2))
    doubled = 2 * np.arctan2(x[:, 1], x[:, 0]) - np.pi / 2
    assert_follows((doubled + np.pi) % (2 * np.pi) - np.pi, stats.vonmises(1).cdf)


@pytest.mark.parametrize(
    ("side", "axes", "least_rate"),
    [
        pytest.param(512, 2, 0.9, marks=slow),
        pytest.param(64, 3, 0.5, marks=[slow, pytest.mark.thorough]),
    ],
)
def test_each_pixel_gets_its_share(key, side, axes, least_rate):
    image = jobs.sky(side, axes)
    image[:8] = 0
    _, x = draws(key, jobs.pixel, ([0] * axes, [side] * axes), least_rate, (image,))
    counts = np.bincount(np.ravel_multi_index(x.T.astype(int), image.shape), minlength=image.size)
    assert_counts(counts, image.ravel().astype(float))
    bands = np.bincount(x[:, 0].astype(int), minlength=side)
    assert_counts(bands, image.reshape(side, -1).sum(1, float))


@thorough
def test_an_interpolated_image(key):
    image = jobs.sky(512).astype(float)
    _, x = draws(key, jobs.smoothed, ([0, 0], [511, 511]), args=(jnp.asarray(image),))
    squares = image[1:, 1:] + image[1:, :-1] + image[:-1, 1:] + image[:-1, :-1]
    assert_counts(np.histogram2d(*x.T, [np.arange(512)] * 2)[0].ravel(), squares.ravel())


@slow
def test_a_long_spectrum(key):
    knots, heights = np.linspace(0, 10, 20_000), np.random.default_rng(1).exponential(size=20_000)
    _, x = draws(key, jobs.spectrum, (0, 10), args=(knots, heights))
    assert_counts(np.histogram(x, knots)[0], heights[1:] + heights[:-1])


def _volume(x):
    return jnp.linalg.det(x * jnp.eye(4) + 1)


@pytest.mark.parametrize("helper", [_volume, jax.jit(_volume)], ids=["plain", "jitted"])
def test_a_refusal_names_the_function_and_the_line(key, helper):
    line = _volume.__code__.co_firstlineno + 1
    expected = rf"`det`.*in `_volume` at line {line} of .*formulas.py: `return jnp.linalg.det"
    with pytest.raises(TypeError, match=expected):
        rj.from_density(lambda x: jnp.log(helper(x)), (0, 1))
    with pytest.raises(TypeError, match=expected):
        rj.sample_each(key, lambda x, a: a * helper(x), (jnp.ones(3),), domain=(0, 1))


def test_a_refusal_does_not_name_a_primitive():
    with pytest.raises(TypeError, match="conversion to float16") as caught:
        rj.from_density(lambda x: x.astype(jnp.float16).astype(float), (0, 1))
    assert "convert_element_type" not in str(caught.value)


@slow
def test_a_function_of_the_users_is_not_taken_for_jaxs(key):
    @jax.jit
    def erfcx(x):
        return 2 - (x - 0.5) ** 2

    assert erfcx.__name__ == special.erfcx.__name__
    result = rj.sample(key, lambda x: jnp.log(erfcx(x)), 1000, domain=(0, 1))
    assert_normalizer(result, np.log(2 - 1 / 12), rounding=1e-3)
