"""Sharded runs give the draws and counts of a run on one device."""

import functools
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxreject as rj
from jaxreject import proposals as q
from tests import targets
from tests.samplers import BUILDERS, sampler_of

N = 24_000  # nearly six segments when the block size is 64


def make_mesh(shape, kind=AxisType.Auto):
    names = ("rows", "other")[: len(shape)]
    devices = jax.devices()[: np.prod(shape)]
    return jax.make_mesh(shape, names, axis_types=(kind,) * len(shape), devices=devices)


def assert_same(result, expected):
    assert np.array_equal(result.samples, expected.samples)
    for count in ("num_accepted", "num_proposed", "num_evaluations"):
        assert getattr(result, count) == getattr(expected, count)


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("kind", "devices"), [("proposal", 1), ("proposal", 2), *((kind, 8) for kind in BUILDERS)]
)
def test_the_same_draws_on_any_number_of_devices(kind, devices, key):
    sharding = NamedSharding(make_mesh((devices,)), P("rows"))
    result = sampler_of(kind).sample(key, N, block_size=64, out_sharding=sharding)
    assert result.samples.sharding.is_equivalent_to(sharding, result.samples.ndim)
    assert_same(result, sampler_of(kind).sample(key, N, block_size=64))


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_building_and_sampling_under_jit_with_a_current_mesh(kind, key):
    def draw(key, mean, ones, sharding):
        proposal = q.Normal(mean, 2.0)

        def log_density(x):
            terms = targets.normal(x - mean * ones)
            return jnp.where(x > -9, jnp.logaddexp(*terms) - 1, -jnp.inf)

        sampler = rj.from_proposal(log_density, proposal, 1.7)
        return sampler.sample(key, N, block_size=64, out_sharding=sharding)

    expected = draw(key, 1.0, jnp.ones(2), None)
    with jax.set_mesh(make_mesh((2, 4), kind)):
        ones = jnp.ones(2)
        result = jax.jit(lambda key, mean: draw(key, mean, ones, P(("other", "rows"))))(key, 1.0)
    assert result.samples.addressable_shards[0].data.shape == (N // 8,)
    assert_same(result, expected)


@pytest.mark.optimised
def test_cells_and_fits_with_explicit_axes(key):
    expected = [sampler_of(kind).sample(key, N, block_size=64) for kind in ("cells", "fit")]
    with jax.set_mesh(make_mesh((2, 4), AxisType.Explicit)):
        for sampler, wanted in zip((BUILDERS["cells"](), sampler_of("fit")), expected, strict=True):
            assert_same(sampler.sample(key, N, block_size=64, out_sharding=P("rows")), wanted)


def test_only_the_tallies_are_exchanged(key):
    sampler, sharding = sampler_of("proposal"), NamedSharding(make_mesh((8,)), P("rows"))
    draw = jax.jit(lambda key: sampler.sample(key, N, out_sharding=sharding))
    text = draw.lower(key).compile().as_text()
    exchanges = [line for line in text.splitlines() if " all-" in line or " collective-" in line]
    assert exchanges and all("[8]" in line and "while/body" not in line for line in exchanges)


def test_a_fault_on_one_device_reaches_the_result(key):
    def rarely_nan(x, value):
        return jnp.where(x == value, jnp.nan, 0.0)

    def draw(value, **options):
        sampler = rj.from_proposal(rarely_nan, q.Uniform(), 0.0, args=(value,))
        return sampler.sample(key, N, block_size=64, throw=False, **options)

    sharding = NamedSharding(make_mesh((8,)), P("rows"))
    result = draw(float(draw(2.0).samples[-1]), out_sharding=sharding)
    assert result.status == rj.Status.NAN_DENSITY and np.isnan(result.samples).all()


def test_bad_shardings(key):
    sampler, mesh = sampler_of("proposal"), make_mesh((8,))
    with pytest.raises(ValueError, match=r"not divisible by the 8 shards.*Ask for 16"):
        sampler.sample(key, 9, out_sharding=NamedSharding(mesh, P("rows")))
    with pytest.raises(ValueError, match="leading axis"):
        sampler.sample(key, 8, out_sharding=NamedSharding(mesh, P(None, "rows")))
    with pytest.raises(ValueError, match="set_mesh"):
        sampler.sample(key, 8, out_sharding=P("rows"))


def tabulated(x, mean):
    table = jnp.interp(x, jnp.arange(3.0), jnp.array([0, 1, 0.0]))
    total = lax.scan(lambda total, row: (total + row * x, None), 0.0, jnp.ones(2))[0]
    solved = jnp.linalg.solve(jnp.eye(2) + mean, jnp.stack([x, total]))
    return table + jax.scipy.special.log_ndtr(x - mean) - solved @ solved


INSIDE = {
    "args": lambda key, mean: rj.from_proposal(
        lambda x, m: targets.normal(x - m), q.Beta(2, 2), 3.0, args=(mean,), domain=(0.1, 0.9)
    ).sample(key, 5000, block_size=4096),
    "closure": lambda key, mean: rj.from_density(
        lambda x: targets.normal(x - mean), max_cells=32
    ).sample(key, 3),
    "tangents": lambda key, mean: rj.from_log_concave(
        lambda x, m: targets.normal(x - m), args=(mean,)
    ).sample(key, 3),
    "each": lambda key, mean: rj.sample_each(
        key, lambda x, m: -m * x, (mean * jnp.ones(3),), proposal=q.Uniform(), log_bound=0.0
    ),
    "library calls": lambda key, mean: rj.from_density(
        functools.partial(tabulated, mean=mean), (-3, 3), max_cells=32
    ).sample(key, 3),
    "only the key": lambda key, mean: sampler_of("cells").sample(key, 3),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", INSIDE)
def test_inside_a_users_shard_map(name, key):
    keys, means = jax.random.split(key, 2), jnp.array([0.2, 0.7])
    expected = INSIDE[name](keys[1], means[1]).samples

    @jax.jit
    @jax.shard_map(mesh=make_mesh((2,)), in_specs=P("rows"), out_specs=P("rows"))
    def draw(keys, means):
        return INSIDE[name](keys[0], means[0]).samples[None]

    np.testing.assert_allclose(draw(keys, means)[1], expected, rtol=1e-6)


@pytest.mark.slow
def test_the_queues_width_leaves_the_draws_unchanged(key):
    sampler = sampler_of("cells")
    draw = jax.jit(lambda size: sampler.sample(key, N, block_size=size), static_argnums=0)
    assert_same(draw(1 << 15), draw(64))


HOST = """
import sys
import jax, numpy as np
rank, address, path = int(sys.argv[1]), sys.argv[2], sys.argv[3]
jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
from tests.samplers import sampler_of
mesh = jax.make_mesh((2,), ("rows",), axis_types=(jax.sharding.AxisType.Auto,))
sharding = jax.NamedSharding(mesh, jax.P("rows"))
key, saved = jax.random.key(0), {}
for kind in ("proposal", "cells"):
    result = sampler_of(kind).sample(key, 24_000, block_size=64, out_sharding=sharding)
    saved |= {kind: result.samples.addressable_data(0), kind + " count": result.num_proposed}
np.savez(path, **saved)
"""


@pytest.mark.optimised
def test_two_processes(key, tmp_path, pytestconfig):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    paths = [tmp_path / f"{rank}.npz" for rank in range(2)]
    hosts = [
        subprocess.Popen(
            [sys.executable, "-c", HOST, str(rank), address, path], cwd=pytestconfig.rootpath
        )
        for rank, path in enumerate(paths)
    ]
    try:
        assert [host.wait(timeout=180) for host in hosts] == [0, 0]
    finally:
        for host in hosts:
            host.kill()
    for kind in ("proposal", "cells"):
        expected = sampler_of(kind).sample(key, N, block_size=64)
        for half, path in zip(np.split(np.asarray(expected.samples), 2), paths, strict=True):
            with np.load(path) as saved:
                assert np.array_equal(saved[kind], half)
                assert saved[kind + " count"] == expected.num_proposed
