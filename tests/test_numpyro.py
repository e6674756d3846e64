"""`Density` as a NumPyro distribution, alone and inside models."""

import importlib
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from scipy import optimize, stats

from jaxreject.numpyro import Density
from tests import targets
from tests.checks import DRAWS, SIGMAS, assert_follows

pytestmark = pytest.mark.slow


def gamma(x, shape, rate):
    return (shape - 1) * jnp.log(x) - rate * x


def normal(x, mean=0.0, scale=1.0):
    return -(((x - mean) / scale) ** 2) / 2


def test_predictive_draws_under_a_plate(key):
    means = np.array([-1.0, 2.0])

    def model():
        with numpyro.plate("rows", DRAWS // 100, dim=-2):
            numpyro.sample("x", Density(normal, (0, np.inf), args=(means,)))

    draws = Predictive(model, num_samples=50)(key)["x"]
    assert draws.shape == (50, DRAWS // 100, 2)
    assert_follows(stats.truncnorm.cdf(draws, -means, np.inf, means).ravel(), stats.uniform.cdf)


def test_nuts_recovers_a_truncated_gamma(key):
    truth, low, high = np.array([3.0, 1.5]), 0.5, 5.0
    data = np.random.default_rng(0).gamma(truth[0], 1 / truth[1], 2000)
    data = data[(low < data) & (data < high)]

    def model():
        shape, rate = (numpyro.sample(name, dist.LogNormal(0, 2)) for name in ("shape", "rate"))
        with numpyro.plate("rows", len(data)):
            numpyro.sample("x", Density(gamma, (low, high), args=(shape, rate)), obs=data)

    def misfit(p):
        law = stats.gamma(p[0], scale=1 / p[1])
        return -np.mean(law.logpdf(data)) + np.log(law.cdf(high) - law.cdf(low))

    mcmc = MCMC(NUTS(model, dense_mass=True), num_warmup=150, num_samples=250, progress_bar=False)
    mcmc.run(key)
    draws = np.stack([mcmc.get_samples()[name] for name in ("shape", "rate")], axis=1)
    mean, sd = draws.mean(axis=0), draws.std(axis=0)
    assert np.all(sd < 0.1 * truth) and np.all(np.abs(mean - truth) < SIGMAS * sd)
    assert np.all(np.abs(mean - optimize.minimize(misfit, truth).x) < 0.5 * sd)


def test_svi_fits_a_guide(key):
    counts = np.array([3, 5, 4, 6, 2])

    def model():
        rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
        numpyro.sample("counts", dist.Poisson(rate).expand([5]).to_event(), obs=counts)

    def guide():
        shape = numpyro.param("shape", 4.0, constraint=constraints.greater_than(1))
        mean = numpyro.param("mean", 1.0, constraint=constraints.positive)
        law = Density(lambda x: gamma(x, shape, shape / mean), (0, np.inf), log_concave=True)
        numpyro.sample("rate", law)

    optimiser = numpyro.optim.Adam(lambda step: 0.05 / (1 + step / 100))
    svi = SVI(model, guide, optimiser, Trace_ELBO(num_particles=16))
    fitted = svi.run(key, 1500, progress_bar=False).params
    np.testing.assert_allclose([fitted["shape"], fitted["mean"]], [22, 22 / 6], rtol=0.1)


def test_parameters_ends_and_points_broadcast():
    means, lows = np.array([0.0, 1.0, 2.0]), np.array([[-1.0], [0.5]])
    law = Density(normal, (lows, 4), args=(means,), log_concave=True)
    assert (law.batch_shape, law.event_shape, law.has_rsample) == ((2, 3), (), True)
    x = np.linspace(0.6, 3, 12).reshape(4, 1, 3)
    exact = stats.truncnorm(lows - means, 4 - means, means)
    log_prob, cdf = jax.jit(lambda law: (law.log_prob(x), law.cdf(x)))(law)
    np.testing.assert_allclose(log_prob, exact.logpdf(x), atol=1e-5)
    np.testing.assert_allclose(cdf, exact.cdf(x), atol=1e-5)
    wider = law.expand((5, 2, 3))
    assert jax.eval_shape(lambda: wider.rsample(jax.random.PRNGKey(0), (7,))).shape == (7, 5, 2, 3)


def test_it_is_a_pytree_even_with_closed_over_tracers():
    def build(mean):
        return Density(lambda x: normal(x, mean), log_concave=True)

    means = jnp.array([0.0, 3.0])
    laws = jax.vmap(build)(means)
    values = jax.jit(jax.vmap(lambda law: law.log_prob(1.0)))(laws)
    np.testing.assert_allclose(values, stats.norm.logpdf(1, means), atol=1e-5)


def test_observations_share_one_envelope():
    law = Density(gamma, (1, 4), args=(2.0, 1.0), max_cells=64).expand([777])
    program = jax.jit(type(law).log_prob).lower(law, jnp.full(777, 2.0)).as_text()
    assert "<64x" in program and "<777x64x" not in program


def test_support():
    assert Density(normal).support is constraints.real
    assert Density(normal, (1, np.inf)).support == constraints.greater_than(1.0)
    assert Density(normal, (-np.inf, 1)).support == constraints.less_than(1.0)
    assert Density(normal, (0, 1)).support == constraints.interval(0.0, 1.0)


def test_bad_arguments():
    with pytest.raises(ValueError, match="throughout"):
        Density(normal, (0, [1, np.inf]))
    with pytest.raises(TypeError, match="max_cells"):
        Density(normal, log_concave=True, max_cells=64)
    with pytest.raises(ValueError, match="scalar"):
        Density(lambda x: x * jnp.ones(2))


def test_a_missing_numpyro_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "numpyro.distributions", None)
    monkeypatch.delitem(sys.modules, "jaxreject.numpyro")
    with pytest.raises(ImportError, match=r"\.\[numpyro\]"):
        importlib.import_module("jaxreject.numpyro")


def test_traced_ends_may_be_infinite():
    @jax.jit
    def mapped(low, high, u):
        support = Density(normal, (low, high)).support
        transform = dist.biject_to(support)
        x = transform(u)
        return x, support(x), transform.inv(x), transform.log_abs_det_jacobian(u, x)

    low, high = np.array([1, 1, -np.inf, -np.inf]), np.array([3, np.inf, 3, np.inf])
    x, inside, back, log_slope = mapped(low, high, jnp.full(4, 0.5))
    share = 1 / (1 + np.exp(-0.5))
    np.testing.assert_allclose(x, [1 + 2 * share, 1 + np.exp(0.5), 3 - np.exp(0.5), 0.5], 1e-6)
    np.testing.assert_allclose(log_slope, [np.log(2 * share * (1 - share)), 0.5, 0.5, 0], 1e-5)
    assert inside.all() and np.allclose(back, 0.5)


def test_a_large_batch_is_drawn_row_by_row_and_keeps_its_derivative(key):
    def draw(shapes, count):
        return Density(targets.gamma, (0, jnp.inf), args=(shapes,)).sample(key, (count,))

    shapes = jnp.linspace(1, 10, 100_000)
    assert_follows(stats.gamma.cdf(draw(shapes, 2), shapes).ravel(), stats.uniform.cdf)
    shapes = jnp.linspace(1, 10, 256)
    draws, slopes = jax.jit(lambda a: jax.jvp(lambda a: draw(a, 1)[0], (a,), (a * 0 + 1,)))(shapes)
    np.testing.assert_allclose(slopes, jax.lax.random_gamma_grad(shapes, draws), rtol=2e-3)


def test_a_fixed_density_is_built_ahead_with_any_check_on(key):
    def use(key, x):
        density = Density(lambda x, mean: -((x - mean) ** 2) / 2, (-1, 1), args=(0.5,))
        return density.sample(key, (3,)), jax.grad(density.log_prob)(x)

    x = jnp.zeros(())
    assert "prove_envelope" not in jax.jit(use).lower(key, x).as_text()
    draws, slope = jax.jit(use)(key, x)
    with jax.debug_infs(True), jax.transfer_guard("disallow"):
        eager = Density(lambda x, mean: -((x - mean) ** 2) / 2, (-1, 1), args=(0.5,)).sample(
            key, (3,)
        )
    np.testing.assert_allclose([*draws, slope], [*eager, 0.5], rtol=1e-5)
