"""Which float a proof uses on each device, and what a TPU's arithmetic allows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jax_stats
from scipy import stats

import jaxreject as rj
from tests import checks, targets
from tests.accelerators.jobs import POSITIVE
from tests.chips import branches_for
from tests.samplers import sampler_of

PROOFS = {
    "from_density": lambda key, **options: rj.from_density(targets.normal, **options),
    "from_log_concave": lambda key, **options: rj.from_log_concave(targets.normal, **options),
    "find_bound": lambda key, **options: rj.find_bound(
        key, targets.normal, rj.proposals.Cauchy(), **options
    ),
    "sample_each": lambda key, **options: rj.sample_each(
        key, targets.gamma, (np.ones(3),), domain=POSITIVE, **options
    ),
}


@pytest.mark.parametrize("name", PROOFS)
def test_no_float64_proof_is_made_for_a_tpu(name, key):
    with branches_for("v6e"):
        with pytest.raises(ValueError, match="TPU only imitates"):
            PROOFS[name](key, precision="float64")
        with jax.enable_x64(True), pytest.raises(ValueError, match="x64 off"):
            jax.jit(lambda key: PROOFS[name](key))(key)


def test_nor_is_one_used_there(key):
    sampler = rj.from_log_concave(targets.normal)
    with branches_for("v6e"), pytest.raises(ValueError, match="TPU only imitates"):
        sampler.sample(key, 3)


def test_nor_exported_for_one(key, dtype):
    sampler = rj.from_log_concave(targets.normal)
    with pytest.raises(ValueError, match="TPU only imitates"):
        jax.export.export(jax.jit(lambda key: sampler.sample(key, 3).samples), platforms=["tpu"])(
            key
        )


@pytest.mark.slow
def test_nor_is_a_bound_that_was_proved_with_x64_on(key, float64):
    proposal = rj.proposals.Cauchy()
    sampler = rj.from_proposal(targets.normal, proposal, PROOFS["find_bound"](key))
    with branches_for("v6e"), pytest.raises(ValueError, match="TPU only imitates"):
        sampler.sample(key, 3)
    draw = jax.jit(lambda key: rj.sample(key, targets.normal, 3, proposal=proposal).samples)
    with pytest.raises(ValueError, match="TPU only imitates"):
        jax.export.export(draw, platforms=["tpu"])(key)


def test_beside_a_tpu_float64_is_left_to_a_given_bound_and_to_the_host(key):
    with branches_for("v6e"):
        with jax.default_device(jax.local_devices()[0]):
            assert rj.from_log_concave(targets.normal, precision="float64").precision == "float64"
        with jax.enable_x64(True):
            assert rj.from_proposal(lambda x: -x, rj.proposals.Uniform(), 0).sample(key, 3).ok


def test_an_export_for_a_cpu_and_a_gpu_runs(key):
    sampler = sampler_of("cells")
    draw = jax.jit(lambda key: sampler.sample(key, 100).samples)
    exported = jax.export.export(draw, platforms=["cpu", "cuda"])(key)
    assert sampler.precision == "float64"
    np.testing.assert_allclose(exported.call(key), sampler.sample(key, 100).samples, rtol=1e-6)


def poisson_with(mean):
    return rj.from_density(jax_stats.poisson.logpmf, POSITIVE, args=(mean,), discrete=True)


@pytest.mark.slow
def test_a_v6e_draws_poisson_and_gamma_laws_up_to_1000(key):
    for size in (0.5, 30.0, 100.0, 1000.0):
        with branches_for("v6e"):
            counts = poisson_with(size).sample(key, 100_000).samples
            gamma = rj.from_density(jax_stats.gamma.logpdf, POSITIVE, args=(size,))
            checks.assert_follows(gamma.sample(key, 100_000).samples, stats.gamma(size).cdf)
        checks.assert_counts(
            np.bincount(counts, minlength=2000), stats.poisson(size).pmf(range(2000))
        )


@pytest.mark.slow
def test_an_older_chips_refusal_names_its_arithmetic():
    with branches_for("v5e"):
        with pytest.raises(rj.SamplingError, match=r"TPU v5 lite.*about 3 digits") as refusal:
            poisson_with(1000.0)
        with pytest.warns(UserWarning, match=r"TPU v5 lite.*about 3 digits"):
            poisson_with(70.0)
    assert "jax_enable_x64" not in str(refusal.value)


@pytest.mark.slow
def test_sample_each_takes_a_precision(key):
    def shifted(x, offset):  # its digits cancel in float32
        return (offset - x**2 / 2) - offset

    offsets = (jnp.array([0.0, 1e9]),)
    assert rj.sample_each(key, shifted, offsets).ok.all()
    narrow = rj.sample_each(key, shifted, offsets, precision="float32", throw=False)
    assert narrow.ok.tolist() == [True, False]


def test_its_precision_is_checked(key):
    rows, given = (jnp.ones(3),), {"proposal": rj.proposals.Normal(), "log_bound": 1.0}
    with pytest.raises(ValueError, match="precision must be"):
        rj.sample_each(key, targets.gamma, rows, precision="float16")
    with pytest.raises(TypeError, match="only without a proposal"):
        rj.sample_each(key, targets.gamma, rows, precision="float32", **given)
