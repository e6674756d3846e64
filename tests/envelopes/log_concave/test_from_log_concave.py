import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import stats as jstats
from scipy import stats

import jaxreject as rj
from tests import targets
from tests.checks import DRAWS, assert_follows, assert_mean, assert_moments, assert_normalizer

INF = np.inf


def family(x, linear, quadratic, centre, power):
    """One formula for many cases, so that they share a compilation."""
    return (
        linear * x
        - 0.5 * (quadratic * (x - centre)) ** 2
        + jax.scipy.special.xlogy(power, jnp.abs(x))
    )


CASES = {
    "normal": ((0, 1, 0, 0), (-INF, INF), stats.norm()),
    "far mode": ((0, 1e-2, -1e6, 0), (-INF, INF), stats.norm(-1e6, 100)),
    "tiny scale": ((0, 1e12, 0, 0), (-INF, INF), stats.norm(0, 1e-12)),
    "huge scale": ((0, 1e-15, 0, 0), (-INF, INF), stats.norm(0, 1e15)),
    "far tail": ((0, 1, 0, 0), (5.5, INF), stats.truncnorm(5.5, INF)),
    "mode outside": ((0, 200, 1.1, 0), (-1, 1), stats.truncnorm(-420, -20, 1.1, 0.005)),
    "gamma": ((-1, 0, 0, 1.5), (0, INF), stats.gamma(2.5)),
    "exponential": ((-3, 0, 0, 0), (0, INF), stats.expon(scale=1 / 3)),
    "uniform": ((0, 0, 0, 0), (2, 5), stats.uniform(2, 3)),
    "slope of 1e-8": ((1e-8, 0, 0, 0), (0, 1), stats.uniform()),
    "slope of -1e-8, unbounded": ((-1e-8, 0, 0, 0), (0, INF), stats.expon(scale=1e8)),
}


def make(parameters, domain, **options):
    return rj.from_log_concave(family, domain, args=tuple(map(float, parameters)), **options)


@jax.jit
def fresh_draws(keys, parameters, domain):
    return jax.vmap(
        lambda key: rj.from_log_concave(family, domain, args=parameters).sample(key, 1)
    )(keys)


@pytest.mark.parametrize("name", CASES)
def test_many_draws_from_one_hull(name, key, dtype):
    parameters, domain, reference = CASES[name]
    result = make(parameters, domain).sample(key, DRAWS)
    assert_follows(result.samples, reference.cdf)
    assert result.num_accepted == DRAWS and result.acceptance_rate > 0.99
    assert result.num_evaluations < 0.02 * DRAWS


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_each_draw_from_a_fresh_hull(name, key):
    parameters, domain, reference = CASES[name]
    as_floats = jax.tree.map(float, (parameters, domain))
    result = fresh_draws(jax.random.split(key, 100_000), *as_floats).check()
    assert result.num_evaluations.mean() < 50
    draws = result.samples[:, 0]
    assert_follows(draws, reference.cdf)
    assert_mean(np.abs(reference.cdf(draws) - 0.5) > 0.499, 0.002)


@pytest.mark.slow
def test_gilks_and_wilds_table(key):
    @jax.jit
    def evaluations(half_width):
        sampler = rj.from_log_concave(targets.normal, start=[-half_width, half_width])
        return jax.vmap(lambda key: sampler.sample(key, 1))(jax.random.split(key, 20_000))

    for half_width, published in [(0.5, 3.1), (1.0, 2.8), (2.0, 3.3), (5.0, 4.4), (10.0, 5.1)]:
        result = evaluations(half_width)
        assert abs(result.num_evaluations.mean() - published) < 0.2
        assert_follows(result.samples[:, 0], stats.norm.cdf)


def test_awkward_concave(key):
    result = rj.from_log_concave(targets.awkward_concave).sample(key, DRAWS)
    assert_moments(result.samples, 3.461168, 0.520388)
    assert result.guarantee is rj.Guarantee.GIVEN


def test_the_normalizer(key):
    assert_normalizer(make(*CASES["gamma"][:2]).sample(key, DRAWS), 0.2846829)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("log_density", "reference"),
    [
        (lambda x: jnp.where(x < -5, 100 * x, -jnp.inf), stats.weibull_max(1, -5, 0.01)),
        (lambda x: -jnp.abs(x - 3), stats.laplace(3)),
        (lambda x: jstats.gamma.logpdf(x, 2e4), stats.gamma(2e4)),  # large terms cancel
    ],
    ids=["support found by itself", "kink", "rounding is not convexity"],
)
def test_awkward_shapes(log_density, reference, key):
    assert_follows(rj.from_log_concave(log_density).sample(key, 50_000).samples, reference.cdf)


@pytest.mark.parametrize("start", [(3.0, 4.0), (-1.0, 1e-9), (-1e9, 1e9)])
def test_poor_starting_points(start, key):
    result = make(*CASES["normal"][:2], start=start).sample(key, DRAWS)
    assert_follows(result.samples, stats.norm.cdf)


@pytest.mark.parametrize(
    ("parameters", "domain", "message"),
    [
        ((-1, 0, 0, -0.5), (0, INF), "NOT_LOG_CONCAVE.*from_density"),
        ((0, 1, 0, 2), (-INF, INF), "NOT_LOG_CONCAVE.*from_density"),
        ((1, 0, 0, 0), (0, INF), "NO_ENVELOPE.*does not decay"),
        ((0, 0, 0, 0), (-INF, INF), "NO_ENVELOPE.*does not decay"),
        ((np.nan, 1, 0, 0), (-INF, INF), "NAN_DENSITY"),
        ((-INF, 0, 0, 0), (0, INF), "NO_ENVELOPE.*start="),
    ],
)
def test_refusals(parameters, domain, message, key):
    with pytest.raises(rj.SamplingError, match=message):
        make(parameters, domain).sample(key, DRAWS)
    result = make(parameters, domain, throw=False).sample(key, DRAWS, throw=False)
    assert not result.ok and np.isnan(result.samples).all()


def test_a_distant_second_mode_is_noticed(key):
    with pytest.raises(rj.SamplingError, match="NOT_LOG_CONCAVE"):
        rj.from_log_concave(targets.two_modes).sample(key, 100)


def test_bad_input():
    with pytest.raises(ValueError, match="scalar domain"):
        rj.from_log_concave(targets.chain, targets.whole_space(2))
    with pytest.raises(ValueError, match="inside the domain"):
        rj.from_log_concave(targets.gamma, (0, INF), start=[-1, 1])


def test_bad_lanes_fail_alone(key):
    def draw(key, scale):
        return rj.from_log_concave(lambda x: -scale * x**2).sample(key, 1)

    scales = jnp.ones(1000).at[5].set(jnp.nan).at[6].set(0.0).at[7].set(-1.0)
    result = jax.vmap(draw)(jax.random.split(key, 1000), scales)
    assert np.flatnonzero(~result.ok).tolist() == [5, 6, 7]
    assert np.flatnonzero(np.isnan(result.samples)).tolist() == [5, 6, 7]


@pytest.mark.optimised
def test_prefixes_and_budgets(key):
    sampler = make(*CASES["normal"][:2])
    whole = sampler.sample(key, DRAWS).samples
    assert np.array_equal(sampler.sample(key, 100, block_size=256).samples, whole[:100])
    for budget in (1000, 5000):
        result = sampler.sample(key, 6000, max_proposals=budget, throw=False)
        kept = result.num_accepted
        assert result.status == rj.Status.BUDGET_EXHAUSTED and result.num_proposed == budget
        assert 0.9 * budget < kept <= budget and np.array_equal(result.samples[:kept], whole[:kept])
        assert np.isnan(result.samples[kept:]).all()


@pytest.mark.slow
def test_gibbs_for_a_poisson_regression_matches_quadrature(key):
    covariate = np.linspace(-1, 2, 12)
    counts = np.array([0, 1, 0, 2, 1, 1, 3, 2, 4, 3, 7, 6])

    def log_posterior(intercept, slope):
        rate = intercept + slope * covariate
        return jnp.sum(counts * rate - jnp.exp(rate)) - (intercept**2 + slope**2) / 8

    def sweep(slope, key):
        first, second = jax.random.split(key)
        intercept = rj.from_log_concave(log_posterior, args=(slope,)).sample(first, 1).samples[0]
        slope = (
            rj.from_log_concave(lambda b: log_posterior(intercept, b)).sample(second, 1).samples[0]
        )
        return slope, jnp.stack([intercept, slope])

    def chain(key):
        return lax.scan(sweep, jnp.float32(0), jax.random.split(key, 40))[1][-1]

    ends = jax.jit(jax.vmap(chain))(jax.random.split(key, 8000))
    grid = np.stack(np.meshgrid(*[np.linspace(-2.5, 3, 400)] * 2), axis=-1).reshape(-1, 2)
    weights = np.asarray(jax.nn.softmax(jax.vmap(log_posterior)(*grid.T)), float)
    mean = weights @ grid
    assert_moments(ends, mean, np.sqrt(weights @ (grid - mean) ** 2))
    assert_mean(np.prod(ends - mean, axis=1), weights @ np.prod(grid - mean, axis=1))
