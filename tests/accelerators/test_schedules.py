"""Each accelerator's branches, run on the CPU."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxreject as rj
from jaxreject import proposals as q
from jaxreject._engine import blocks
from jaxreject._jax.xla.sums import Groups
from jaxreject._trials import MAIN, SLOW_TO_COMPILE
from tests import checks, joint_jobs, targets
from tests.accelerators.jobs import JOBS, POSITIVE, poisson, wavy
from tests.chips import branches_for
from tests.pages import readme_results
from tests.samplers import BUILDERS

N = 24_000
SAMPLERS = {
    **BUILDERS,
    "discrete": lambda: rj.from_density(poisson, POSITIVE, args=(30.0,), discrete=True),
    "2-D cells": lambda: rj.from_density(targets.banana, joint_jobs.box(2), max_cells=512),
    "chain": lambda: rj.from_density(joint_jobs.double_wells, joint_jobs.box(8), max_cells=32),
    "truncated normal": lambda: rj.from_density(
        joint_jobs.quadratic, joint_jobs.box(8, 0), args=(joint_jobs.equicorrelated(8),)
    ),
    "simulator": lambda: rj.from_simulator(
        lambda key: {"x": jax.random.uniform(key, (2,))}, lambda point: point["x"].sum() < 1
    ),
}


def slow_but(quick, names):
    return [pytest.param(name, marks=[pytest.mark.slow] * (name not in quick)) for name in names]


def assert_same(result, expected, rounding=0):
    assert np.all(result.ok)
    same = functools.partial(np.testing.assert_allclose, rtol=0, atol=rounding)
    jax.tree.map(same, result.samples, expected.samples)
    assert result.num_proposed == expected.num_proposed


@pytest.mark.parametrize("kind", slow_but(["cells"], SAMPLERS))
def test_a_gpus_schedule_gives_the_cpus_draws(kind, key):
    sampler = SAMPLERS[kind]()
    expected = jax.jit(lambda it: it.sample(key, N, block_size=64))(sampler)
    with branches_for("A100"):
        result = jax.jit(lambda it: it.sample(key, N, block_size=64))(sampler)
    # A fit's points are sums of products, which a batch of another shape may round differently.
    assert_same(result, expected, 1e-6 if kind == "fit" else 0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sample_each", "sample_each with a proposal"])
def test_and_so_it_does_for_rows(name, key):
    shapes = jnp.linspace(1, 10, 5000).at[::50].mul(1e3)  # some of which are served alone
    expected = JOBS[name].run(key, len(shapes), shapes)
    with branches_for("A100"):
        result = JOBS[name].run(key, len(shapes), shapes)
    assert_same(result, expected)


@pytest.mark.parametrize("chip", ["A100", "v5e"])
def test_several_groups_of_segments_give_the_cpus_draws(chip, key, monkeypatch):
    sampler = rj.from_proposal(lambda x: -x[0] - x[1], q.Uniform([0, 0]), 0.0)
    expected = sampler.sample(key, 7 * N, block_size=256)
    monkeypatch.setattr(blocks, "_MOST_SEGMENTS", 16)
    with branches_for(chip):
        assert_same(jax.jit(lambda it: it.sample(key, 7 * N, block_size=256))(sampler), expected)
        chunks = sampler.stream(key, 7 * N, start=N, chunk_size=3 * N, block_size=256)
        assert np.array_equal(np.concatenate([x.samples for x in chunks]), expected.samples[N:])


KINDS = ("gamma", "2-D", "from_log_concave", "from_simulator", "from_fit", "gradient")
KINDS += ("chain of 10", "truncated normal")


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
def test_each_kind_of_envelope_is_exact_in_a_tpus_float32(name, key):
    (trial,) = [trial for trial in MAIN + SLOW_TO_COMPILE if trial.name == name]
    with branches_for("v5e"):
        draws = np.asarray(trial.prepare(50_000)(key), float)
    checks.assert_follows(trial.statistic(draws), np.vectorize(trial.cdf))


@pytest.mark.slow
@pytest.mark.parametrize("chip", ["A100", "v5e"])
def test_the_readmes_examples_run(chip):
    with branches_for(chip), jax.debug_infs(True):
        result, each = readme_results()
    checks.assert_follows(result.samples, checks.quadrature_cdf(wavy, -8, 8))
    shapes = np.linspace(1, 10, len(each.samples))
    checks.assert_follows(stats.gamma(shapes).cdf(each.samples), stats.uniform.cdf)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["chain, built and drawn", "truncated normal", "fit", "traced args"]
)
def test_no_sum_depends_on_a_gpus_order_and_no_product_is_coarse(name, key):
    job = JOBS[name]
    with branches_for("A100"):
        traced = jax.jit(lambda key, *inputs: job.run(key, 100, *inputs)).trace(
            key, *job.inputs(100)
        )
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert not float_scatter_adds(text)
    products = [line for line in text.splitlines() if "dot_general" in line and "f32>" in line]
    assert all("HIGHEST" in line for line in products)


def float_scatter_adds(text):
    """Those that may add twice to one place."""
    scatters = re.findall(r'"stablehlo\.scatter".*?\n\s*\}\) :', text, re.DOTALL)
    pattern = r"stablehlo\.add .*tensor<f\d+>"
    return [x for x in scatters if re.search(pattern, x) and "unique_indices = true" not in x]


def test_sums_by_group_need_no_scatter():
    owners = np.random.default_rng(0).geometric(0.3, 200) - 1  # of very different sizes
    rows, groups = np.arange(400, dtype=np.float32).reshape(200, 2), Groups.of(owners, 9)

    def by_scatter(rows):
        return jax.ops.segment_sum(rows, owners, 9)

    assert np.array_equal(groups.sum(rows), by_scatter(rows))
    assert float_scatter_adds(jax.jit(by_scatter).lower(rows).as_text())
    assert not float_scatter_adds(jax.jit(groups.sum).lower(rows).as_text())
