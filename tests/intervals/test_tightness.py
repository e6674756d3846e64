"""Bounds are close on narrow boxes, and stay useful out to the end of the float range."""

import jax
import jax.numpy as jnp
import jax.scipy.special as special
import jax.scipy.stats as stats
import numpy as np
import pytest

from jaxreject._intervals import enclose
from tests.intervals.soundness import enclosures, precision

FAR = 2.0**126
MEANS = np.array([0.0, 20.0], np.float32)
PRECISION = np.array([[2.0, -1.8], [-1.8, 2.0]], np.float32)


def bound(fn, low, high, dtype=np.float32):
    return jax.jit(lambda a, b: enclose(fn, a, b))(np.array(low, dtype), np.array(high, dtype))


def gap(bounds):
    return bounds.tilted_upper - bounds.tilted_lower


def test_gap_is_near_the_best_possible():
    functions = [
        lambda x: -x * x / 2,
        jnp.exp,
        jnp.log,
        jnp.sin,
        lambda x: x**2.5,
        special.gammaln,
        jax.nn.softplus,
        lambda x: special.logsumexp(x * np.array([1.0, -1.0])),
    ]
    widths = np.array([1e-2, 1e-3, 1e-4])
    with precision(np.float64):
        found = enclosures(functions, 0.8 - widths / 2, 0.8 + widths / 2)
        for fn, bounds in zip(functions, found, strict=True):
            best = abs(float(jax.jit(jax.grad(jax.grad(fn)))(0.8))) * widths**2 / 8
            assert np.all(gap(bounds) < 4 * best)


def test_a_large_offset_costs_little():
    assert gap(bound(lambda x: 1.5 * jnp.log(x) - x + 1000, 2.0, 2.001)) < 1e-3


def test_a_narrow_peak_far_from_zero_is_resolved():
    assert gap(bound(lambda x: stats.norm.logpdf(x, 123.4, 0.001), 123.401, 123.40103)) < 1e-3


@pytest.mark.parametrize(
    "fn",
    [
        lambda x: 50 * x - 2 * jnp.sqrt(jnp.exp(x) + 0.5),
        lambda x: jnp.log(jnp.exp(-x * x / 2)),
        lambda x: jnp.log(x**2 * jnp.exp(-x)),
        lambda x: jnp.log(stats.norm.pdf(x)),
        lambda x: jnp.log(jnp.where(x < 1, 1.0, 0.0)),
        lambda x: jnp.log(jnp.maximum(0, 1 - x)),
        lambda x: jnp.log(jnp.exp(-((x - MEANS) ** 2)).sum()),
    ],
)
def test_overflow_and_underflow_leave_no_mass_far_out(fn):
    assert bound(fn, 100, FAR).upper == -np.inf


@pytest.mark.parametrize(
    "fn",
    [
        lambda x: jnp.logaddexp(-0.5 * x * x, -0.5 * (x - 20) ** 2),
        lambda x: special.logsumexp(stats.norm.logpdf(x, MEANS)),
        lambda x: jax.nn.logsumexp(stats.norm.logpdf(x, MEANS), b=np.array([0.3, 0.7])),
        lambda x: special.logsumexp(-((x - MEANS * np.ones((3, 1))) ** 2), 1, keepdims=True).sum(),
        lambda x: 500 * jax.nn.log_softmax(x * np.array([0.0, -1.0]))[1],
        lambda x: 500 * jax.nn.log_sigmoid(-x),
        lambda x: stats.norm.logcdf(-x),
    ],
)
def test_logs_of_sums_fall_far_out(fn):
    assert bound(fn, 1e3, FAR).upper < -4e5


@pytest.mark.parametrize(
    "fn",
    [
        lambda x: -0.5 * x @ PRECISION @ x,
        lambda x: -jnp.dot(x, PRECISION @ x) / 2,
        lambda x: -0.5 * jnp.dot(x, x),
    ],
)
def test_quadratic_forms_fall_far_out(fn):
    assert bound(fn, [1e3, -FAR], [FAR, FAR]).upper < -9e4


def test_infinity_minus_infinity():
    bounds = bound(lambda x: x**2 - x**4, 2.0**33, FAR)
    assert bounds.upper == -np.inf
    assert bounds.may_be_nan and bounds.may_overflow


@pytest.mark.parametrize(
    ("fn", "low", "high"),
    [(lambda x: 1 + jnp.sin(x), 4, 5), (lambda x: 1 - x, 0.5, 1), (lambda x: 1 - x * x, 0, 1)],
)
def test_rounding_keeps_exact_zeros(fn, low, high):
    assert bound(fn, low, high).lower == 0


@pytest.mark.parametrize("fn", [lambda x: -2 * jnp.log(x), lambda x: 1 / x, lambda x: x**-0.5])
def test_a_pole_is_neither_overflow_nor_nan(fn):
    bounds = bound(fn, 0, 1e-34)
    assert bounds.upper == np.inf and bounds.lower > 100
    assert not bounds.may_be_nan and not bounds.may_overflow


def test_nan_throughout_has_no_mass():
    bounds = bound(lambda x: -0.5 * jnp.log(x), -2, -1)
    assert bounds.upper == -np.inf and bounds.may_be_nan


def test_flags_come_only_from_branches_that_may_be_chosen():
    bounds = bound(lambda x: jnp.where(x > 0, jnp.log(x) + jnp.exp(-x), 1.0), -200, -100)
    assert bounds.lower == bounds.upper == 1
    assert not bounds.may_be_nan and not bounds.may_overflow


def test_integer_bounds_gain_from_the_form():
    bounds = bound(lambda k: k * np.log(1e4) - special.gammaln(k + 1), 9990, 10010, np.int32)
    assert bounds.upper - bounds.lower < 0.5


def test_integers_are_bounded_as_if_they_never_wrapped():
    bounds = bound(lambda k: -0.5 * (k * k), 10**5, 2**31 - 1, np.int32)
    assert bounds.upper == pytest.approx(-5e9, rel=1e-5)
    assert bounds.may_be_nan and bounds.may_overflow


def test_interpolation_is_close_across_a_knot():
    bounds = bound(lambda x: jnp.interp(x, jnp.arange(3.0), jnp.array([0.0, 1, 0])), 0.99, 1.01)
    assert 0.989 < bounds.lower < bounds.upper < 1.001
