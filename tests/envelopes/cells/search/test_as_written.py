"""Formulas as people write them: the draws are right, or there is a refusal that says why."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.numpy import exp, inf, log, sqrt, where
from jax.scipy import stats as jstats
from scipy import stats

import jaxreject as rj
from jaxreject import proposals as q
from jaxreject._density.precision import make_targets
from tests.checks import DRAWS, assert_follows, assert_mean, assert_moments

KEY = jax.random.key(0)
LINE, PLANE = (-inf, inf), ([-inf, -inf], [inf, inf])
TIMES = np.array([1e8 + 0.3, 1e8])
H, C, K = 6.62607015e-34, 299792458.0, 1.380649e-23


def parabola(x, b, c):
    p = -(x**2) + b * x - c
    return where(p > 0, log(p), -inf)


def pole_on_a_face(x, a):
    return (a - 1) * log(x[0]) - x[0] - (x[1] - 5) ** 2 / 2


def plasma(g):
    return log(g * sqrt(g * g - 1) * exp(-g / 0.012))


def coin(p, k, n):
    return log(p**k * (1 - p) ** (n - k))


def difference(x):
    t = jnp.asarray(TIMES)
    return -((x - (t[0] - t[1])) ** 2) / 2


def planck(v):
    return log(2 * H * v**3 / C**2 / (exp(H * v / (K * 5772)) - 1))


def follows(law):
    return lambda x: assert_follows(x, law.cdf)


def has_mean(mean):
    return lambda x: assert_mean(x, mean)


def is_gamma_by_normal(a):
    def check(x):
        assert_follows(x[:, 0], stats.gamma(a).cdf)
        assert_follows(x[:, 1], stats.norm(5).cdf)
        assert x[:, 0].min() > 1e-30

    return check


class Input(NamedTuple):
    log_density: Callable
    domain: Any
    check: Callable | str  # on the draws; or the words of the refusal
    args: tuple = ()
    discrete: bool = False


INPUTS = {
    "parabola": Input(parabola, LINE, lambda x: assert_moments(x, 4.5, 0.670820), (9.0, 18.0)),
    "face": Input(pole_on_a_face, ([0, -inf], inf), is_gamma_by_normal(0.67), (0.67,)),
    "steep face": Input(pole_on_a_face, ([0, -inf], inf), is_gamma_by_normal(0.5), (0.5,)),
    "plasma": Input(plasma, (1, inf), has_mean(1 + 0.012 * 1.522232)),
    "coin": Input(coin, (0, 1), follows(stats.beta(64, 64)), (63.0, 126.0)),
    "many coins": Input(coin, (0, 1), "arithmetic fails.*in logs", (510.0, 1020.0)),
    "softplus": Input(
        lambda x: x - log(1 + exp(x)) - (x / 100) ** 2 / 2, (-1000, 1000), has_mean(79.7753)
    ),
    "wrap": Input(lambda k: -(k**2) / 2e6, (0, 46400), has_mean(797.566), discrete=True),
    "wall": Input(
        lambda x: 0 * sqrt(17.3 - x[0]) - x[0] / 20, (0, [inf, 1]), "arithmetic fails.*domain"
    ),
    "difference": Input(difference, LINE, follows(stats.norm(0.3))),
    "swamped": Input(jstats.binom.logpmf, (0, 1000), "rounding may move", (6e16, 6e-17), True),
    "coarse axis": Input(
        lambda x: -(((x[0] - 2459000.6) / 0.05) ** 2 + x[1] ** 2) / 2, PLANE, "one float"
    ),
    "poisson": Input(
        jstats.poisson.logpmf, (0, inf), lambda k: assert_moments(k, 3e4, 3e4**0.5), (3e4,), True
    ),
    "vast poisson": Input(
        jstats.poisson.logpmf, (0, inf), lambda k: assert_moments(k, 1e9, 1e9**0.5), (1e9,), True
    ),
    "zipf": Input(
        lambda k: -1.6 * log(k), (1, inf), lambda k: assert_mean(k == 1, 0.437490), discrete=True
    ),
    "integer exponent": Input(lambda k: log(0.5**k), (0, inf), has_mean(1.0), discrete=True),
    "planck": Input(planck, (1e12, 3e15), has_mean(4.60898e14)),
    "whole planck": Input(planck, (0, inf), has_mean(4.60898e14)),
    "cosine": Input(lambda x: 1e15 * jnp.cos(x), (-3, 3), "^NO_ENVELOPE: rounding"),
    "geometric": Input(jstats.geom.logpmf, (1, inf), "beyond the integers' reach", (1e-20,), True),
    "dirichlet": Input(
        lambda x: where(x.sum() < 1, -(log(x).sum() + log(1 - x.sum())) / 2, -inf),
        (0, [1, 1]),
        "slanted.*stick-breaking",
    ),
}


def draw(name, key=KEY, **options):
    log_density, domain, _, args, discrete = INPUTS[name]
    return rj.sample(
        key, log_density, DRAWS, domain=domain, args=args, discrete=discrete, throw=False, **options
    )


def assert_as_expected(name, result):
    check = INPUTS[name].check
    if isinstance(check, str):
        with pytest.raises(rj.SamplingError, match=check):
            result.check()
    else:
        assert result.guarantee is rj.Guarantee.PROVED and result.samples.dtype.itemsize == 4
        check(np.asarray(result.check().samples, float))


def each_input(quick=()):
    cases = [pytest.param(name, marks=[pytest.mark.slow] * (name not in quick)) for name in INPUTS]
    return pytest.mark.parametrize("name", cases)


@each_input(quick=("parabola", "coin", "many coins"))
def test_right_or_explained(name):
    assert_as_expected(name, draw(name))


@pytest.mark.thorough
@each_input()
def test_the_same_under_jit(name):
    assert_as_expected(name, jax.jit(lambda key: draw(name, key))(KEY))


@pytest.mark.thorough
@each_input()
def test_float32_is_right_or_refuses(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = draw(name, precision="float32")
    if result.ok:
        assert not isinstance(INPUTS[name].check, str)
        assert_as_expected(name, result)


@pytest.mark.slow
def test_a_function_that_needs_float32_gets_it_and_says_so():
    def looped(x):
        total = lax.scan(lambda c, w: (c + w * x * x, None), jnp.float32(0), jnp.ones(2, "f4"))[0]
        return -total / 4

    sampler = rj.from_density(looped)
    assert sampler.precision == "float32" and "precision=float32" in repr(sampler)
    assert_follows(sampler.sample(KEY, DRAWS).samples, stats.norm.cdf)
    assert rj.from_density(parabola, args=(9.0, 18.0)).precision == "float64"
    with pytest.raises(TypeError, match="carry"):
        rj.from_density(looped, precision="float64")
    with pytest.raises(rj.SamplingError, match="rounding may move"):
        rj.from_density(difference, precision="float32")


@pytest.mark.slow
def test_the_users_own_arrays_keep_their_precision():
    sampler = rj.from_density(difference)
    assert jax.jit(lambda x: x + TIMES)(0.0).dtype == np.float32
    with jax.enable_x64(True):
        assert abs(jax.jit(lambda x: difference(x))(0.3)) < 1e-15
    assert sampler.sample(KEY, DRAWS).ok


@pytest.mark.slow
def test_hulls_bounds_and_quadrature_are_as_exact():
    law, args = stats.beta(64, 64), (63.0, 126.0)
    hull = rj.from_log_concave(coin, (0, 1), args=args)
    assert_follows(hull.sample(KEY, DRAWS).samples, law.cdf)
    np.testing.assert_allclose(hull.log_prob(0.4), law.logpdf(0.4), atol=1e-5)
    result = rj.sample(KEY, coin, DRAWS, args=args, proposal=q.Uniform(), domain=(0, 1))
    assert result.guarantee is rj.Guarantee.PROVED and result.samples.dtype == np.float32
    assert_follows(result.samples, law.cdf)


def stick_broken(u):
    x = jnp.stack([u[0], (1 - u[0]) * u[1], (1 - u[0]) * (1 - u[1])])
    return -log(x).sum() / 2 + log(1 - u[0])


def standard(x, mean, scale):
    return -(((x - mean) / scale) ** 2) / 2


def remedied(log_density, domain, *args, x64=False, **options):
    with jax.enable_x64(x64):
        return np.asarray(
            rj.sample(KEY, log_density, DRAWS, domain=domain, args=args, **options).samples
        )


@pytest.mark.slow
def test_each_remedy_gives_right_draws():
    in_logs = remedied(lambda p: 510 * log(p) + 510 * jnp.log1p(-p), (0, 1))
    assert_follows(in_logs, stats.beta(511, 511).cdf)
    walled = remedied(INPUTS["wall"].log_density, (0, [17.3, 1]))
    assert_follows(walled[:, 0], stats.truncexpon(17.3 / 20, scale=20).cdf)
    without_large_terms = remedied(lambda x: -2e15 * jnp.sin(x / 2) ** 2, (-3, 3))
    assert_follows(without_large_terms, stats.norm(0, 1e15**-0.5).cdf)
    assert_follows(remedied(stick_broken, (0, [1, 1]))[:, 0], stats.beta(0.5, 1).cdf)
    continuous = remedied(lambda x: x * jnp.log1p(-1e-20), (0, inf))
    assert_follows(continuous, stats.expon(scale=1e20).cdf)
    assert_follows(
        remedied(standard, LINE, 2459000.6, 0.05, x64=True), stats.norm(2459000.6, 0.05).cdf
    )
    with pytest.raises(ValueError, match="the draws need x64"):
        remedied(standard, (1e40, 1e45), 1e43, 1e42)
    assert_follows(
        remedied(standard, (1e40, 1e45), 1e43, 1e42, x64=True), stats.norm(1e43, 1e42).cdf
    )


def test_in_float64_the_integers_reach_is_not_blamed_on_float32(float64):
    with pytest.raises(rj.SamplingError, match="integers' reach") as caught:
        rj.from_density(jstats.geom.logpmf, (1, inf), args=(1e-20,), discrete=True, max_cells=256)
    assert "float64" not in str(caught.value) and "improper" not in str(caught.value)


def test_jaxs_cached_traces_keep_no_float64_form_of_the_users_arrays():
    first, second = np.array([1.0, 2.0]), np.array([3.0, 4.0])
    helper = jax.jit(lambda x: jnp.sum(x * first))

    def body(total, _):
        return total + jnp.sum(total * second), None

    make_targets(lambda x: helper(x) + lax.scan(body, x, None, 2)[0], jnp.zeros(()), (), None)
    assert jax.jit(lambda x: (x + first) * second)(0.0).tolist() == [3, 8]


@pytest.mark.slow
def test_arrays_that_are_already_float32():
    rate = jnp.array([1e6], jnp.float32)
    counts = rj.sample(
        KEY, lambda k: jstats.poisson.logpmf(k, rate[0]), DRAWS, domain=(0, inf), discrete=True
    )
    assert_moments(counts.samples, 1e6, 1e3)

    data, weights = np.array([0.3, 0.5]), np.array([1, 3])

    def likelihood(x):
        return -jnp.sum(weights * (x - data) ** 2) / 2

    # While this lives, JAX gives every trace its 32-bit form of those arrays.
    users_own = jax.jit(lambda x: likelihood(x) + weights * 2)
    users_own(0.0)
    assert_follows(rj.sample(KEY, likelihood, DRAWS).samples, stats.norm(0.45, 0.5).cdf)
    rounded = jnp.asarray(TIMES)
    with pytest.raises(rj.SamplingError, match="NumPy arrays in args"):
        rj.from_density(lambda x: -((x - (rounded[0] - rounded[1])) ** 2) / 2)


def test_random_numbers_inside_a_density_are_the_users_own():
    _, exact = make_targets(lambda x: x * jax.random.normal(KEY), jnp.zeros(()), (), None)
    assert not exact.is_widened


@pytest.mark.slow
def test_complex_constants_are_widened_too():
    def log_density(x, shift):
        return -(jnp.abs(x - shift + 0.5j) ** 2) / 2

    def draw(shift):
        return rj.from_log_concave(log_density, args=(shift,)).sample(KEY, 4000).samples

    assert_follows(jax.jit(draw)(1 + 2j), stats.norm(1).cdf)
