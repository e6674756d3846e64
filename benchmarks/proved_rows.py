"""`sample_each` with no proposal. Every call includes its set-up."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special, stats
from scipy.stats import sampling

import jaxreject as rj
from benchmarks.harness import Table, in_a_fresh_process, in_float64, race, require_fit
from tests import row_jobs as jobs

N = 1_000_000
KEY = jax.random.key(0)
POSITIVE = (0, math.inf)
_CHECKED = 100_000


def each(log_density: Any, *args: Array, **options: Any) -> Callable[[], Array]:
    return lambda: rj.sample_each(KEY, log_density, args, **options).samples


def costs(contenders: dict[str, Any], quantiles: Any, *args: Any, repeats: int = 5) -> Any:
    """Nanoseconds per draw, once the draws' quantiles in their own laws are seen to be uniform."""
    timings = race(contenders, repeats)
    for name, timing in timings.items():
        draws = np.asarray(timing.output)[:_CHECKED]
        shares = quantiles(draws, *(np.asarray(x[: len(draws)], float) for x in args))
        require_fit({name: timing._replace(output=shares)}, stats.uniform.cdf)
    first_call = next(iter(timings.values())).first_call
    return [1e9 * timing.seconds / len(timing.output) for timing in timings.values()], first_call


def counts_by_hand(rates: Array, decays: Array) -> Array:
    """The floor of a point under an exponential envelope."""

    def steepness(rate: Array, decay: Array) -> Array:
        return 1 / (rate ** (1 / decay) + 1)

    def log_bound(rate: Array, decay: Array) -> Array:
        slope = steepness(rate, decay)
        k = jnp.floor((rate * jnp.exp(slope)) ** (1 / decay))
        return jobs.conway_maxwell(k, rate, decay) + slope * (k + 1) - jnp.log(slope) + 1e-3

    result = rj.sample_each(
        KEY,
        lambda x, *row: jobs.conway_maxwell(jnp.floor(x), *row),
        (rates, decays),
        proposal=lambda *row: rj.proposals.Exponential(steepness(*row)),
        log_bound=log_bound,
    )
    return result.samples.astype(int)


def count_quantiles(draws: np.ndarray, rates: np.ndarray, decays: np.ndarray) -> np.ndarray:
    k, at = np.arange(100), (np.arange(len(draws)), draws)
    logs = np.outer(np.log(rates), k) - np.outer(decays, special.gammaln(k + 1))
    masses = special.softmax(logs, axis=1)
    return masses.cumsum(axis=1)[at] - masses[at] * np.random.default_rng(1).random(len(draws))


def speeds_by_hand(radii: Array) -> Array:
    """Under v^2 times the distribution function at rest. The formula needs x64."""
    result = rj.sample_each(
        KEY,
        lambda u, r: jnp.nan_to_num(
            jobs.hernquist(u * jobs.below_escape(r)[1], r), nan=-jnp.inf, neginf=-jnp.inf
        ),
        (radii.astype(float),),
        proposal=rj.proposals.Beta(3.0, 1.0),
        log_bound=lambda r: jobs.hernquist(1e-6, r) + jnp.log(2e12 / (1 + r) / 3) + 1e-3,
    )
    return result.samples * jobs.below_escape(radii)[1]


def few_parameters() -> Table:
    rng, uniform = np.random.default_rng(0), rj.proposals.Uniform(-1.0, 1.0)
    rates, decays = (jnp.asarray(rng.uniform(*ends, N)) for ends in ((1, 8), (0.7, 2)))
    energies, radii = (jnp.asarray(10 ** rng.uniform(-2, top, N)) for top in (1, 2))

    def angle_quantiles(c: np.ndarray, energy: np.ndarray) -> np.ndarray:
        return jobs.quantiles(jobs.compton, c, -1, 1, energy[:, None], np)

    def speed_quantiles(v: np.ndarray, r: np.ndarray) -> np.ndarray:
        return jobs.quantiles(jobs.hernquist, v, 0, np.sqrt(2 / (1 + r)), r[:, None], np)

    cases: list[Any] = [
        (
            "Compton, 0.01 to 10 MeV",
            "A flat envelope",
            each(jobs.compton, energies, domain=(-1, 1)),
            each(jobs.compton, energies, proposal=uniform, log_bound=math.log(4.001)),
            angle_quantiles,
            energies,
        ),
        (
            "Conway-Maxwell-Poisson, two parameters",
            "An exponential envelope",
            each(jobs.conway_maxwell, rates, decays, domain=POSITIVE, discrete=True),
            lambda: counts_by_hand(rates, decays),
            count_quantiles,
            rates,
            decays,
        ),
        (
            "A star's speed, radius 0.01 to 100",
            "A quadratic envelope, with x64",
            each(jobs.hernquist, radii, domain=jobs.below_escape),
            in_float64(lambda: speeds_by_hand(radii)),
            speed_quantiles,
            radii,
        ),
    ]
    rows = []
    for job, rival, proved, other, *check in cases:
        (cost, theirs), first = costs(
            {"ours": proved, rival: other}, *check, repeats=1 if proved is cases[-1][2] else 5
        )
        rows.append([job, cost, rival, theirs, cost / theirs, first])
    return Table(
        "One or two parameters, with no proposal",
        f"{N:,} rows, eagerly. Envelopes derived by hand also go through `sample_each`.",
        ["Job", "ns per draw", "Against", "Its ns", "Ours / its", "First call, s"],
        rows,
    )


class Bump:
    def __init__(self, centre: float) -> None:
        self.centre = self.mode = float(centre)

    def pdf(self, x: float) -> float:
        return math.exp(jobs.bump(x, self.centre))

    def dpdf(self, x: float) -> float:
        return -(x - self.centre + (x - self.centre) ** 3 / 2) * self.pdf(x)


class RandomEffect:
    mode = 0.0  # near enough for a centre

    def __init__(self, outcomes: np.ndarray, offsets: np.ndarray) -> None:
        self.outcomes, self.offsets = outcomes.astype(float), offsets.astype(float)

    def pdf(self, b: float) -> float:
        logits = b + self.offsets
        return math.exp(self.outcomes @ logits - np.logaddexp(0, logits).sum() - b * b / 2)

    def dpdf(self, b: float) -> float:
        return ((self.outcomes - special.expit(b + self.offsets)).sum() - b) * self.pdf(b)


def hard_to_share(job: str, log_density: Any, law: Any, quantiles: Any, *args: Any) -> list[Any]:
    few, rng = [x[:256] for x in args], np.random.default_rng(0)

    def rebuilt(*row: Any) -> float:
        one = law(*row)
        return sampling.TransformedDensityRejection(one, center=one.mode, random_state=rng).rvs()

    @jax.jit
    @jax.vmap
    def mapped(key: Array, *row: Array) -> Array:
        return rj.from_density(log_density, args=row, max_cells=32).sample(key, 1).samples[0]

    contenders = {
        "ours": each(log_density, *map(jnp.asarray, args)),
        "TDR": lambda: np.array(list(map(rebuilt, *few))),
        "vmap": lambda: mapped(jax.random.split(KEY, 256), *few),
    }
    (ours, tdr, by_vmap), first = costs(contenders, quantiles, *args, repeats=1)
    return [job, f"{len(args[0]):,}", ours / 1e3, tdr / ours, by_vmap / ours, first]


def many_parameters() -> Table:
    def bump_quantiles(x: np.ndarray, centre: np.ndarray) -> np.ndarray:
        return jobs.quantiles(jobs.bump, x, centre - 6, centre + 6, centre[:, None])

    def effect_quantiles(b: np.ndarray, *row: np.ndarray) -> np.ndarray:
        return jobs.quantiles(jobs.random_effect_on_host, b, -6, 6, *row)

    centres = np.random.default_rng(0).uniform(-5e3, 5e3, N).astype(np.float32)
    effects = jobs.random_effect_rows(N)
    return Table(
        "A wide location, and many parameters",
        "SciPy's TDR is rebuilt for each row, and is told where the mass is. `vmap` is over "
        "`from_density` with `max_cells=32`. Both are timed on 256 rows.",
        ["Job", "Rows", "Microseconds per draw", "TDR / ours", "`vmap` / ours", "First call, s"],
        [
            hard_to_share(
                "A location over 10,000 widths", jobs.bump, Bump, bump_quantiles, centres
            ),
            hard_to_share(
                "A random effect, 40 numbers a row",
                jobs.random_effect,
                RandomEffect,
                effect_quantiles,
                *effects,
            ),
        ],
    )


GROWTH = """
import json, time, jax, jaxreject as rj
from benchmarks.harness import peak_megabytes, timed
from tests.targets import gamma
key, rows = jax.random.key(0), []
for n in (10**6, 10**7):
    shapes = jax.random.uniform(key, (n,), minval=1, maxval=10)
    call = lambda: rj.sample_each(key, gamma, (shapes,), domain=(0, float("inf")))
    timed(call)
    with open("/proc/self/clear_refs", "w") as file:
        file.write("5")  # the peak starts again from here
    before, (seconds, result) = peak_megabytes(), timed(call)
    output = sum(leaf.nbytes for leaf in jax.tree.leaves(result)) / 1e6
    rows.append([f"{n:,}", 1e9 * seconds / n, max(peak_megabytes() - before - output, 0.0)])
    del result
print(json.dumps(rows))
"""


def growth() -> Table:
    rows = in_a_fresh_process(GROWTH, MALLOC_MMAP_THRESHOLD_="1000000")
    return Table(
        "Time and memory against the rows",
        "The gammas again. Memory is the process's peak during a warm call, less what it held "
        "before and the output.",
        ["Rows", "Time per draw / first row", "Scratch, MB"],
        [[size, cost / rows[0][1], scratch] for size, cost, scratch in rows],
    )


def run() -> Iterator[Table]:
    yield few_parameters()
    yield many_parameters()
    yield growth()
