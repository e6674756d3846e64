"""A stream yields the rows of `sample` in chunks, and can resume at any row."""

import sys

import jax
import numpy as np
import pytest

import jaxreject as rj
from jaxreject._api.drawing import chunks
from tests import targets
from tests.samplers import BUILDERS, sampler_of

N, CHUNK = 24_000, 3000


def joined(results):
    return np.concatenate([result.samples for result in results])


@pytest.mark.optimised
@pytest.mark.parametrize("kind", BUILDERS)
def test_a_stream_is_the_same_rows_and_resumes_anywhere(kind, key):
    sampler, options = sampler_of(kind), {"chunk_size": CHUNK, "block_size": 64}
    whole = sampler.sample(key, N, block_size=64)
    parts = list(sampler.stream(key, N, **options))
    assert np.array_equal(joined(parts), whole.samples)
    assert sum(part.num_proposed for part in parts) == whole.num_proposed
    assert sum(part.num_evaluations for part in parts) == whole.num_evaluations
    resumed = sampler.stream(key, 4111 + 2 * CHUNK, start=4111, **options)
    assert np.array_equal(joined(resumed), whole.samples[4111 : 4111 + 2 * CHUNK])


def test_defaults_a_short_last_chunk_and_shards(key):
    sampler = sampler_of("proposal")
    sharding = jax.NamedSharding(jax.sharding.Mesh(jax.devices()[:2], "rows"), jax.P("rows"))
    parts = list(sampler.stream(key, 100, chunk_size=64, out_sharding=sharding))
    assert [len(part.samples) for part in parts] == [64, 36]
    assert np.array_equal(joined(parts), sampler.sample(key, 100).samples)
    assert list(sampler.stream(key, 100, start=100)) == []


@pytest.mark.parametrize("kind", ["proposal", "cells"])
def test_rows_beyond_two_to_the_32(kind, key):
    def chunk(start):
        stream = sampler_of(kind).stream(key, 2**40, start=start, chunk_size=CHUNK, block_size=64)
        return next(stream).samples

    across, beyond = chunk(2**32 - 1000), chunk(2**32)
    assert np.array_equal(across[1000:], beyond[:-1000])
    assert np.mean(beyond == chunk(0)) < 0.01


def test_the_next_chunk_is_dispatched_ahead(key):
    result, dispatched = sampler_of("proposal").sample(key, 100), []
    next(chunks(lambda *span: dispatched.append(span) or result, 5, 100, 10, False))
    assert dispatched == [(5, 10), (15, 10)]


def test_progress(key, capsys, monkeypatch):
    options = {"chunk_size": CHUNK, "block_size": 64, "progress": True}
    list(sampler_of("proposal").stream(key, N, **options))
    assert "24.0k/24.0k" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "tqdm", None)
    with pytest.raises(ImportError, match=r"\[progress\]"):
        sampler_of("proposal").stream(key, N, **options)


def test_failures(key):
    sampler = rj.from_proposal(targets.normal, rj.proposals.StudentT(5.0), 0.5)
    with pytest.raises(rj.SamplingError, match="BOUND_VIOLATED"):
        next(sampler.stream(key, N, chunk_size=CHUNK, block_size=64))
    with pytest.raises(ValueError, match="start is too large"):
        sampler.stream(key, 10, start=11)
    with pytest.raises(TypeError, match="runs on the host"):
        jax.jit(lambda key: sampler.stream(key, 10))(key)
