"""How long a user waits in a fresh process."""

import statistics
import tempfile
from collections.abc import Iterator

from benchmarks.harness import Table, in_a_fresh_process, interpreters

REPEATS = 3

START = """
import json, statistics, time
import jax, jax.numpy as jnp, numpy as np
import jaxreject as rj
key, seconds = jax.block_until_ready(jax.random.key(0)), {}
def gamma(x):
    return 1.5 * jnp.log(x) - x
def wavy(x):
    return -(x**2) / 2 + jnp.log(1.2 + jnp.sin(4 * x))
def wait(name, call, repeats=1):
    times = []
    for _ in range(repeats):
        begin = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - begin)
    seconds[name] = statistics.median(times)
"""
SCRIPTS = [
    """
wait("The first draw, gamma", lambda: rj.sample(key, gamma, 1000, domain=(0, np.inf)))
wait("A second formula, the README's", lambda: rj.sample(key, wavy, 1000))
wait("A third, exp(-x⁴)", lambda: rj.sample(key, lambda x: -(x**4), 1000))
sampler = rj.from_density(gamma, (0, np.inf))
wait("Another n, 3,000", lambda: sampler.sample(key, 3000))
wait("Another n, 100,000", lambda: sampler.sample(key, 100_000))
wait("The first long run, n = 1,000,000", lambda: sampler.sample(key, 1_000_000))
wait("Ten draws", lambda: sampler.sample(key, 10).samples, 501)
wait("The same with every field of the result", lambda: sampler.sample(key, 10), 501)
wait("Building again", lambda: rj.from_density(gamma, (0, np.inf)), 11)
given = rj.from_proposal(lambda x: -(x**2) / 2, rj.proposals.Normal(0, 1.5), 1.4)
wait("Ten draws by a given proposal", lambda: given.sample(key, 10).samples, 501)
hull = rj.from_log_concave(gamma, (0, np.inf))
wait("Ten draws by `from_log_concave`", lambda: hull.sample(key, 10).samples, 501)
""",
    """
bound = lambda *args, **options: rj.find_bound(key, *args, rj.proposals.Cauchy(), **options)
wait("The first `find_bound`", lambda: bound(gamma, domain=(0, np.inf)))
wait("`find_bound`, a second density", lambda: bound(wavy))
""",
    """
skewed = lambda x: jnp.sum(10 * x - jnp.exp(x))
wait("The first `from_fit`", lambda: rj.from_fit(key, lambda x: -x @ x - x[0] ** 4, np.ones(3)))
wait("`from_fit`, a second density", lambda: rj.from_fit(key, skewed, np.ones(3)))
wait("Fitting it again", lambda: rj.from_fit(key, skewed, np.ones(3)))
""",
]

CACHED = """
misses = []
jax.monitoring.register_event_listener(lambda event, **_: misses.append("cache_misses" in event))
wait("first", lambda: rj.sample(key, gamma, 1000, domain=(0, np.inf)))
print(json.dumps([seconds["first"], sum(misses)]))
"""


def milliseconds(python: str) -> dict[str, float]:
    found = {}
    for calls in SCRIPTS:
        script = START + calls + "print(json.dumps(seconds))"
        repeats = REPEATS if calls is SCRIPTS[0] else 1
        runs = [in_a_fresh_process(script, python) for _ in range(repeats)]
        found |= {name: 1e3 * statistics.median(run[name] for run in runs) for name in runs[0]}
    return found


def waits() -> Table:
    found = {version: milliseconds(python) for version, python in interpreters().items()}
    return Table(
        "Waiting",
        "Eager calls, in order, in a fresh process with no disk cache; `find_bound` and `from_fit` "
        f"each begin another. The rows before them are medians of {REPEATS} processes.",
        ["Call", *(f"JAX {version}, ms" for version in found)],
        [[name, *(each[name] for each in found.values())] for name in next(iter(found.values()))],
    )


def with_the_disk_cache() -> Table:
    rows = []
    for version, python in interpreters().items():
        with tempfile.TemporaryDirectory() as folder:
            cache = {
                "JAX_COMPILATION_CACHE_DIR": folder,
                "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
            }
            runs = [in_a_fresh_process(START + CACHED, python, **cache) for _ in range(2)]
        rows.append([version, *runs[0], *runs[1]])
    return Table(
        "With the disk cache",
        "The first draw in two processes that share JAX's persistent compilation cache. What is "
        "left is tracing.",
        ["JAX", "First, s", "Programs compiled", "Second, s", "Programs compiled"],
        rows,
    )


def run() -> Iterator[Table]:
    yield waits()
    yield with_the_disk_cache()
