import jax
import jax.numpy as jnp
import numpy as np

from jaxreject._envelopes.cells.geometry import Cells
from jaxreject._envelopes.cells.shortcut import Shortcut


def test_the_polynomial_is_the_quantile_to_rounding(dtype):
    slopes = np.array([0, 1e-9, -0.01, 0.25, -0.3, -0.5, 0.5, -0.6])
    zero = jnp.zeros(len(slopes))
    cells = Cells(
        zero[:, None], zero[:, None] + 1, jnp.asarray(slopes)[:, None], zero, zero, zero, zero
    )
    sides, uniform = np.meshgrid(np.arange(9), np.linspace(0, 1 - 2.0**-18, 1000).astype(dtype))
    found = jax.jit(lambda: Shortcut.of(cells, jnp.arange(9), dtype).quantile(sides, uniform))()
    decay = np.maximum(np.abs(slopes[:7]), 1e-30)
    travelled = -np.log1p(uniform[:, :7] * np.expm1(-decay)) / decay
    expected = np.where(slopes[:7] > 0, 1 - travelled, travelled)
    np.testing.assert_allclose(
        found[:, :7], expected, rtol=0, atol=4e-7 if dtype == "float32" else 2e-14
    )
    assert found[:, :7].min() >= 0 and found[:, :7].max() <= 1
    assert np.isnan(found[:, 7:]).all()  # a steep cell, and a cap
