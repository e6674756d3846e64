"""`sample_each` with no proposal. Each draw's quantile in its own row's law must be uniform."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from scipy import special, stats

import jaxreject as rj
from tests import row_jobs as jobs
from tests import targets
from tests.checks import assert_counts, assert_follows, assert_mean

ROWS = 250_000  # one size, so that each formula compiles once. A CDF error of 0.5% shows
FEW = 3000  # too few to share envelopes
POSITIVE = (0, np.inf)


def spread(low, high, rows=ROWS, seed=0):
    return np.random.default_rng(seed).uniform(low, high, rows)


def log_spread(low, high, rows=ROWS):
    return np.exp(spread(np.log(low), np.log(high), rows))


def assert_uniform(quantiles):
    assert_follows(quantiles, stats.uniform.cdf)


def gammas(key, shapes, **options):
    return rj.sample_each(key, targets.gamma, (shapes,), domain=POSITIVE, **options)


def test_gammas(key, compilations):
    shapes = spread(1, 10)
    result = gammas(key, shapes)
    assert result.guarantee is rj.Guarantee.PROVED and result.samples.dtype == np.float32
    assert result.num_accepted == ROWS and result.acceptance_rate > 0.9
    assert_uniform(stats.gamma.cdf(result.samples, shapes))
    compilations.clear()
    for shapes in (log_spread(0.2, 1000), np.full(ROWS, 0.2), np.resize([1.0, 2.5, 1e3], ROWS)):
        assert_uniform(stats.gamma.cdf(gammas(key, shapes).samples, shapes))
    assert not compilations


@pytest.mark.slow
@pytest.mark.thorough
def test_rows_too_far_apart_to_share(key):
    shapes = np.where(np.arange(ROWS) % 4, 2.0, log_spread(1e5, 1e9))
    assert_uniform(stats.gamma.cdf(gammas(key, shapes).samples, shapes)[::4])


@pytest.mark.slow
def test_bad_and_hard_rows_have_the_status_that_from_density_gives(key, compilations):
    shapes, odd = spread(1, 10), [np.nan, -1.0, 0.0, 0.03, 0.1, 1e14, 1e39, np.inf]
    gammas(key, shapes)
    compilations.clear()
    shapes[100 : 100 + len(odd)] = odd
    result = gammas(key, shapes, throw=False)
    assert not compilations
    built = [rj.from_density(targets.gamma, POSITIVE, args=(a,), throw=False) for a in odd]
    expected = [sampler.sample(key, 1, throw=False).status for sampler in built]
    assert np.array_equal(result.status[100 : 100 + len(odd)], expected)
    assert np.array_equal(np.isnan(result.samples), ~result.ok) and np.sum(~result.ok) == 7
    assert_uniform(stats.gamma.cdf(result.samples, shapes)[result.ok])
    with pytest.raises(rj.SamplingError, match=r"NAN_DENSITY.*7 of 250,000 rows.*index 100"):
        result.check()


def test_bad_input(key):
    rows = (np.ones(3),)
    with pytest.raises(
        TypeError, match=r"proposal but no log_bound\. Give both, or leave proposal"
    ):
        rj.sample_each(key, targets.gamma, rows, proposal=rj.proposals.Normal())
    with pytest.raises(TypeError, match="log_bound but no proposal"):
        rj.sample_each(key, targets.gamma, rows, log_bound=0.0)
    with pytest.raises(TypeError, match="only with a proposal"):
        rj.sample_each(key, targets.gamma, rows, max_proposals=5)
    with pytest.raises(ValueError, match="give domain as a function of the row"):
        rj.sample_each(key, lambda x, a: a * x.sum(), rows, domain=(np.zeros(4), 1))
    with pytest.raises(TypeError, match=r"sample_each cannot bound .*zeta"):
        rj.sample_each(key, lambda x, a: jax.scipy.special.zeta(x, a * x), rows, domain=(2, 3))
    assert gammas(key, np.zeros(0)).samples.shape == (0,)


def test_a_domain_for_each_row_with_a_proposal(key):
    ends = spread(0.5, 1)
    options = {"proposal": rj.proposals.Uniform(), "log_bound": 0.0, "throw": False}
    ends[7] = np.nan
    result = rj.sample_each(key, lambda x, _: 0 * x, (ends,), domain=lambda b: (0, b), **options)
    assert np.flatnonzero(result.status).tolist() == [7]
    assert_uniform((result.samples / ends)[result.ok])


@pytest.mark.slow
def test_compton_scattering(key):
    def draw(energies):
        return rj.sample_each(key, jobs.compton, (energies,), domain=(-1, 1)).samples

    energies = log_spread(0.01, 10)
    assert_uniform(jobs.quantiles(jobs.compton, draw(energies), -1, 1, energies[:, None], np))
    for energy, mean in ((0.01, 0.015171), (0.511, 0.291406), (10, 0.560530)):
        assert_mean(draw(np.full(ROWS, float(energy))), mean)


@pytest.mark.slow
@pytest.mark.thorough
def test_the_speeds_of_stars(key):
    def draw(radii):
        return rj.sample_each(key, jobs.hernquist, (radii,), domain=jobs.below_escape).samples

    radii = log_spread(0.01, 100)
    escape = np.sqrt(2 / (1 + radii))
    assert_uniform(jobs.quantiles(jobs.hernquist, draw(radii), 0, escape, radii[:, None], np))
    assert_mean(draw(np.ones(ROWS)) ** 2, 0.260532)


@pytest.mark.slow
def test_conway_maxwell_poisson(key):
    def draw(*args):
        return rj.sample_each(
            key, jobs.conway_maxwell, args, domain=POSITIVE, discrete=True
        ).samples

    rates, decays, k = spread(0.1, 8), spread(0.7, 2, seed=1), np.arange(80)
    masses = special.softmax(
        np.outer(np.log(rates), k) - np.outer(decays, special.gammaln(k + 1)), 1
    )
    at = np.arange(ROWS), np.asarray(draw(rates, decays))
    assert_uniform(masses.cumsum(axis=1)[at] - masses[at] * spread(0, 1, seed=2))
    single = draw(np.full(ROWS, 8.0), np.full(ROWS, 0.7))
    assert_mean(single, 19.72092)
    assert_counts(
        np.bincount(single, minlength=80),
        special.softmax(k * np.log(8) - 0.7 * special.gammaln(k + 1)),
    )


@pytest.mark.slow
@pytest.mark.thorough
def test_a_random_effect(key):
    varied = jobs.random_effect_rows(12_000)
    for args in (varied, [np.repeat(x[:1], len(x), axis=0) for x in varied]):
        draws = rj.sample_each(key, jobs.random_effect, args).samples
        assert_uniform(jobs.quantiles(jobs.random_effect_on_host, draws, -6, 6, *args))


@pytest.mark.slow
def test_a_location_over_thousands_of_widths_and_a_scale(key):
    def student(x, row):
        return -2 * jnp.log1p(((x - row["centre"]) / row["scale"]) ** 2 / 3)

    row = {"centre": spread(-5e3, 5e3), "scale": spread(0.5, 2, seed=1)}
    result = rj.sample_each(key, student, (row,))
    assert_uniform(stats.t.cdf(result.samples, 3, row["centre"], row["scale"]))
    assert result.num_evaluations < ROWS / 2  # so they shared their envelopes


def shaped(x, centre, power, wall, rate):
    return power * jnp.log(abs(x - centre)) - rate * abs(x - centre) + 0 * jnp.sqrt(wall - x)


@pytest.mark.slow
def test_poles_walls_and_tails_in_rows_of_their_own(key):
    """Under `jit` and `scan`. Each row also has its own domain."""
    odd = [  # power, wall, rate, low, high
        (0.0, 1e300, 0.0, -np.inf, np.inf),  # flat
        (0.0, 1e300, -1.0, -np.inf, np.inf),  # rising
        (-1.0, 1e300, 1.0, -np.inf, np.inf),  # a pole that is not integrable
        (0.0, 1.0, 1.0, -np.inf, np.inf),  # NaN beside the mass
        (0.0, 300.0, 1.0, -np.inf, np.inf),  # NaN far from it
        (0.0, 1e300, np.inf, 5.0, 6.0),  # no mass
        (0.0, 1e300, 1.0, 1.0, 0.0),  # reversed
    ]
    table = np.tile([0.0, -0.3, 1e300, 1.0, -np.inf, np.inf], (FEW, 1))
    table[:, 0] = spread(-3, 3, FEW)
    table[: len(odd), 1:] = odd
    table[:, 2] = np.minimum(table[:, 2], 3e38)

    def step(_, key):
        args = (jnp.asarray(table),)
        return None, rj.sample_each(
            key, lambda x, t: shaped(x, *t[:4]), args, domain=lambda t: t[4:]
        )

    results = jax.jit(lambda keys: jax.lax.scan(step, None, keys)[1])(jax.random.split(key, 3))
    nan, none = rj.Status.NAN_DENSITY, rj.Status.NO_ENVELOPE
    assert np.all(results.status[:, : len(odd)] == np.array([none] * 3 + [nan] * 2 + [none] * 2))
    assert results.ok[:, len(odd) :].all()
    gaps = (results.samples - table[:, 0])[:, len(odd) :].ravel()
    assert_follows(gaps, stats.dgamma(0.7).cdf)


@pytest.mark.slow
def test_points_in_a_ball(key):
    def ball(x, radius):
        return jnp.where(x @ x < radius**2, 0.0, -jnp.inf)

    radii = spread(1, 2, 50_000)
    draws = rj.sample_each(key, ball, (radii,), domain=lambda r: (-r * jnp.ones(3), r)).samples
    norms = np.linalg.norm(draws, axis=1)
    assert_uniform((norms / radii) ** 3)
    assert_uniform((draws[:, 2] / norms + 1) / 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", [AxisType.Auto, pytest.param(AxisType.Explicit, marks=pytest.mark.thorough)]
)
def test_rows_sharded_over_devices(kind, key):
    mesh = jax.make_mesh((2,), ("rows",), axis_types=(kind,), devices=jax.devices()[:2])
    shapes = spread(1, 10)
    shapes[-5] = np.nan
    expected = gammas(key, shapes.astype(np.float32).astype(float), throw=False)
    sharded = jax.device_put(shapes, NamedSharding(mesh, P("rows")))
    result = jax.jit(gammas)(key, sharded)
    assert result.samples.addressable_shards[0].data.shape == (ROWS // 2,)
    assert np.isclose(result.samples, expected.samples, equal_nan=True).mean() > 0.9999
    with pytest.raises(rj.SamplingError, match=r"NAN_DENSITY.*index 249995"):
        result.check()


@pytest.mark.slow
def test_it_lowers_for_accelerators_and_refuses_a_derivative(key):
    traced = jax.jit(lambda shapes: gammas(key, shapes).samples).trace(jnp.ones(ROWS))
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    with pytest.raises(TypeError, match="stop_gradient"):
        jax.make_jaxpr(jax.grad(lambda a: gammas(key, a).samples.sum()))(jnp.ones(ROWS))


@pytest.mark.slow
@pytest.mark.parametrize("rows", [FEW, pytest.param(ROWS, marks=pytest.mark.thorough)])
def test_two_coordinates_in_float64_under_vmap(rows, key, float64):
    def draw(key, means):
        return rj.sample_each(
            key, lambda x, m: -jnp.sum((x - m) ** 2) / 2, (means,), domain=([-50, -50], 50)
        ).samples

    means = spread(-3, 3, (2, rows, 2))
    draws = jax.vmap(draw)(jax.random.split(key), means)
    assert draws.dtype == np.float64
    assert_follows((draws - means).ravel(), stats.norm.cdf)
