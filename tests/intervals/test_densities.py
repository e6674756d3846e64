"""Library densities are bounded soundly, and closely where they have mass."""

import jax.numpy as jnp
import jax.scipy.stats as stats
import numpy as np
import pytest

from tests.intervals.soundness import assert_sound, integer_boxes, random_boxes

COVARIANCE = np.array([[1.0, 0.6], [0.6, 2.0]], np.float32)
DATA = np.array([0.2, 0.9, 0.4], np.float32)

CONTINUOUS = {
    "beta": (0.5, 2.5),
    "cauchy": (0.3, 2.0),
    "chi2": (3.0,),
    "expon": (),
    "gamma": (2.5, 0.0, 3.0),
    "gennorm": (1.5,),
    "gumbel_l": (),
    "gumbel_r": (),
    "laplace": (),
    "logistic": (),
    "norm": (1.0, 0.3),
    "pareto": (2.0, -1.0),
    "t": (4.0,),
    "truncnorm": (-1.0, 2.0),
    "uniform": (),
    "vonmises": (2.0,),
    "wrapcauchy": (0.4,),
}
DISCRETE = {
    "poisson": (30.0,),
    "binom": (40, 0.3),
    "nbinom": (5, 0.3),
    "geom": (0.2,),
    "bernoulli": (0.2,),
    "betabinom": (20, 2.0, 3.0),
}


def assert_close_and_sound(functions, shape=()):
    """Check random boxes for soundness, and one narrow box inside every support for closeness."""
    low, high = random_boxes(np.random.default_rng(6), np.float32, shape)
    low[0], high[0] = 0.6, 0.601
    for name, bounds in assert_sound(functions, low, high).items():
        assert bounds.tilted_upper[0] - bounds.tilted_lower[0] < 2e-3, name
        assert not bounds.may_be_nan[0], name


def test_continuous_densities():
    assert_close_and_sound(
        {
            name: lambda x, name=name, args=args: getattr(stats, name).logpdf(x, *args)
            for name, args in CONTINUOUS.items()
        }
    )


def test_densities_of_a_parameter():
    assert_close_and_sound(
        {
            "gamma": lambda a: stats.gamma.logpdf(DATA, a).sum(),
            "beta": lambda a: stats.beta.logpdf(0.3, a, 2.0),
            "binom": lambda p: stats.binom.logpmf(3, 10, p),
            "probit": lambda m: stats.norm.logcdf(DATA * m).sum(),
        }
    )


def test_densities_of_vectors():
    assert_close_and_sound(
        {
            "normal": lambda x: stats.multivariate_normal.logpdf(x, DATA[:2], COVARIANCE),
            "location and scale": lambda x: stats.norm.logpdf(DATA, x[0], x[1]).sum(),
            "dirichlet": lambda x: stats.dirichlet.logpdf(x / 2, 4 * DATA),
        },
        (2,),
    )


@pytest.mark.slow
def test_mass_functions():
    functions = {
        name: lambda k, name=name, args=args: getattr(stats, name).logpmf(k, *args)
        for name, args in DISCRETE.items()
    }
    low, high = integer_boxes(np.random.default_rng(7), np.int32)
    low[0] = high[0] = 1
    for name, bounds in assert_sound(functions, low, high).items():
        assert bounds.upper[0] - bounds.lower[0] < 2e-3, name


def test_numpyro_densities():
    dist = pytest.importorskip("numpyro.distributions")
    weights = dist.Categorical(jnp.array([0.3, 0.7]))
    assert_close_and_sound(
        {
            "lognormal": dist.LogNormal(0.0, 0.5, validate_args=False).log_prob,
            "weibull": dist.Weibull(1.0, 5.0, validate_args=False).log_prob,
            "mixture": dist.MixtureSameFamily(weights, dist.Normal(DATA[:2], 0.5)).log_prob,
            "truncated": lambda m: dist.TruncatedNormal(m, 1.0, low=0.0).log_prob(0.5),
            "logits": lambda m: dist.Bernoulli(logits=m * DATA).log_prob(np.array([1, 0, 1])).sum(),
        }
    )
