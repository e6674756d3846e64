"""An eager call is driven by the host, in steps. It must give what the compiled engine gives."""

import json
import os
import pickle
import signal
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln

import jaxreject as rj
from jaxreject import proposals as q
from jaxreject._api import drawing
from jaxreject._engine import host_blocks
from jaxreject._envelopes.rows import given_proposal
from jaxreject._jax.eager import threads
from tests import targets
from tests.checks import SIGMAS
from tests.samplers import sampler_of

INF = np.inf
SAMPLERS = {
    "scalar": lambda: rj.from_density(targets.gamma, (0, INF)),
    "loose": lambda: sampler_of("cells"),
    "plane": lambda: rj.from_density(targets.corner, ([-5, -5], [5, 5]), max_cells=256),
    "integers": lambda: rj.from_density(
        lambda k: 14 * k - gammaln(k + 1.0), (0, INF), discrete=True, max_cells=64
    ),
    "tangents": lambda: sampler_of("tangents"),
    "proposal": lambda: sampler_of("proposal"),
}


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert isinstance(ours, jax.Array) and ours.dtype == theirs.dtype
        rounding = 1e-5 * (ours.dtype.kind == "f")
        np.testing.assert_allclose(ours, theirs, rtol=rounding, atol=rounding)


def under_jit(sampler, key, n, **options):
    return jax.jit(lambda sampler, key: sampler.sample(key, n, **options))(sampler, key)


@pytest.mark.parametrize("kind", SAMPLERS)
def test_the_same_result_as_under_jit(kind, key):
    sampler, n = SAMPLERS[kind](), 300_001
    expected = under_jit(sampler, key, n)
    assert expected.num_proposed > n or kind == "scalar"
    assert_same(sampler.sample(key, n), expected)


@pytest.mark.optimised
@pytest.mark.parametrize(("kind", "x64"), [("scalar", False), ("scalar", True), ("plane", False)])
def test_to_the_last_bit_whatever_n_and_wherever_it_was_built(kind, x64, key):
    with jax.enable_x64(x64):
        sampler = SAMPLERS[kind]()
        expected = jax.jit(lambda key: SAMPLERS[kind]().sample(key, 300_001))(key).samples
        for n in (1, 40_000, 300_001):
            assert np.array_equal(sampler.sample(key, n).samples, expected[:n])


def test_the_quick_way_for_a_short_run_settles_its_open_rows(key):
    sampler, keys = SAMPLERS["scalar"](), jax.random.split(key, 24)
    results = [sampler.sample(key, 40_000) for key in keys]
    assert any(result.num_evaluations for result in results)
    for key, result in zip(keys, results, strict=True):
        assert_same(result, sampler.sample(key, 40_000, block_size=1024))


def test_the_number_of_cores_changes_nothing(key, monkeypatch):
    results = []
    for cores in (1, 5):
        monkeypatch.setattr(threads, "_cores", lambda cores=cores: cores)
        results.append(SAMPLERS["scalar"]().sample(key, 3_000_001))
    assert np.array_equal(results[0].samples, results[1].samples)
    assert results[0].num_proposed == results[1].num_proposed
    assert len(np.unique(np.asarray(results[1].samples)[:: 1 << 19])) == 6


def test_another_n_compiles_nothing_but_a_copy(key, compilations):
    sampler = SAMPLERS["scalar"]()
    jax.block_until_ready(sampler.sample(key, 1000))
    compilations.clear()
    assert jax.block_until_ready(sampler.sample(key, 200_000)).num_evaluations > 0
    assert not compilations
    sampler.sample(key, 1234)
    assert len(compilations) == 1


def test_another_formula_compiles_only_its_bounds_and_its_values(key, compilations):
    jax.block_until_ready(rj.sample(key, targets.normal, 200_000))
    compilations.clear()
    jax.block_until_ready(rj.sample(key, lambda x: -abs(x) - x**6, 200_000))
    assert len(compilations) == 2


def test_a_result_is_whole_however_it_is_first_read(key):
    def fresh():
        return SAMPLERS["loose"]().sample(key, 5)

    expected, inside, with_x64 = fresh(), fresh(), fresh()
    assert_same(pickle.loads(pickle.dumps(fresh())), expected)
    assert jax.jit(lambda: inside.num_accepted + inside.status)() == 5
    assert_same(inside, expected)
    with jax.enable_x64(True):
        assert with_x64.log_bound.dtype == np.float32
    meshed = fresh()
    with jax.set_mesh(jax.make_mesh((2,), ("rows",), devices=jax.devices()[:2])):
        assert meshed.status.devices() == meshed.samples.devices()
    with jax.default_device(jax.devices()[1]):
        moved = fresh()
    assert moved.status.devices() == moved.samples.devices() == {jax.devices()[1]}
    assert repr(fresh()) == repr(expected) and not hasattr(fresh(), "anything")


@pytest.mark.parametrize("n", [5, 40_000])
def test_a_result_outlives_its_samplers_arrays(n, key):
    sampler = SAMPLERS["scalar"]()
    result, expected = sampler.sample(key, n), sampler.sample(key, n).log_normalizer
    for leaf in jax.tree.leaves(sampler):
        if isinstance(leaf, jax.Array):
            leaf.delete()
    assert result.log_normalizer == expected


def test_no_call_is_affected_by_the_buffers_of_an_earlier_one(key):
    sampler = SAMPLERS["scalar"]()
    expected = np.asarray(sampler.sample(key, 9).samples)
    pinned = jax.device_put(sampler, jax.devices()[0])
    assert np.array_equal(pinned.sample(key, 9).samples, expected)
    with jax.set_mesh(jax.make_mesh((2,), ("rows",), devices=jax.devices()[:2])):
        assert np.array_equal(sampler.sample(key, 9).samples, expected)
    assert np.array_equal(pinned.sample(key, 9).samples, expected)
    first = sampler.sample(key, 9).samples
    sampler.sample(jax.random.fold_in(key, 1), 9)
    for array in jax.live_arrays():
        if array.shape == (1 << 18,):
            array.delete()
    assert np.array_equal(first, expected)
    assert np.array_equal(sampler.sample(key, 9).samples, expected)


def test_building_under_strict_modes(key):
    """With sizes that no other test uses, since a cached trace would hide a failure."""
    with jax.numpy_dtype_promotion("strict"), np.errstate(all="raise"), jax.debug_nans(True):
        assert rj.sample(key, lambda x: 2 * jnp.log(x) - x, 9, domain=(0, INF), max_cells=27).ok
        assert rj.sample(key, lambda k: -k, 9, domain=(0, 99), discrete=True, max_cells=27).ok
        assert np.isnan(rj.from_log_concave(lambda x: -jnp.cosh(x)).acceptance_rate)


@pytest.mark.parametrize("kind", ["loose", "proposal"])
def test_jaxs_debugging_modes(kind, key):
    sampler = SAMPLERS[kind]()
    expected = sampler.sample(key, 20).samples
    for mode in (jax.debug_nans(True), jax.transfer_guard("disallow")):
        with mode:
            result = jax.block_until_ready(sampler.sample(key, 20))
        assert np.array_equal(result.samples, expected)


@pytest.mark.parametrize("options", [{}, {"max_proposals": 70_000}])
def test_the_length_of_a_slice_changes_nothing(options, key, monkeypatch):
    sampler = rj.from_proposal(targets.normal, q.StudentT(5.0), 3.5)
    options |= {"block_size": 64, "throw": False}
    expected = under_jit(sampler, key, 9000, **options)
    monkeypatch.setattr(host_blocks, "_FIRST_OPERATIONS", 0)
    monkeypatch.setattr(host_blocks.Pace, "adjust", lambda *_: None)
    assert_same(sampler.sample(key, 9000, **options), expected)
    assert expected.ok == ("max_proposals" not in options) and expected.num_accepted > 4096


def test_pausing_the_queue_of_rows_changes_nothing(key, monkeypatch):
    def draw():
        bounds = np.where(np.arange(300) == 200, -1.0, 4.0)
        options = {"proposal": q.Uniform(), "log_bound": bounds, "throw": False}
        return rj.sample_each(key, lambda x, a: -a * x, (np.ones(300),), **options)

    expected = draw()
    monkeypatch.setattr(given_proposal, "_FIRST_OPERATIONS", 0)
    monkeypatch.setattr(given_proposal.Pace, "adjust", lambda *_: None)
    assert_same(draw(), expected)
    assert expected.ok.sum() == 299


@pytest.mark.parametrize("log_bound", [1.4, 1.0])
def test_splitting_a_sharded_run_into_pieces_changes_nothing(log_bound, key, monkeypatch):
    bound = rj.Bound(log_bound, rj.Guarantee.ESTIMATED)
    sampler = rj.from_proposal(targets.normal, q.Cauchy(), bound)
    sharding = jax.NamedSharding(jax.sharding.Mesh(jax.devices()[:2], "rows"), jax.P("rows"))
    monkeypatch.setattr(drawing, "_CPU_PIECE_NUMBERS", 3000)
    found = sampler.sample(key, 18_000, block_size=64, out_sharding=sharding)
    assert_same(found, sampler.sample(key, 18_000, block_size=64))
    assert found.num_restarts == (log_bound < 1.3)
    assert found.samples.sharding.is_equivalent_to(sharding, 1)


LONG_CALLS = {
    "blocks": lambda key, log_bound: rj.sample(
        key, lambda x: -x, 1000, proposal=q.Uniform(), log_bound=1.3 * log_bound
    ),
    "rows": lambda key, log_bound: rj.sample_each(
        key, lambda x, a: -a * x, (np.ones(20_000),), proposal=q.Uniform(), log_bound=log_bound
    ),
}


@pytest.fixture
def interruptible():
    """A process that a shell starts in the background ignores Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("name", LONG_CALLS)
def test_ctrl_c_leaves_nothing_running(name, key, monkeypatch):
    """Uninterrupted, each takes thousands of steps. The signal comes after the first slice."""
    monkeypatch.setattr(given_proposal, "_FIRST_OPERATIONS", 1 << 24)
    slices, threads = [], set(threading.enumerate())

    def interrupted(_, steps):
        slices.append(steps)
        signal.raise_signal(signal.SIGINT)

    with monkeypatch.context() as patch:
        patch.setattr(host_blocks.Pace, "adjust", interrupted)
        with pytest.raises(KeyboardInterrupt) as raised:
            LONG_CALLS[name](key, 8.5)
    # The traceback keeps alive every array that the call held.
    assert raised.traceback and all(array.is_ready() for array in jax.live_arrays())
    assert set(threading.enumerate()) <= threads
    assert len(slices) == 1 and slices[0] < 1000
    assert LONG_CALLS[name](key, 0.0).ok.all()


@pytest.mark.parametrize("kind", ["loose", "tangents", "proposal"])
def test_progress_counts_every_draw(kind, key, capsys):
    sampler = SAMPLERS[kind]()
    result = sampler.sample(key, 300_001, progress=True)
    assert "300k/300k" in capsys.readouterr().err
    assert np.array_equal(result.samples, sampler.sample(key, 300_001).samples)


def test_progress_names_its_extra(key, monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm", None)
    with pytest.raises(ImportError, match='"progress" extra'):
        SAMPLERS["loose"]().sample(key, 5, progress=True)


@pytest.mark.parametrize("kind", ["scalar", "loose", "plane", "integers"])
def test_the_acceptance_rate_is_known_before_drawing(kind, key):
    sampler = SAMPLERS[kind]()
    rate = sampler.sample(key, 40_000).acceptance_rate
    assert abs(sampler.acceptance_rate - rate) < 0.2 * (1 - rate) + SIGMAS * 1e-3


def test_an_unknown_acceptance_rate_is_nan():
    assert all(np.isnan(SAMPLERS[kind]().acceptance_rate) for kind in ("tangents", "proposal"))
    assert np.isnan(rj.from_density(lambda x: x, throw=False).acceptance_rate)


SECOND_PROCESS = """
import json, jax, jaxreject as rj
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
result = jax.block_until_ready(rj.sample(jax.random.key(0), lambda x: -x * x, 200_000))
counts = [events.count(name) for name in ("cache_misses", "cache_hits")]
print(json.dumps([*counts, float(result.samples[9])]))
"""


def test_with_the_disk_cache_a_second_process_compiles_nothing(tmp_path, pytestconfig):
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    options = {"env": os.environ | cache, "cwd": pytestconfig.rootpath}
    command = [sys.executable, "-c", SECOND_PROCESS]
    first, second = (json.loads(subprocess.check_output(command, **options)) for _ in range(2))
    assert first[0] > 0 and second == [0, first[0] + first[1], first[2]]
