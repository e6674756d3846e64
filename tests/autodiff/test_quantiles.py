"""`ppf`: its accuracy, its edge cases and its derivatives."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxreject as rj
from jaxreject._autodiff import integrals
from tests.targets import gamma

TAIL = np.geomspace(1e-7, 1e-3, 20)
U = np.concatenate([TAIL, np.linspace(0.001, 0.999, 5001), 1 - TAIL[::-1]])


def test_the_error_in_u(dtype):
    u = U.astype(dtype)
    for shape in (0.3, 2.5, 40.0):
        x = np.asarray(rj.from_density(gamma, (0, np.inf), args=(shape,)).ppf(u), float)
        error = abs(stats.gamma(shape).cdf(x) - u)
        assert error.max() < {"float32": 3e-7, "float64": 1e-11}[dtype]
        assert (error / np.minimum(u, 1 - u)).max() < 1e-4
        assert (np.diff(x) >= 0).all()


def test_ends_shapes_and_one_quadrature(monkeypatch):
    sampler = rj.from_density(gamma, (0, np.inf), args=(2.5,))
    median = jax.jit(sampler.ppf)(0.5)
    monkeypatch.setattr(integrals, "integrate", None)
    assert abs(sampler.cdf(median) - 0.5) < 1e-6
    expected = [[0, np.inf], [np.nan, np.nan]]
    assert np.array_equal(sampler.ppf([[0, 1], [-0.1, np.nan]]), expected, equal_nan=True)
    assert "_quadrature" not in vars(pickle.loads(pickle.dumps(sampler)))
    with pytest.raises(TypeError, match="ppf needs a scalar continuous target"):
        rj.from_proposal(lambda x: -x * x, rj.proposals.Normal(), 1.0).ppf(0.5)


@pytest.mark.slow
def test_no_quantile_falls_in_a_gap():
    sampler = rj.from_density(lambda x: jnp.where(abs(x) > 1, 0.0, -jnp.inf), (-2, 4))
    u = U[abs(U - 0.25) > 1e-5]
    assert np.allclose(sampler.ppf(u), np.where(u < 0.25, 4 * u - 2, 4 * u), atol=1e-5)


@pytest.mark.slow
def test_derivatives():
    def quantiles(scale, end, u):
        return rj.from_log_concave(lambda x: -x / scale, (end, np.inf)).ppf(u)

    u = jnp.array([0.0, 0.1, 0.975])
    by_scale, by_end, by_u = jax.jit(jax.jacrev(quantiles, (0, 1, 2)))(2.0, 1.0, u)
    assert np.allclose(by_scale, -np.log1p(-u), atol=1e-4)
    assert np.allclose(by_end, 1, atol=1e-4)
    assert np.allclose(np.diag(by_u)[1:], 2 / (1 - u[1:]), rtol=1e-4)


@pytest.mark.slow
def test_numpyro_icdf():
    from jaxreject.numpyro import Density

    shapes, u = np.array([2.0, 5.0]), np.array([[0.1], [0.8]])
    law = Density(gamma, (0, np.inf), args=(shapes,), log_concave=True)
    assert np.allclose(law.icdf(u), stats.gamma(shapes).ppf(u), rtol=1e-4)
