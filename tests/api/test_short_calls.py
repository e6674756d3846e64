"""An eager call for a few draws uses small buffers and programs. No result may show it."""

import jax
import numpy as np
import pytest

import jaxreject as rj
from jaxreject._engine import host_blocks
from tests import targets
from tests.api.test_eager import SAMPLERS, assert_same


def test_open_rows_are_settled_and_results_are_the_users_own(key):
    sampler, n = SAMPLERS["scalar"](), 40_000
    pinned, spend = jax.device_put(sampler, jax.devices()[0]), jax.jit(abs, donate_argnums=0)
    evaluations = []
    for own in jax.random.split(key, 12):
        result = sampler.sample(own, n)
        evaluations.append(result.num_evaluations)
        assert np.array_equal(result.samples, sampler.sample(own, 8 * n).samples[:n])
        assert not pinned.sample(own, n).samples.committed
        spend(result.samples)
        assert result.samples.is_deleted()
    assert any(evaluations) and not all(evaluations)


def test_a_short_call_hides_no_fault(key):
    sampler = rj.from_proposal(targets.normal, rj.proposals.StudentT(5.0), -3.0)
    for _ in range(2):
        with pytest.raises(rj.SamplingError, match="bound"):
            sampler.sample(key, 10)


def test_a_short_call_may_outlast_one_slice(key, monkeypatch):
    sampler = rj.from_proposal(targets.normal, rj.proposals.StudentT(5.0), 5.0)
    expected = sampler.sample(key, 10)
    monkeypatch.setattr(host_blocks, "_FIRST_OPERATIONS", 0)
    assert expected.num_proposed > 32
    assert_same(sampler.sample(key, 10), expected)
