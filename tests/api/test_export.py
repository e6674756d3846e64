"""Sampling programs can be exported, and lower for accelerators with no call to the host."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxreject as rj
from tests import targets
from tests.chips import branches_for
from tests.samplers import BUILDERS, sampler_of

# What XLA itself implements on these platforms. A host callback would be another name.
NATIVE_CALLS = re.compile(
    r"cu(solver|blas)_|cu_threefry|cu_lu_pivots|Eigh|Qr|Householder|Sharding|mhlo\.|LuDecomposition"
)

PROGRAMS = {
    **{
        kind: lambda key, build=build: build().sample(key, 2_000_000).samples
        for kind, build in BUILDERS.items()
    },
    "discrete": lambda key: rj.sample(key, targets.die, 9, domain=(1, 6), discrete=True).samples,
    "found bound": lambda key: (
        rj.sample(key, targets.normal, 9, proposal=rj.proposals.Cauchy()).samples
    ),
    "each": lambda key: (
        rj.sample_each(
            key,
            targets.marsaglia_tsang,
            (jnp.ones(9),),
            proposal=rj.proposals.Normal(),
            log_bound=1.0,
        ).samples
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "chip"), [*((name, "v5e") for name in PROGRAMS), ("cells", "A100")]
)
def test_lowers_for_accelerators_with_no_callback(name, chip, key):
    program = jax.jit(lambda key: PROGRAMS[name](key))
    platforms = ["cuda", "tpu"] if chip == "v5e" else ["cuda"]
    with branches_for(chip):
        text = jax.export.export(program, platforms=platforms)(key).mlir_module()
    assert "stablehlo.while" in text
    assert bool(re.search(r"[<x]f64>", text)) == (chip == "A100")
    calls = set(re.findall(r"custom_call @([\w.]+)", text))
    assert not {call for call in calls if not NATIVE_CALLS.search(call)}


RUNNER = """
import pathlib, sys
import jax, numpy as np
path = pathlib.Path(sys.argv[1])
program = jax.export.deserialize(bytearray(path.read_bytes()))
np.save(path.with_suffix(".npy"), program.call(jax.random.PRNGKey(0)))
assert "jaxreject" not in sys.modules
"""


@pytest.mark.optimised
def test_an_exported_sampler_runs_without_the_library(tmp_path):
    sampler, key = sampler_of("cells"), jax.random.PRNGKey(0)
    exported = jax.export.export(jax.jit(lambda key: sampler.sample(key, 1000).samples))(key)
    path = tmp_path / "sampler.bin"
    path.write_bytes(exported.serialize())
    subprocess.run([sys.executable, "-c", RUNNER, path], check=True, timeout=120, cwd=tmp_path)
    assert np.array_equal(np.load(path.with_suffix(".npy")), sampler.sample(key, 1000).samples)


def test_a_densitys_matrix_products_keep_their_precision_on_accelerators(key):
    sampler = rj.from_proposal(
        lambda x: -x @ jnp.ones((2, 2)) @ x, rj.proposals.Uniform([0, 0]), 0.0
    )
    text = jax.jit(lambda key: sampler.sample(key, 3).samples).lower(key).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
