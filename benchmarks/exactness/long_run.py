"""A billion draws, to show what a small test cannot: the far tails, and the last bits."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from scipy import stats

from benchmarks.harness import FALSE_ALARM, Table
from benchmarks.proved import CASES

CHUNK = 10_000_000
LAGS = (1, 2, 32)
RUNS = [
    ("gamma", stats.gamma(2.5), "float32", 10**9),
    ("normal", stats.norm(), "float32", 10**9),
    ("gamma", stats.gamma(2.5), "float64", 10**9),
]


def last_byte_counts(draws: np.ndarray) -> np.ndarray:
    return np.bincount(draws.view(np.uint8)[:: draws.itemsize], minlength=256)


def p_values(name: str, law: Any, dtype: str, n: int) -> list[float]:
    tails = 10.0 ** np.arange(-8, -3, 0.5)
    inner = np.concatenate([law.ppf([*tails, *np.arange(1, 1000) / 1000]), law.isf(tails[::-1])])
    # A draw is at most the float `edge` if it was below the point half-way to the next.
    edges = inner.astype(dtype)
    midpoints = (edges.astype(float) + np.nextafter(edges, np.inf)) / 2
    small = np.array(law.ppf(0.5 + 5e-4) if name == "normal" else law.ppf(1e-3), dtype)
    below, last, last_of_small, products = 0, 0, 0, np.zeros(len(LAGS))
    with jax.enable_x64(dtype == "float64"):
        for result in CASES[name].build().stream(jax.random.key(0), n, chunk_size=CHUNK):
            draws = np.asarray(result.samples)
            below += np.searchsorted(np.sort(draws), edges, side="right")
            last += last_byte_counts(draws)
            last_of_small += last_byte_counts(draws[np.abs(draws) < small])
            standard = (draws - law.mean()) / law.std()
            products += [standard[lag:] @ standard[:-lag] for lag in LAGS]
    shares = np.diff(law.cdf(midpoints), prepend=0, append=1)
    return [
        stats.chisquare(np.diff(below, prepend=0, append=n), n * shares).pvalue,
        *(stats.chisquare(counts).pvalue for counts in (last, last_of_small)),
        *(2 * stats.norm.sf(abs(total) / math.sqrt(n)) for total in products),
    ]


def run() -> Iterator[Table]:
    """Raises if the draws fail."""
    rows = [
        [name, dtype, *map(float, p_values(name, law, dtype, n))] for name, law, dtype, n in RUNS
    ]
    if min(min(row[2:]) for row in rows) < FALSE_ALARM:
        raise AssertionError(f"The draws fail a test: {rows}")
    yield Table(
        "A billion draws",
        "p-values for 10^9 streamed draws. The histogram has 1,020 bins, of which the outermost "
        "hold 1e-8 of the mass each. The last eight bits are tested for all draws, and for the "
        "thousandth nearest to zero, where floats lie closest. Lags are correlations.",
        ["Target", "Draws", "Histogram", "Last bits", "Near zero", *(f"Lag {lag}" for lag in LAGS)],
        rows,
    )
