"""Other libraries' distributions as proposals, against the real libraries."""

import importlib
import math
import warnings

import jax
import jax.numpy as jnp
import pytest
from scipy import stats

import jaxreject as rj
from tests.checks import assert_follows, assert_normalizer

MODULES = {
    "numpyro": "numpyro.distributions",
    "distrax": "distrax",
    "flowjax": "flowjax.distributions",
    "tfp": "tensorflow_probability.substrates.jax.distributions",
}
N = 300_000

# Their own use of deprecated JAX names is not ours to fail on.
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


@pytest.fixture(params=MODULES)
def library(request):
    with warnings.catch_warnings(action="ignore"):
        return importlib.import_module(MODULES[request.param])


def standard_normal(x):
    return -0.5 * jnp.sum(x**2)


@pytest.mark.parametrize("shape", [(), (2,)])
def test_scalar_and_vector_parameters_with_a_legacy_key(library, shape):
    proposal = library.Normal(jnp.zeros(shape), jnp.full(shape, 1.5))
    log_mass = math.prod(shape) * math.log(2 * math.pi) / 2
    log_bound = log_mass + math.prod(shape) * math.log(1.5)
    result = rj.sample(
        jax.random.PRNGKey(0), standard_normal, N, proposal=proposal, log_bound=log_bound
    )
    assert result.samples.shape == (N, *shape)
    assert_follows(result.samples.ravel(), stats.norm.cdf)
    assert_normalizer(result, log_mass)


@pytest.mark.slow
def test_traced_parameters_and_rows(library, key):
    means = jnp.linspace(-50, 50, 20_000)
    result = rj.sample_each(
        key,
        lambda x, mean: standard_normal(x - mean),
        (means,),
        proposal=lambda mean: library.Normal(mean, 1.5),
        log_bound=1.33,
    )
    assert_follows(result.samples - means, stats.norm.cdf)


@pytest.mark.slow
def test_new_parameters_do_not_recompile(library, key, compilations):
    proposals = [library.Normal(jnp.array(0.0), jnp.array(scale)) for scale in (1.5, 2.0)]
    for proposal in proposals:
        compilations.clear()
        rj.sample(key, standard_normal, 3, proposal=proposal, log_bound=2.0)
    assert not compilations


@pytest.mark.slow
def test_a_proposal_that_misses_part_of_the_support_is_refused(library, key):
    with pytest.raises(rj.SamplingError, match="support"):
        rj.find_bound(key, standard_normal, library.Uniform(jnp.array(0.0), jnp.array(1.0)))


@pytest.mark.parametrize("library", ["numpyro", "tfp"], indirect=True)
def test_a_mixture_respects_each_components_support(library, key):
    parts = [
        library.Uniform(0.0, 0.5),
        library.Uniform(0.0, 1.0),
        library.Exponential(4.0),
        library.Normal(0.0, 1.0),
    ]
    proposal = rj.proposals.Mixture([1, 1, 1, 1], parts)
    result = rj.sample(key, lambda x: 0.0, N, proposal=proposal, log_bound=3.0, domain=(-1, 1))
    assert_follows(result.samples, stats.uniform(-1, 2).cdf)
