"""`from_fit`: acceptance rates, the distribution of the draws, and refusals.

Each new density is compiled afresh, so the cases of one shape are branches of one function.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.stats import norm
from scipy import stats

import jaxreject as rj
from jaxreject import from_fit
from tests import targets
from tests.checks import DRAWS, SIGMAS, assert_follows, assert_mean, assert_normalizer

WIDE_DRAWS = 100_000
RNG = np.random.default_rng(0)
WHITEN = np.linalg.qr(RNG.normal(size=(20, 20)))[0] / np.logspace(-1, 1, 20)[:, None]
SCALES = np.logspace(-4, 4, 20)
ROWS = RNG.normal(size=(1000, 10))
LABELS = (RNG.logistic(size=1000) < ROWS @ RNG.normal(size=10)).astype(float)


def regression(z):
    logits = jnp.asarray(ROWS) @ z["slopes"]
    return jnp.sum(LABELS * logits - jax.nn.softplus(logits)) - jnp.sum(z["slopes"] ** 2) / 50


def two_modes(z):
    near, far = norm.logpdf(z["slopes"]).sum(), norm.logpdf(z["slopes"], 8.0, 0.7).sum()
    return jnp.logaddexp(math.log(0.7) + near, math.log(0.3) + far)


SCALAR = {
    "gamma": targets.gamma,
    "arcsine": lambda x: -0.5 * jnp.log(x * (1 - x)),
    "normal": targets.normal,
    "mode outside": lambda x: norm.logpdf(x, 1.1, 0.005),
    "two modes": targets.two_modes,
    "cauchy": lambda x: -jnp.log1p(x**2),
    "overflow": lambda x: jnp.log(jnp.exp(x) / (1 + jnp.exp(x)) ** 2),
    "flat": lambda x: 0 * x,
    "pole": lambda x: -jnp.log(x),
}
TEN = {"regression": regression, "two modes": two_modes}
TWENTY = {
    "ill-conditioned": lambda x: -jnp.sum((jnp.asarray(WHITEN) @ (x - 3)) ** 2) / 2,
    "skewed": lambda x: jnp.sum(10 * x - jnp.exp(x)),
    "scaled": lambda x: norm.logpdf(x, 5 * SCALES, SCALES).sum() + 1000,
    "rough": lambda x: jnp.sum(targets.normal(x) + 3 * jnp.cos(20 * x)),
}


def family(cases, default_initial):
    """Return a function that fits one of `cases` by name. All share one compiled program."""

    def log_density(x, index):
        return lax.switch(index, list(cases.values()), x)

    def fit(key, name, initial=default_initial, **options):
        return from_fit(key, log_density, initial, args=(list(cases).index(name),), **options)

    return fit


fit_scalar = family(SCALAR, 0.5)
fit_ten = family(TEN, {"slopes": np.zeros(10)})
fit_twenty = family(TWENTY, [0] * 20)


def draw(sampler, n):
    """Make n draws, and check that the estimated bound held without a restart."""
    result = sampler.sample(jax.random.key(1), n)
    assert result.guarantee is rj.Guarantee.ESTIMATED
    assert result.num_restarts == 0
    return result


def assert_standard_normal(z):
    """Check both the coordinates and the radius of each row."""
    assert_follows(z.ravel(), stats.norm.cdf)
    assert_follows(np.sum(z**2, axis=1), stats.chi2(z.shape[1]).cdf)


@pytest.mark.slow
def test_ill_conditioned_gaussian(key):
    result = draw(fit_twenty(key, "ill-conditioned"), WIDE_DRAWS)
    assert result.acceptance_rate >= 0.3
    assert_standard_normal((np.asarray(result.samples, float) - 3) @ WHITEN.T)
    assert_normalizer(result, 10 * math.log(2 * math.pi))


@pytest.mark.slow
def test_skewed_target(key):
    result = draw(fit_twenty(key, "skewed"), WIDE_DRAWS)
    assert result.acceptance_rate >= 0.05
    assert_follows(result.samples.ravel(), stats.loggamma(10).cdf)
    assert_follows(np.exp(result.samples).sum(axis=1), stats.gamma(200).cdf)


@pytest.mark.slow
def test_scales_from_tiny_to_huge(key):
    result = draw(fit_twenty(key, "scaled"), WIDE_DRAWS)
    assert result.acceptance_rate >= 0.3
    assert_standard_normal(np.asarray(result.samples, float) / SCALES - 5)


@pytest.mark.slow
def test_a_hopeless_fit_is_refused(key):
    with pytest.raises(rj.SamplingError, match=r"(?s)NO_ENVELOPE: .* acceptance rate of .*MCMC"):
        fit_twenty(key, "rough")


@pytest.mark.slow
def test_two_modes_in_proportion(key):
    result = draw(fit_ten(key, "two modes"), WIDE_DRAWS)
    x = np.asarray(result.samples["slopes"], float)
    far = x.mean(axis=1) > 4
    assert_mean(far, 0.3)
    assert_standard_normal(np.where(far[:, None], (x - 8) / 0.7, x))


@pytest.mark.slow
def test_regression_matches_nuts(key):
    infer = pytest.importorskip("numpyro.infer")
    diagnostics = pytest.importorskip("numpyro.diagnostics")
    result = draw(fit_ten(key, "regression"), WIDE_DRAWS)
    assert result.acceptance_rate >= 0.1
    kernel = infer.NUTS(potential_fn=lambda z: -regression(z))
    mcmc = infer.MCMC(kernel, num_warmup=500, num_samples=5000, progress_bar=False)
    mcmc.run(key, init_params={"slopes": jnp.zeros(10)})
    ours, theirs = (np.asarray(z["slopes"], float) for z in (result.samples, mcmc.get_samples()))
    centre = ours.mean(axis=0)
    for power in (1, 2):
        a, b = (ours - centre) ** power, (theirs - centre) ** power
        variance = a.var(axis=0) * (1 / len(a) + 1 / diagnostics.effective_sample_size(b[None]))
        assert np.all(np.abs(a.mean(axis=0) - b.mean(axis=0)) < SIGMAS * np.sqrt(variance))


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("name", "domain", "cdf"),
    [
        ("gamma", (0, np.inf), stats.gamma(2.5).cdf),
        ("arcsine", (0, 1), stats.arcsine.cdf),
        ("normal", (-1e6, 1e6), stats.norm.cdf),
        ("mode outside", (-1, 1), stats.truncnorm(-420, -20, 1.1, 0.005).cdf),
        (
            "two modes",
            (-np.inf, np.inf),
            lambda x: (stats.norm.cdf(x) + stats.norm.cdf(x - 20)) / 2,
        ),
        ("cauchy", (-np.inf, np.inf), stats.cauchy.cdf),
        ("overflow", (-np.inf, np.inf), stats.logistic.cdf),
    ],
)
def test_scalar_targets(key, name, domain, cdf):
    result = draw(fit_scalar(key, name, domain=domain), DRAWS)
    assert result.acceptance_rate >= 0.3
    assert_follows(result.samples, cdf)


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("name", "initial", "domain", "message"),
    [
        ("gamma", -1.0, (0, np.inf), "NO_ENVELOPE: the start has zero"),
        ("two modes", 100.0, (-np.inf, np.inf), "the start has zero.*initial = 100"),
        ("gamma", 1.0, (-np.inf, np.inf), "NAN_DENSITY: log_density is nan"),
        ("flat", 0.0, (-np.inf, np.inf), "improper"),
        ("pole", 0.5, (0, 1), "pole.*improper"),
    ],
)
def test_refusals(key, name, initial, domain, message):
    with pytest.raises(rj.SamplingError, match=message):
        fit_scalar(key, name, initial, domain=domain)
    sampler = fit_scalar(key, name, initial, domain=domain, throw=False)
    assert sampler.sample(key, DRAWS, throw=False).status == rj.Status.NO_ENVELOPE


@pytest.mark.slow
def test_the_rate_is_known_before_drawing(key):
    sampler = fit_twenty(key, "skewed")
    assert abs(sampler.acceptance_rate / draw(sampler, 10_000).acceptance_rate - 1) < 0.05


@pytest.mark.slow
def test_a_low_rate_warns(key):
    """A fit cannot follow a comb, so its bound stands e^8 above nearly all of the mass."""

    def comb(x):
        return targets.normal(x) + jnp.where(x % 0.25 < 5e-5, 0.0, -8.0)

    with pytest.warns(UserWarning, match="acceptance rate is about.*progress=True"):
        sampler = from_fit(key, comb, 1e-5)
    assert 1e-5 < sampler.acceptance_rate < 1e-3


@pytest.mark.slow
def test_new_values_do_not_recompile(key, compilations):
    fit_scalar(key, "gamma", domain=(0, np.inf))
    compilations.clear()
    fit_scalar(key, "normal", 2.0, domain=(1, 5))
    assert not compilations


@pytest.mark.slow
def test_funnel_under_jit_and_vmap_in_float64(key, float64):
    def funnel(z, spread):
        return norm.logpdf(z[0], 0.0, spread) + norm.logpdf(z[1], 0.0, jnp.exp(z[0] / 2))

    def fit_and_draw(spread):
        sampler = from_fit(key, funnel, [1.0, 1.0], args=(spread,))
        return sampler.sample(jax.random.key(1), WIDE_DRAWS)

    results = jax.jit(jax.vmap(fit_and_draw))(jnp.array([1.0, np.nan]))
    assert results.status.tolist() == [rj.Status.OK, rj.Status.NO_ENVELOPE]
    v, x = np.asarray(results.samples[0]).T
    assert_standard_normal(np.stack([v, x / np.exp(v / 2)], axis=1))


@pytest.mark.slow
def test_bad_arguments(key):
    with pytest.raises(TypeError, match="initial must be a real number"):
        from_fit(key, targets.normal, "zero")
    with pytest.raises(ValueError, match="components must be at least 1"):
        from_fit(key, targets.normal, 0.0, components=0)
    with pytest.raises(ValueError, match="at least one number"):
        from_fit(key, jnp.sum, [])
