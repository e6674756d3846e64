"""Vary each family through `args` and `domain`, and check the draws against SciPy."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxreject as rj
from tests.sweep.families import DISCRETE, FAMILIES

DRAWS = 500_000  # enough to see an error of 0.5% in the distribution function
FALSE_ALARM = 1e-9  # for each case, so about 1e-5 for the whole sweep
_LEVELS = np.concatenate([[1e-4, 1e-3], np.arange(1, 50) / 50, [1 - 1e-3, 1 - 1e-4]])
_PLACEMENTS = [(1000.0, 1.0), (-3e-12, 1e-12), (0.0, 1e20), (0.0, 1e-25)]
_TRUNCATIONS = [("above", 1e-2), ("above", 1e-9), ("below", 1e-9)]


class Case(NamedTuple):
    kind: str
    shapes: tuple
    loc: float = 0.0
    scale: float = 1.0
    truncation: tuple | None = None


def cases(name):
    own, *extreme = FAMILIES[name].shapes
    yield Case("SciPy's parameters", own)
    yield from (Case("extreme parameters", shapes) for shapes in extreme)
    for loc, scale in [(-1e6, 1.0), (1e9, 1.0)] if name in DISCRETE else _PLACEMENTS:
        yield Case("shifted and scaled", own, loc, scale)
    yield from (Case("truncated to a tail", own, truncation=cut) for cut in _TRUNCATIONS)


def log_density_of(name, is_naive, is_product):
    family = FAMILIES[name]

    def scalar(x, loc, scale, *shapes):
        z = x - loc if name in DISCRETE else (x - loc) / scale
        return jnp.log(family.density(z, *shapes)) if is_naive else family.in_logs(z, *shapes)

    def product(x, *args):
        return scalar(x[0], *args) - (x[1] - 5.0) ** 2 / 2

    return product if is_product else scalar


def standard_ends(law, truncation, is_discrete):
    low, high = map(float, law.support())
    if truncation is None:
        return low, high
    side, share = truncation
    if is_discrete:  # some of SciPy's discrete quantiles search without end
        k = np.arange(max(low, -200), min(high, 200) + 1)
        tail = np.cumsum(law.pmf(k)[::-1])[::-1] if side == "above" else np.cumsum(law.pmf(k))
        edge = k[np.argmin(abs(np.log(tail / share)))]
    else:
        edge = law.isf(share) if side == "above" else law.ppf(share)
    return (edge, high) if side == "above" else (low, edge)


def reference_cdf(law, low, high, case, is_discrete):
    """Each tail is taken from its own side, where SciPy keeps its digits."""
    if case.truncation is None:
        return law.cdf
    if is_discrete:
        k = np.arange(max(low, -20_000), min(high, 20_000) + 1)
        masses = np.concatenate([[0], np.cumsum(law.pmf(k))])
        return lambda z: masses[np.searchsorted(k, z, side="right")] / masses[-1]
    if case.truncation[0] == "above":
        return lambda z: 1 - law.sf(z) / law.sf(low)
    return lambda z: law.cdf(z) / law.cdf(high)


def p_value(draws, cdf):
    """The least, over points from far in one tail to far in the other, of an exact binomial test.

    A float stands for the numbers that round to it, so the CDF is taken halfway to the next one.
    """
    ordered = np.sort(draws)
    points = np.unique(ordered[(_LEVELS * len(ordered)).astype(int)])
    counts = np.searchsorted(ordered, points, side="right")
    if points.dtype.kind == "f":
        points = (points.astype(float) + np.nextafter(points, np.float32(np.inf))) / 2
    shares = np.clip(cdf(points), 0, 1)
    tails = (
        stats.binom.cdf(counts, len(draws), shares),
        stats.binom.sf(counts - 1, len(draws), shares),
    )
    # The last float inside a domain also stands for the sliver up to its end.
    return (
        np.min(np.where(counts == len(draws), shares > 0.99, np.minimum(*tails))) * 2 * len(points)
    )


def run_case(name, case, is_naive, is_product, precision=None):
    """The outcome, which is "right", "refused" or "wrong", and the evidence for it."""
    law, is_discrete = getattr(stats, name)(*case.shapes), name in DISCRETE
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        ends = standard_ends(law, case.truncation, is_discrete)
        low, high = (case.loc + case.scale * end for end in ends)
        domain = ([low, -np.inf], [high, np.inf]) if is_product else (low, high)
        try:
            result = rj.sample(
                jax.random.key(0),
                log_density_of(name, is_naive, is_product),
                DRAWS,
                domain=domain,
                args=tuple(map(float, (case.loc, case.scale, *case.shapes))),
                discrete=is_discrete,
                precision=precision,
                max_proposals=4 * DRAWS,  # a poor envelope counts as a refusal
            )
        except (rj.SamplingError, ValueError) as error:
            return "refused", str(error)
        draws, cdf = np.asarray(result.samples), reference_cdf(law, *ends, case, is_discrete)
        first = draws[:, 0] if is_product else draws
        least = p_value(first, lambda x: cdf((x - case.loc) / case.scale))
        if is_product:
            k = np.arange(-20, 31)
            lattice = lambda x: np.interp(x, k, np.cumsum(stats.norm.pdf(k, 5)))  # noqa: E731
            least = np.minimum(
                least, p_value(draws[:, 1], lattice if is_discrete else stats.norm(5).cdf)
            )
    return "right" if least > FALSE_ALARM else "wrong", f"p = {least:.2g}"


def sweep(name, is_naive, is_product, precision=None):
    for case in cases(name):
        yield case, *run_case(name, case, is_naive, is_product, precision)
