"""The block engine against the usual ways to write a rejection sampler."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numba
import numpy as np
from jax import Array, lax
from scipy import stats

import jaxreject as rj
from benchmarks.harness import Table, in_float64, race, require_fit
from jaxreject._engine.acceptance import accept
from jaxreject._jax.random import HashKey, RandomWords
from jaxreject._jax.xla.fences import materialize
from jaxreject._jax.xla.ranks import Ranks

SCALE = 1.5
LOG_Q_CONSTANT = -math.log(SCALE * math.sqrt(2 * math.pi))
BLOCK = 1 << 15


def normal(x: Any) -> Any:
    return -0.5 * x * x


def log_ratio(x: Any, log_bound: float) -> Any:
    return -0.5 * (1 - SCALE**-2) * x * x - (LOG_Q_CONSTANT + log_bound)


def numpy_blocks(rng: np.random.Generator, n: int, log_bound: float) -> np.ndarray:
    draws, filled = np.empty(n), 0
    while filled < n:
        x = SCALE * rng.standard_normal(65536)
        kept = x[np.log(rng.random(65536)) <= log_ratio(x, log_bound)][: n - filled]
        draws[filled : filled + len(kept)] = kept
        filled += len(kept)
    return draws


compiled_log_ratio = numba.njit(log_ratio)


@numba.njit
def numba_loop(rng: np.random.Generator, n: int, log_bound: float) -> np.ndarray:
    draws, filled = np.empty(n), 0
    while filled < n:
        x = SCALE * rng.standard_normal()
        if math.log(rng.random()) <= compiled_log_ratio(x, log_bound):
            draws[filled] = x
            filled += 1
    return draws


@jax.jit(static_argnums=1)
def vmapped_scalar_loop(key: Array, n: int, log_bound: float) -> Array:
    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, x_key, u_key = jax.random.split(state[0], 3)
        x = SCALE * jax.random.normal(x_key)
        return key, x, jnp.log(jax.random.uniform(u_key)) <= log_ratio(x, log_bound)

    def draw(key: Array) -> Array:
        return lax.while_loop(lambda state: ~state[2], attempt, (key, 0.0, False))[1]

    return jax.vmap(draw)(jax.random.split(key, n))


@jax.jit(static_argnums=2)
def no_compaction(sampler: Any, key: Array, blocks: int) -> Array:
    """The engine's proposals and accept tests, with the draws counted and thrown away."""
    envelope, source = sampler._envelope, HashKey.from_key(key)

    def count(block: Array, total: Array) -> Array:
        words = RandomWords(source, jnp.arange(BLOCK), block)
        points = materialize(envelope.proposal._draw(words))
        ratios = jax.vmap(lambda x: envelope.log_ratio(sampler._target, x))(points)
        return total + Ranks.of(accept(words, ratios)).total

    return lax.fori_loop(0, blocks, count, jnp.int32(0))


def make_sampler(rate: float) -> tuple[rj.Sampler, float]:
    log_bound = math.log(math.sqrt(2 * math.pi) / rate)
    return rj.from_proposal(normal, rj.proposals.Normal(0.0, SCALE), log_bound), log_bound


def speed(rate: float, n: int) -> Table:
    key, rng = jax.random.key(0), np.random.default_rng(0)
    sampler, log_bound = make_sampler(rate)
    wide = in_float64(lambda: make_sampler(rate)[0])()
    sizes = {"vmap of a scalar while_loop": n // 20}
    contenders: dict[str, Callable[[], Any]] = {
        "jaxreject": lambda: sampler.sample(key, n).samples,
        "jaxreject, float64": in_float64(lambda: wide.sample(key, n).samples),
        "NumPy, blocks of 65,536": lambda: numpy_blocks(rng, n, log_bound),
        "Numba, scalar loop": lambda: numba_loop(rng, n, log_bound),
        "vmap of a scalar while_loop": lambda: vmapped_scalar_loop(key, n // 20, log_bound),
        "no compaction, no output": lambda: no_compaction(sampler, key, round(n / rate / BLOCK)),
    }
    timings = race(contenders)
    require_fit(timings, stats.norm.cdf, skip=["no compaction, no output"])
    per_draw = {name: 1e9 * t.seconds / sizes.get(name, n) for name, t in timings.items()}
    rows = [
        [name, cost, cost / per_draw["jaxreject"], timings[name].first_call]
        for name, cost in per_draw.items()
    ]
    return Table(
        f"A given proposal, acceptance {rate:.2f}",
        f"A normal target under `Normal(0, 1.5)`, n = {n:,} (a twentieth of that for `vmap`).",
        ["Sampler", "ns per draw", "Time / ours", "First call, s"],
        rows,
    )


def scaling() -> Table:
    key, rows = jax.random.key(0), []
    for rate, n in [(2 / 3, 10**6), (2 / 3, 10**7), (2 / 3, 10**8), (0.01, 10**6)]:
        draw = jax.jit(lambda sampler, key, n=n: sampler.sample(key, n).samples)
        sampler = make_sampler(rate)[0]
        memory = draw.lower(sampler, key).compile().memory_analysis()
        seconds = race({"": lambda d=draw, s=sampler: d(s, key)}, repeats=3)[""].seconds
        sizes = [memory.output_size_in_bytes / 1e6, memory.temp_size_in_bytes / 1e6]
        rows.append([f"{rate:.2f}", f"{n:,}", 1e9 * seconds / n, *sizes])
    return Table(
        "Time and memory against n",
        "The same sampler. Memory is XLA's own account of the compiled program.",
        ["Acceptance", "n", "ns per draw", "Output, MB", "Other memory, MB"],
        rows,
    )


def run() -> Iterator[Table]:
    yield speed(2 / 3, 4_000_000)
    yield speed(0.01, 100_000)
    yield scaling()
