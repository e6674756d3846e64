"""Statistical checks. Each raises a false alarm with probability about 1e-5."""

import jax
import numpy as np
from scipy import stats

FALSE_ALARM = 1e-5
SIGMAS = 4.42  # the two-sided normal quantile of FALSE_ALARM
DRAWS = 500_000  # a Kolmogorov-Smirnov test then sees a CDF error of 0.35%


def assert_follows(draws, cdf):
    draws = np.sort(np.asarray(draws, float))  # faster than SciPy's stable sort
    assert np.isfinite(draws).all()
    assert stats.kstest(draws, cdf).pvalue > FALSE_ALARM


def assert_counts(counts, probabilities):
    """Chi-squared, with the rare categories pooled."""
    counts = np.asarray(counts)
    expected = np.asarray(probabilities, float) / np.sum(probabilities) * counts.sum()
    assert not counts[expected == 0].any()
    rare = expected < 20
    if expected[rare].sum() > 0:
        counts, expected = (np.append(v[~rare], v[rare].sum()) for v in (counts, expected))
    assert stats.chisquare(counts[expected > 0], expected[expected > 0]).pvalue > FALSE_ALARM


def assert_mean(values, expected):
    values = np.asarray(values, float)
    error = values.std(axis=0) / np.sqrt(len(values))
    assert np.all(np.abs(values.mean(axis=0) - expected) <= SIGMAS * error)


def assert_moments(draws, mean, sd):
    assert_mean(draws, mean)
    assert_mean((np.asarray(draws, float) - mean) ** 2, np.square(sd))


def assert_normalizer(result, expected, rounding=1e-5):
    error = SIGMAS * float(result.log_normalizer_error) + rounding
    assert abs(float(result.log_normalizer) - expected) <= error


def quadrature_cdf(log_density, low, high, points=200_001):
    """The trapezoid rule in float64, on a range that holds all of the mass."""
    grid = np.linspace(low, high, points)
    with jax.enable_x64(True):
        values = np.asarray(jax.jit(jax.vmap(log_density))(grid))
    heights = np.exp(values - values.max())
    areas = np.concatenate([[0], np.cumsum(heights[1:] + heights[:-1])])
    return lambda x: np.interp(x, grid, areas / areas[-1])
