"""A call for a few draws is prepared once, and may get its own program. No result may show it."""

import collections
import pickle

import jax
import numpy as np
import pytest

import jaxreject as rj
from jaxreject._engine import host_blocks
from jaxreject._envelopes.cells import tailored
from tests import targets
from tests.api.test_eager import SAMPLERS, assert_same


@pytest.fixture(autouse=True)
def programs(monkeypatch):
    monkeypatch.setattr(tailored, "_calls", collections.Counter())
    monkeypatch.setattr(tailored, "_programs", {})
    return tailored._programs


def repeat(sampler, key, n, times=tailored._PRICE):
    return [sampler.sample(key, n) for _ in range(times)][-1]


@pytest.mark.optimised
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(
    ("kind", "n"), [("scalar", 1), ("scalar", 30_000), ("plane", 2), ("integers", 3)]
)
def test_the_same_draws_to_the_last_bit(kind, n, x64, key, programs):
    with jax.enable_x64(x64):
        sampler, keys = SAMPLERS[kind](), list(jax.random.split(key, 300 if n < 10 else 20))
        expected = [sampler.sample(key, n, block_size=8).samples for key in keys]
        repeat(sampler, key, n)
        assert len(programs) == 1
        assert np.array_equal([sampler.sample(key, n).samples for key in keys], expected)


def test_open_rows_are_settled_and_results_are_the_users_own(key, programs):
    sampler, n = SAMPLERS["scalar"](), 40_000
    repeat(sampler, key, n)
    assert len(programs) == 1
    pinned, spend = jax.device_put(sampler, jax.devices()[0]), jax.jit(abs, donate_argnums=0)
    evaluations = []
    for own in jax.random.split(key, 12):
        result = sampler.sample(own, n)
        evaluations.append(result.num_evaluations)
        assert_same(result, sampler.sample(own, n, block_size=1024))
        assert not pinned.sample(own, n).samples.committed
        spend(result.samples)
        assert result.samples.is_deleted()
    assert any(evaluations) and not all(evaluations)


def test_each_program_doubles_the_calls_that_the_next_needs(key, programs):
    sampler = SAMPLERS["scalar"]()
    repeat(sampler, key, 1, tailored._PRICE - 1)
    assert not programs
    for n in range(1, 6):
        repeat(sampler, key, n, 2 * tailored._PRICE - 1)
    assert len(programs) == 1


@pytest.mark.parametrize(("kind", "block_size"), [("proposal", 32), ("tangents", 4)])
def test_a_prepared_call_gives_what_any_other_does(kind, block_size, key):
    sampler = SAMPLERS[kind]()
    for own in jax.random.split(key, 3):
        result, expected = sampler.sample(own, 10), sampler.sample(own, 10, block_size=block_size)
        assert np.array_equal(result.samples, expected.samples)
        assert_same(result, expected)
    assert sampler._prepared[10]
    assert_same(pickle.loads(pickle.dumps(sampler)).sample(own, 10), expected)


def test_a_prepared_call_hides_no_fault(key):
    sampler = rj.from_proposal(targets.normal, rj.proposals.StudentT(5.0), -3.0)
    for _ in range(2):
        with pytest.raises(rj.SamplingError, match="bound"):
            sampler.sample(key, 10)


def test_a_prepared_call_finishes_a_run_that_outlasts_one_slice(key, monkeypatch):
    monkeypatch.setattr(host_blocks, "_FIRST_OPERATIONS", 0)
    sampler = rj.from_proposal(targets.normal, rj.proposals.StudentT(5.0), 5.0)
    result = sampler.sample(key, 10)
    assert result.num_proposed > 32
    assert_same(result, sampler.sample(key, 10, block_size=32))
