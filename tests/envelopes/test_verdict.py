"""Every kind of envelope gives the same answer to the same hard case."""

import functools
import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.interpolate import RegularGridInterpolator
from scipy import stats

import jaxreject as rj
from jaxreject._envelopes.cells.search.upper_bounds import tightest_cells
from jaxreject._envelopes.rows import halving
from tests import checks

pytestmark = pytest.mark.slow

DATES = 2459000 + np.array([0.11, 0.12, 0.10, 0.11])
MOVES = np.array([[0.8, 0.2], [0.2, 0.8]])
SIZE = 9  # too many for cells


def normal(x, mean, spread):
    return -(((x - mean) / spread) ** 2) / 2


def laplace(x, mean, spread):
    """No quadratic, so that many coordinates need a product of tables."""
    return -abs(x - mean) / spread


def transit(x, dates=DATES.astype(np.float32)):  # noqa: B008
    return -jnp.sum(((x + 2459000 - dates) / 0.02) ** 2) / 2


def sharp_transit(x, dates=DATES.astype(np.float32)):  # noqa: B008
    return jnp.sum(laplace(x + 2459000, dates, 0.02))


def underflowing(x):
    return jnp.exp(-x * x / 2 - 740) * 1e300 * 1e21


def two_normals(x, mean):
    """The second one's first factor is flushed from x = 26.7 on, just past its mode."""
    return jnp.log(jnp.exp(-x * x / 2) + jnp.exp(-(x * x + mean**2) / 2) * jnp.cosh(x * mean))


def summed(log_density):
    return lambda x, *args: jnp.sum(jax.vmap(lambda each: log_density(each, *args))(x))


def many(log_density, domain, args):
    return rj.from_density(summed(log_density), (np.full(SIZE, domain[0]), domain[1]), args=args)


def each(log_density, domain, args, rows=3):
    """Three rows are served alone, and thousands share envelopes."""
    columns = tuple(np.full(rows, arg) for arg in args)
    if not args:
        columns, log_density = (np.zeros(rows),), functools.partial(with_a_row, log_density)
    return rj.sample_each(jax.random.key(0), log_density, columns, domain=domain)


def with_a_row(log_density, x, _):
    return log_density(x)


def product(log_density, domain, args):
    return many(
        {normal: laplace, transit: sharp_transit}.get(log_density, log_density), domain, args
    )


def tangents(log_density, domain, args):
    """A hull evaluates the density as it draws, so some faults show only then."""
    return rj.from_log_concave(log_density, domain, args=args).sample(jax.random.key(0), 1000)


KINDS = {
    "rows": each,
    "cells": lambda f, domain, args: rj.from_density(f, domain, args=args),
    "tangents": tangents,
    "product": product,
    "tilted normal": many,
}
WHOLE, POSITIVE = (-np.inf, np.inf), (0.0, np.inf)
# The density, its domain and args, and words of the refusal.
REFUSED = {
    "the end of the range": (normal, POSITIVE, (3e38, 3e37), "beyond the reach"),
    "coarse floats": (normal, WHOLE, (1e7, 1.0), "on one float"),
    "float32 data": (transit, (-9.0, 9.0), (), "NumPy arrays in args"),
    "a NaN parameter": (normal, WHOLE, (np.nan, 1.0), "is nan"),
    "NaN in a region": (lambda x: jnp.log(jnp.sqrt(1 - x * x)), (-2.0, 2.0), (), "is nan"),
    "a pole": (lambda x: -jnp.log(x), (0.0, 1.0), (), "pole"),
    "an edge": (
        lambda x: jnp.log(jnp.exp(x) / (1 + jnp.exp(x))) - x / 500,
        POSITIVE,
        (),
        "arithmetic fails",
    ),
    "an underflow within a mode": (two_normals, (-9.0, 40.0), (26.5,), "arithmetic fails"),
    "an underflow behind a sum": (
        lambda x: jnp.log(underflowing(x) + 1e-3),
        (-5.0, 5.0),
        (),
        "underflows to zero",
    ),
}
# A pole breaks the claim of concavity first. With no intervals, an overflow is seen as its NaN.
WORDS_OF_TANGENTS = {"a pole": "not concave", "an edge": "is nan.*for overflow"}


@pytest.mark.parametrize(
    ("case", "kind"),
    [
        (case, kind)
        for case, kind in itertools.product(REFUSED, KINDS)
        # Any other formula is no quadratic, so `many` would only build the product again.
        if kind != "tilted normal" or REFUSED[case][0] in (normal, transit)
        if (case, kind) != ("an underflow within a mode", "tangents")  # which has two modes
    ],
)
def test_is_refused_alike(case, kind):
    *target, words = REFUSED[case]
    if kind == "tangents":
        words = WORDS_OF_TANGENTS.get(case, words)
    with pytest.raises(rj.SamplingError, match=words):
        KINDS[kind](*target)


@pytest.mark.parametrize("kind", KINDS)
def test_mildly_coarse_floats_warn_alike(kind):
    with pytest.warns(UserWarning, match="float32 is coarse"):
        KINDS[kind](normal, WHOLE, (1.1e6, 1.0))


def test_rows_that_share_envelopes_warn_too():
    with pytest.warns(UserWarning, match="about 2% of the draws fall on one float"):
        result = each(lambda x, rate: rate * (1000 - x), (1000, 1000.004), (1.0,), 5000)
    assert result.num_evaluations < 2500  # a row with cells of its own needs one at least


def test_rows_on_several_devices_warn_of_the_one_that_is_coarse(key):
    rows = jax.NamedSharding(jax.sharding.Mesh(jax.devices()[:2], "rows"), jax.P("rows"))
    means = jax.device_put(np.float32([0, 1, 2, 1.1e6]), rows)
    with pytest.warns(UserWarning, match="float32 is coarse"):
        rj.sample_each(key, lambda x, mean: normal(x, mean, 1.0), (means,))


@pytest.mark.parametrize("rows", [3, 5000])
def test_rows_report_a_violated_bound(rows, monkeypatch):
    def too_low(*box):
        cells = tightest_cells(*box)
        return cells._replace(top=cells.top - 9, gap=cells.gap + 1)

    monkeypatch.setattr(halving, "tightest_cells", too_low)
    with pytest.raises(rj.SamplingError, match="BOUND_VIOLATED") as error:
        each(lambda x, rate: -rate * x * x * x, (0, 1), (1.0,), rows)
    assert not error.value.result.ok.any() and np.isnan(error.value.result.samples).all()


def test_a_product_takes_no_harmless_point_for_a_region_of_nan(key):
    def log_density(x):  # 0 / 0 at the lower end
        return jnp.log(jnp.sin(x) / x)

    draws = many(log_density, (0.0, 2.0), ()).sample(key, 5000).samples
    checks.assert_follows(draws.ravel(), checks.quadrature_cdf(log_density, 1e-9, 2, 200_000))


def test_data_that_a_jit_has_read_are_right_or_refused(key):
    dates = DATES.copy()
    log_density = functools.partial(transit, dates=dates)
    earlier = jax.jit(log_density)
    earlier(0.0)
    try:
        draws = rj.sample(key, log_density, 10_000).samples
    except rj.SamplingError as error:
        assert "NumPy arrays in args" in str(error)
        draws = rj.sample(key, transit, 10_000, args=(dates,)).samples
    checks.assert_moments(draws, 0.11, 0.01)


def test_rounding_a_draw_does_not_change_its_acceptance(key):
    def log_density(x):
        return jax.scipy.stats.uniform.logpdf(x, 59000.0001, 0.1014).sum()

    with pytest.warns(UserWarning, match="float32 is coarse"):
        result = rj.sample(key, log_density, 20_000, domain=(np.zeros(30), np.inf))
    checks.assert_normalizer(result, 0.0)
    offsets = np.asarray(result.samples, float).ravel() - 59000.0001
    assert offsets.min() >= 0 and offsets.max() <= 0.1014
    np.testing.assert_allclose(offsets.std(), 0.1014 / 12**0.5, rtol=0.02)


def test_a_support_that_rounding_cannot_keep_is_refused():
    def log_density(x):
        return jnp.sum(jnp.where(abs(x - 3000) > 3e-4, laplace(x, 3000, 2e-3), -jnp.inf))

    with (
        warnings.catch_warnings(action="ignore"),
        pytest.raises(rj.SamplingError, match="off the support"),
    ):
        rj.from_density(log_density, (np.full(SIZE, 2999.0), 3001.0))


@pytest.mark.parametrize("width", [1e-14, 1e-7])
def test_a_normal_law_on_a_narrow_box(width, key):
    """The first side is wide, and its law is that given zero for the rest."""
    precision = np.eye(4) + 0.5
    domain = (np.array([-np.inf, 0, 0, 0]), np.array([np.inf, *[width] * 3]))
    sampler = rj.from_density(lambda x, p: -(x - 1) @ p @ (x - 1) / 2, domain, args=(precision,))
    draws = np.asarray(sampler.sample(key, 100_000).samples, float)
    assert "normal law" in repr(sampler) and len(np.unique(draws[:, 1])) > 99_000
    checks.assert_follows(draws[:, 0], stats.norm(2, 1.5**-0.5).cdf)
    checks.assert_follows(draws[:, 1:].ravel() / width, stats.uniform.cdf)


@pytest.mark.parametrize(
    "factor",
    [jnp.tanh, lambda z: jnp.tan(1j * z), lambda z: ((jnp.exp(z) + 1) / (jnp.exp(z) + 2)).real],
)
def test_a_mode_is_not_lost_where_only_a_bound_would_overflow(factor, key):
    def log_density(x):
        modes = jnp.logaddexp(normal(x, 100, 10), normal(x, 500, 10))
        return modes + jnp.log(abs(factor(x * (1 + 0.3j))))

    checks.assert_mean(rj.sample(key, log_density, 10_000, domain=(1, 650)).samples > 300, 0.5)


@pytest.mark.parametrize(
    "overflowing",
    [
        lambda u: jnp.log(jnp.cosh(u)) - u,
        lambda u: jnp.log(abs(jnp.exp(u * (1 + 0.2j)) + 2)) - jax.nn.softplus(u),
    ],
    ids=["real", "complex"],
)
@pytest.mark.filterwarnings("ignore:log_density overflows")
def test_nor_just_short_of_where_the_formula_overflows(overflowing, key):
    def log_density(x, mode, rate):
        return jnp.logaddexp(normal(x, 20, 1), normal(x, mode, 1)) + overflowing(rate * x)

    for rate, share in itertools.product((0.45, 1.0, 1.3), (0.5, 0.85, 0.93)):
        args = (share * 709 / rate, rate)
        draws = rj.sample(key, log_density, 10_000, args=args, domain=POSITIVE).samples
        checks.assert_mean(draws > 50, 0.5)


def test_nor_where_no_bound_can_be_found():
    def log_density(x):
        """The orbit stays in (0, 1), but past r = 3 no interval can follow it."""
        orbit = jax.lax.fori_loop(0, 40, lambda _, u: x * u * (1 - u), 0.3 + 0 * x)
        return jnp.logaddexp(normal(x, 1.2, 0.01), normal(x, 3.8, 0.001)) + orbit

    for high in (3.9, np.inf):  # past r = 4 the formula itself overflows
        with pytest.raises(rj.SamplingError, match=r"bounds.* stay too wide"):
            rj.from_density(log_density, (1.0, high))


def test_an_overflow_along_a_slanted_line_is_not_called_a_pole():
    def log_density(x):
        u = x[0] + 0.1 * x[1]
        overflowing = jnp.log(abs(jnp.exp(u * (1 + 0.2j)) + 2)) - jax.nn.softplus(u)
        return overflowing + jnp.sum(normal(x, 20, 1))

    with pytest.raises(rj.SamplingError, match="cannot rule out an overflow"):
        rj.from_density(log_density, (np.zeros(2), np.inf), max_cells=4096)
    assert rj.from_density(log_density, (np.zeros(2), 40), max_cells=4096).acceptance_rate > 0.9


def filtered(mean, data):
    def step(chances, value):
        joint = (chances @ MOVES) * jnp.exp(normal(value, jnp.stack([mean, -mean]), 1))
        return joint / joint.sum(), jnp.log(joint.sum())

    return jax.lax.scan(step, jnp.full(2, 0.5), data)[1].sum()


def filtered_in_logs(mean, data):
    def step(logs, value):
        moved = jax.nn.logsumexp(logs[:, None] + np.log(MOVES), axis=0)
        return moved + normal(value, jnp.stack([mean, -mean]), 1), None

    return jax.nn.logsumexp(jax.lax.scan(step, jnp.zeros(2), data)[0])


@pytest.mark.parametrize("likelihood", [filtered, filtered_in_logs])
def test_a_hidden_markov_likelihood(likelihood, key):
    rng = np.random.default_rng(0)
    data = 1.2 * np.cumprod(np.where(rng.random(60) < 0.8, 1, -1)) + rng.normal(size=60)
    draws = rj.sample(key, likelihood, 50_000, domain=(-5, 5), args=(data,)).samples
    cdf = checks.quadrature_cdf(lambda mean: filtered(mean, data), -5, 5, 20_001)
    checks.assert_follows(draws, cdf)


def test_nan_where_no_draw_can_lie_is_harmless(key):
    low = jnp.array(0.1)  # in float32, and so just inside the domain
    draws = rj.sample(key, lambda x: jnp.log(jnp.sqrt(x - low)), 50_000, domain=(0.1, 1)).samples
    checks.assert_mean(draws, 0.64)


def test_a_table_may_be_infinite_beyond_its_ends(key):
    def log_density(x):
        return jnp.interp(x, np.arange(3.0), np.log([1, 2, 1]), left=-jnp.inf, right=-jnp.inf)

    draws = rj.sample(key, log_density, 50_000).samples
    checks.assert_follows(draws, checks.quadrature_cdf(log_density, 0, 2))


@pytest.mark.parametrize(
    ("values", "options"),
    [([1, 2j, 1], {}), ([1.0, 2, 1], {"period": 3.0})],
    ids=["complex", "period"],
)
def test_other_tables(values, options, key):
    def log_density(x):
        return jnp.log(abs(jnp.interp(x, np.arange(3.0), np.array(values), **options)))

    draws = rj.sample(key, log_density, 50_000, domain=(-60, 40)).samples
    checks.assert_follows(draws, checks.quadrature_cdf(log_density, -60, 40))


def test_an_interpolator_whose_grid_is_the_domain(key):
    table = RegularGridInterpolator((jnp.linspace(0.1, 0.9, 5),), jnp.arange(5.0))
    draws = rj.sample(key, lambda x: table(x[None, None])[0], 50_000, domain=(0.1, 0.9)).samples
    checks.assert_follows(0.9 - draws, stats.truncexpon(4, scale=0.2).cdf)


def test_the_log_of_an_interpolator_in_two_dimensions(key):
    grid = np.array([0.1, 0.2, 0.5, 0.9]), np.array([-1.0, 0.3, 1.0])
    heights = np.random.default_rng(0).uniform(0.2, 3, (4, 3))
    table = RegularGridInterpolator(grid, heights)
    result = rj.sample(key, lambda x: jnp.log(table(x)[0]), 200_000, domain=([0.1, -1], [0.9, 1]))
    marginal = np.trapezoid(heights, grid[1])
    cdf = checks.quadrature_cdf(lambda x: jnp.log(jnp.interp(x, grid[0], marginal)), 0.1, 0.9)
    checks.assert_follows(result.samples[:, 0], cdf)
    checks.assert_normalizer(result, np.log(np.trapezoid(marginal, grid[0])))


def test_a_series_that_cancels_far_out_in_the_tail(key):
    def polya_gamma(x, z=-0.47):
        odd = 2 * np.arange(50) + 1
        terms = (-1.0) ** (odd // 2) * odd * jnp.exp(-(odd**2) / (8 * x))
        return jnp.log(jnp.sum(terms / jnp.sqrt(2 * np.pi * x**3))) - z * z * x / 2

    draws = rj.sample(key, polya_gamma, 100_000, domain=POSITIVE).samples
    checks.assert_mean(draws, np.tanh(0.47 / 2) / (2 * 0.47))


@pytest.mark.parametrize(
    "log_density",
    [
        lambda x: jnp.log(jnp.exp(-750 - (x - 5) ** 2) / 1e-200 / 1e-126 + jnp.exp(-x * x)),
        lambda x: jnp.logaddexp(jnp.log(jnp.exp(-750 - (x - 5) ** 2)) + 750, -x * x),
        lambda x: jnp.log(
            jax.lax.fori_loop(0, 2, lambda i, s: s + underflowing(x - i), jnp.exp(-x * x))
        ),
        lambda x: jnp.log(jax.lax.cond(x > 0, underflowing, jnp.zeros_like, x) + jnp.exp(-x * x)),
        lambda x: jnp.log(
            jax.lax.fori_loop(0, 8, lambda _, p: p * 1e100, jnp.exp(-1842 - (x - 5) ** 2))
            + jnp.exp(-x * x)
        ),
    ],
    ids=["divided", "in logs", "in a loop", "in a branch", "scaled past the range"],
)
def test_a_mode_that_underflows_is_not_lost(log_density):
    with pytest.raises(rj.SamplingError, match="underflows to zero"):
        rj.from_density(log_density)


def test_a_mixture_near_the_end_of_the_range_is_right_or_refused(key):
    def rice_mixture(x, far):
        def rice(centre):
            return x * jnp.exp(-(x * x + centre**2) / 2) * jax.scipy.special.i0(x * centre)

        return jnp.log(rice(2.0) + rice(far))

    with warnings.catch_warnings(action="ignore"):  # of the overflow beyond the modes
        for far in (10.0, 22.0):
            draws = rj.sample(key, rice_mixture, 20_000, args=(far,), domain=POSITIVE).samples
            checks.assert_mean(draws, (stats.rice.mean(2.0) + stats.rice.mean(far)) / 2)
        for far in (25.0, 26.0, 26.6, 27.0, 28.0):
            with pytest.raises(rj.SamplingError, match="arithmetic fails"):
                rj.from_density(rice_mixture, POSITIVE, args=(far,))


def test_an_underflow_that_no_sum_could_feel_is_harmless(key):
    def log_density(x):
        return jnp.log(x**8 * jnp.exp(-x) / 40320 + 2 / (np.pi * (1 + x * x)))

    draws = rj.sample(key, log_density, 50_000, domain=POSITIVE).samples
    checks.assert_follows(draws, lambda x: (stats.gamma.cdf(x, 9) + stats.halfcauchy.cdf(x)) / 2)


def test_an_axis_at_a_tiny_scale_is_not_starved():
    def log_density(x):
        return -abs(x[0] * 1e25 - 3) + jnp.log(2 + jnp.sin(x[1] * x[0] * 1e25)) - x[1] ** 2

    sampler = rj.from_density(log_density, (np.full(2, -np.inf), np.inf), max_cells=16384)
    assert sampler.acceptance_rate > 0.9


def test_a_low_rate_warns():
    def log_density(x):  # whose bounds are always e^8 too high
        return 4 * (jnp.sin(1e6 * x) - jnp.sin(1e6 * (x + 0.0 * x)))

    with pytest.warns(UserWarning, match="acceptance rate is about 0.0003"):
        rj.from_density(log_density, (1, 2), max_cells=32)


def test_a_simulators_moving_edge_is_seen_beside_a_count(key):
    def simulate(key, _):
        first, second = jax.random.split(key)
        return jnp.stack([jax.random.uniform(first), jax.random.binomial(second, 5, 0.4)])

    def mean(edge):
        sampler = rj.from_simulator(simulate, lambda x, t: (x[0] < t) & (x[1] == 2), args=(edge,))
        return sampler.expectation(key, lambda x: x[0], 1000)

    with pytest.raises(Exception, match="gradient would be biased"):
        jax.grad(mean)(0.5)


def test_a_point_of_the_wrong_shape_is_blamed_on_the_domain(key):
    for log_density in (lambda x: -jnp.sum(x, axis=0), lambda x: -sum(x), lambda x: -x @ x):
        with pytest.raises((TypeError, ValueError), match="ends of domain its shape"):
            rj.from_density(log_density)
    lows = np.arange(5.0)
    with pytest.raises(ValueError, match="function of the row"):
        rj.sample_each(key, lambda x, rate: -rate * x, (lows,), domain=(lows, lows + 1))


def test_no_axis_is_starved(key):
    """A Bingham law in three angles, where the last gains nothing from its first two cuts."""

    def unit(a):
        sines = jnp.cumprod(jnp.append(1, jnp.sin(a)))
        return sines * jnp.append(jnp.cos(a), 1)

    def log_density(a):
        matrix = 10 * (np.ones((4, 4)) / 4 - np.eye(4))
        return unit(a) @ matrix @ unit(a) + 2 * jnp.log(jnp.sin(a[0])) + jnp.log(jnp.sin(a[1]))

    result = rj.sample(key, log_density, 20_000, domain=(np.zeros(3), np.pi * np.array([1, 1, 2])))
    assert result.acceptance_rate > 0.8  # a flat envelope keeps 0.006
    np.testing.assert_allclose(
        np.mean(jax.vmap(unit)(result.samples).sum(1) ** 2) / 4, 0.838, atol=0.005
    )
