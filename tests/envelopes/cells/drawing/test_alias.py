"""The alias table is exact: every unit of weight goes to its own entry."""

import jax
import numpy as np
import pytest

from jaxreject._envelopes.cells.drawing.alias import TOTAL_WEIGHT, build_alias


@pytest.mark.parametrize("seed", range(20))
def test_the_table_gives_each_entry_exactly_its_weight(seed):
    rng, size = np.random.default_rng(seed), 64
    shares = rng.random(size) ** rng.choice([0, 1, 40]) * (rng.random(size) < rng.choice([0.1, 1]))
    weights = np.floor(shares / max(shares.sum(), 1) * TOTAL_WEIGHT).astype(np.int64)
    weights[rng.integers(size)] += TOTAL_WEIGHT - weights.sum()
    alias = jax.jit(build_alias)(weights.astype(np.uint32))
    own, other = np.divmod(np.asarray(alias.columns, np.int64), 2 * size)
    sides = np.concatenate([own, TOTAL_WEIGHT // size - own])
    assert sides.min() >= 0
    assert np.array_equal(np.bincount(np.r_[:size, other], sides, size), weights)

    # A word's last bit is unused, so each unit of weight has two words.
    columns = np.arange(size)
    first_aliased = columns * (2**32 // size) + 2 * own
    assert np.array_equal(alias.pick(first_aliased.astype(np.uint32)), other)
    last_own = (first_aliased - 1)[own > 0].astype(np.uint32)
    assert np.array_equal(alias.pick(last_own), columns[own > 0])
