import jax
import numpy as np
import pytest

from jaxreject._envelopes.cells.alias import TOTAL, build_alias


@pytest.mark.parametrize("seed", range(20))
def test_the_table_gives_each_entry_exactly_its_weight(seed):
    rng, size = np.random.default_rng(seed), 64
    shares = rng.random(size) ** rng.choice([0, 1, 40]) * (rng.random(size) < rng.choice([0.1, 1]))
    weights = np.floor(shares / max(shares.sum(), 1) * TOTAL).astype(np.int64)
    weights[rng.integers(size)] += TOTAL - weights.sum()
    thresholds, entries = jax.jit(build_alias)(weights.astype(np.uint32))
    own = np.asarray(thresholds, np.int64)
    sides = np.stack([own, TOTAL // size - own], axis=1).ravel()
    assert sides.min() >= 0
    assert np.array_equal(np.bincount(entries, sides, size), weights)
