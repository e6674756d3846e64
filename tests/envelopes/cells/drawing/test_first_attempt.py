"""The first attempt places a point where a full attempt would, or leaves it blank."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxreject._envelopes.cells.drawing.first_attempt import (
    _float_records,
    _place_float,
    _place_integer,
)
from jaxreject._envelopes.cells.geometry import Cells

SLOPES = np.array([0, 1e-9, -0.01, 0.25, -0.3, -0.5, 0.5, -0.6, 3, -40])


@pytest.mark.parametrize("axes", [1, 2])
def test_points_are_placed_at_their_quantiles_to_rounding(axes, dtype):
    zero = jnp.zeros((len(SLOPES), axes))
    cells = Cells(zero, zero + 1, zero + SLOPES[:, None], *[zero[:, 0]] * 4)
    records, usable = _float_records(cells, dtype)
    usable = np.asarray(usable[:, 0])
    assert np.array_equal(usable, (np.abs(SLOPES) <= 0.5) | (axes > 1))

    u = np.linspace(0, 1 - 2.0**-18, 1000).astype(dtype)[:, None]
    found = jax.jit(lambda u: _place_float(records[usable, 0].T, u, axes == 1))(u)
    decay = np.maximum(np.abs(SLOPES[usable]), 1e-30)
    travelled = -np.log1p(u * np.expm1(-decay)) / decay
    expected = np.where(SLOPES[usable] > 0, 1 - travelled, travelled)
    tolerance = (4e-7 if dtype == "float32" else 2e-14) * np.where(decay > 1, 4, 1)
    assert np.all(np.abs(found - expected) <= tolerance)
    assert found.min() >= 0 and found.max() <= 1
    assert np.isnan(_place_float(records[0, 0], jnp.asarray(1 - 2.0**-20), axes == 1))


def test_an_integer_is_given_only_if_later_words_cannot_change_it():
    rng = np.random.default_rng(0)
    counts, words = 2 ** rng.uniform(0, 31, 10_000), rng.integers(2**32, size=10_000)
    counts = counts.astype(np.int64)
    found = np.asarray(
        _place_integer((np.int32(-5), counts.astype(np.int32)), words.astype(np.uint32))
    )
    least, most = words * counts >> 32, (words + 1) * counts - 1 >> 32
    is_given = found != np.iinfo(np.int32).min
    assert np.array_equal(found[is_given] + 5, least[is_given])
    assert np.array_equal(least[is_given], most[is_given])
    assert 0.9 < is_given.mean() < 1
