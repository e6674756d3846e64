"""JAX's checks for NaN, infinity and transfers do not stop the library's own work."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxreject as rj
from tests import targets
from tests.chips import branches_for

POSITIVE = (0, np.inf)


@contextlib.contextmanager
def every_check():
    with jax.debug_nans(True), jax.debug_infs(True), jax.transfer_guard("disallow"):
        yield


@pytest.mark.parametrize("chip", [None, pytest.param("A100", marks=pytest.mark.slow)])
def test_a_draw_and_all_that_is_read_from_it(chip, key):
    with branches_for(chip) if chip else contextlib.nullcontext(), every_check():
        sampler = rj.from_density(targets.gamma, POSITIVE, max_cells=32)
        results = [sampler.sample(key, 1000), *sampler.stream(key, 1000)]
        results.append(rj.sample(key, targets.gamma, 1000, domain=POSITIVE, max_cells=32))
        read = [(x.check().samples, x.log_normalizer, x.num_proposed, repr(x)) for x in results]
        rate = sampler.acceptance_rate
        with pytest.raises(rj.SamplingError, match="above log_bound"):
            rj.sample(key, targets.normal, 100, proposal=rj.proposals.Normal(), log_bound=-3.0)
    assert all(np.array_equal(each[0], read[0][0]) and each[2] >= 1000 for each in read)
    assert 0.9 < rate <= 1


@pytest.mark.slow
def test_rows(key):
    shapes = jnp.linspace(1, 10, 100)
    with every_check():
        result = rj.sample_each(key, targets.gamma, (shapes,), domain=POSITIVE)
    assert result.ok.all()


def test_the_checks_stay_on_for_the_callers_code(key):
    sampler = rj.from_proposal(targets.normal, rj.proposals.Cauchy(), 1.34)
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        for chunk in sampler.stream(key, 100, chunk_size=50):
            jnp.log(chunk.samples)
