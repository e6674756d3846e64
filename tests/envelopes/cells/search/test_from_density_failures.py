"""Refusals, warnings, and building under transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxreject as rj
from jaxreject._density.precision import make_targets
from jaxreject._envelopes.cells.drawing.table import CellTable
from jaxreject._jax.eager.hosting import compiled_or_interpreted
from tests import targets
from tests.checks import assert_follows

INF = np.inf


def power_law(x, tail, pole, offset):
    return -tail * jnp.log1p(jnp.abs(x)) - pole * jnp.log(jnp.abs(x)) + offset


def shifted_normal(x, mean, offset):
    return offset - 0.5 * (x - mean) ** 2


@pytest.mark.parametrize(
    ("args", "domain", "message"),
    [
        ((1.0, 1e-9, 0.0), (-INF, INF), r"NO_ENVELOPE.*beyond the reach.*e\+37.*improper"),
        ((0.0, 1e-9, 0.0), (-INF, INF), "NO_ENVELOPE.*improper"),
        ((0.0, 1.0, 0.0), (0, 1), r"NO_ENVELOPE.*pole.*x = 0\.0.*improper"),
        ((2.0, 0.5, -INF), (-INF, INF), "NO_ENVELOPE.*no mass"),
        ((2.0, 0.5, np.nan), (-INF, INF), "NAN_DENSITY"),
    ],
)
def test_refusals_name_the_cause_and_the_place(args, domain, message, key):
    with pytest.raises(rj.SamplingError, match=message) as caught:
        rj.from_density(power_law, domain, args=args)
    assert caught.value.result is None
    result = rj.sample(key, power_law, 5, domain=domain, args=args, throw=False)
    assert not result.ok and np.isnan(result.samples).all()


def test_an_overflow_does_not_pass_for_a_decaying_tail(float64):
    with pytest.raises(rj.SamplingError, match=r"arithmetic fails.*e\+154.*improper"):
        rj.from_density(lambda x: -0.5 * jnp.log1p(x**2))


def test_nan_is_found_even_where_there_is_little_mass():
    def notched(x, centre, half_width):
        return jnp.log(jnp.abs(x - centre) - half_width) - x * x

    with pytest.raises(rj.SamplingError, match=r"NAN_DENSITY.*x = [45]\.(000|999).*domain="):
        rj.from_density(notched, args=(5.0, 0.001))
    with pytest.raises(rj.SamplingError, match=r"NAN_DENSITY.*x = (99|10)"):
        rj.from_density(notched, args=(1000.0, 3.0))


def test_nan_at_an_open_end_is_fine(key):
    draws = rj.sample(key, lambda x: jnp.log(-x * jnp.log(x)), 200_000, domain=(0, 1)).samples
    assert_follows(draws, lambda x: x**2 * (1 - 2 * np.log(x)))


@pytest.mark.parametrize(("end", "remedy"), [(INF, "finite domain"), (20.0, "max_cells")])
def test_too_few_cells_point_to_other_methods(end, remedy):
    with pytest.raises(rj.SamplingError, match=rf"acceptance rate.*{remedy}.*from_fit"):
        rj.from_density(lambda x: -(jnp.sum(x**2) ** 2), (np.full(7, -end), end), max_cells=256)


def test_an_unknown_primitive_is_refused_by_name():
    with pytest.raises(TypeError, match=r"`zeta`.*from_fit.*find_bound"):
        rj.from_density(lambda x: jax.scipy.special.zeta(x, x) - x, (0, INF))


def test_rounding_warns_when_mild_and_is_refused_when_visible(key):
    with pytest.warns(UserWarning, match="float32 is coarse.*float64"):
        rj.from_density(shifted_normal, args=(1e6, 0.0))
    with pytest.raises(rj.SamplingError, match=r"of the draws on one float.*float64"):
        rj.from_density(shifted_normal, args=(1e7, 0.0))
    with pytest.warns(UserWarning, match="float64 rounding"):
        rj.from_density(shifted_normal, args=(0.0, 2e14))
    with pytest.raises(rj.SamplingError, match="rounding may move"):
        rj.from_density(shifted_normal, args=(0.0, 1e16))


def test_an_overflow_near_the_bulk_warns():
    with pytest.warns(UserWarning, match="overflows to NaN"):
        rj.from_density(lambda x: jnp.log(jnp.exp(-x) / (1 + jnp.exp(-x)) ** 2))


@pytest.mark.parametrize("offset", [0.1, -0.1])
def test_a_table_is_audited_against_both_bounds(offset, key):
    sampler = rj.from_density(shifted_normal, args=(0.0, 0.0))
    visible, exact = make_targets(shifted_normal, sampler._target.drawn, (0.0, offset), (-INF, INF))
    table = compiled_or_interpreted(CellTable.audited)(sampler._envelope, exact)
    result = rj.Sampler._built_for(visible, table, exact).sample(key, 5, throw=False)
    assert result.status == rj.Status.BOUND_VIOLATED and np.isnan(result.samples).all()


def test_changed_leaves_are_noticed_for_certain(key):
    sampler = rj.from_density(shifted_normal, args=(0.0, 0.0))
    expected = sampler.sample(key, 5)
    assert np.array_equal(jax.device_get(sampler).sample(key, 5).samples, expected.samples)
    for step in (1.8, 1e-30):
        moved = jax.tree.map(lambda x, step=step: x + step if x.dtype == np.float32 else x, sampler)
        with pytest.raises(rj.SamplingError, match="build the sampler again"):
            moved.sample(key, 5)
    result = jax.jit(lambda sampler: sampler.sample(key, 5))(moved)
    assert result.status == rj.Status.BOUND_VIOLATED and np.isnan(result.samples).all()


def test_a_batch_of_samplers_says_to_map_the_call(key):
    samplers = jax.vmap(
        lambda a: rj.from_proposal(shifted_normal, rj.proposals.Normal(a), 1.0, args=(a, 0.0))
    )(jnp.arange(2.0))
    with pytest.raises(TypeError, match="Map the call too"):
        samplers.sample(key, 3)
    assert jax.vmap(lambda sampler, key: sampler.sample(key, 3))(
        samplers, jax.random.split(key)
    ).ok.all()


@pytest.mark.optimised
def test_a_budget_keeps_a_prefix(key):
    sampler = rj.from_density(shifted_normal, args=(0.0, 0.0), max_cells=8)
    whole = sampler.sample(key, 1000)
    assert sampler.sample(key, 1000, max_proposals=whole.num_proposed).ok
    result = sampler.sample(key, 1000, max_proposals=whole.num_proposed // 2, throw=False)
    kept = result.num_accepted
    assert result.status == rj.Status.BUDGET_EXHAUSTED and 400 < kept < 600
    assert np.array_equal(result.samples[:kept], whole.samples[:kept])
    assert np.isnan(result.samples[kept:]).all()


def truncated(key, mean, low):
    return rj.sample(key, shifted_normal, 2000, domain=(low, INF), args=(mean, 0.0))


@pytest.mark.optimised
def test_building_under_jit_and_vmap_with_bad_lanes(key):
    means = jnp.linspace(-3, 3, 40).at[3].set(jnp.nan)
    lows = jnp.linspace(2, -2, 40).at[4].set(INF)
    keys = jax.random.split(key, 40)
    result = jax.jit(jax.vmap(truncated))(keys, means, lows)
    assert result.status[~result.ok].tolist() == [rj.Status.NAN_DENSITY, rj.Status.NO_ENVELOPE]
    assert np.flatnonzero(np.isnan(result.samples).all(axis=1)).tolist() == [3, 4]
    good = np.asarray(result.ok)
    standard = stats.truncnorm(np.asarray(lows - means)[good, None], INF)
    assert_follows(standard.cdf((result.samples - means[:, None])[good]).ravel(), stats.uniform.cdf)
    assert np.array_equal(truncated(keys[9], means[9], lows[9]).samples, result.samples[9])


def test_new_values_do_not_recompile(key, compilations):
    truncated(key, 0.0, 1.0)
    compilations.clear()
    truncated(key, 5.0, -INF)
    assert not compilations


def test_conflicting_options(key):
    with pytest.raises(TypeError, match="needs a proposal"):
        rj.sample(key, targets.normal, 1, log_bound=1.0)
    with pytest.raises(ValueError, match="one shape"):
        rj.from_density(targets.chain, ([0, 0], [1, 1, 1]))
    with pytest.raises(ValueError, match="precision must be"):
        rj.from_density(targets.normal, precision="double")
    with pytest.raises(ValueError, match="empty"):
        rj.from_density(targets.die, (0.2, 0.8), discrete=True)


def test_a_change_of_precision_is_explained(key):
    sampler = rj.from_density(shifted_normal, args=(0.0, 0.0))
    with jax.enable_x64(True), pytest.raises(TypeError, match="built in float32"):
        sampler.sample(key, 1)


def test_debug_nans_does_not_stop_a_sound_run(key):
    with jax.debug_nans(True):
        assert truncated(key, 0.0, 1.0).ok
