"""What it costs before the first draw, and in small calls: where SciPy wins."""

import json
import statistics
import subprocess
import sys
from collections.abc import Iterator

import jax
import numpy as np

import jaxreject as rj
from benchmarks.harness import Table, in_a_fresh_process, race
from benchmarks.proved import CASES, SCIPY, N, drawing
from tests import targets

COLD_START = """
import json, time
import jax, numpy as np
import jaxreject as rj
from jax.scipy.stats import norm
from benchmarks.harness import peak_megabytes
from tests import targets
key, data = jax.block_until_ready(jax.random.key(0)), np.random.default_rng(0).normal(size=10_000)
begin = time.perf_counter()
jax.block_until_ready({call})
print(json.dumps([time.perf_counter() - begin, peak_megabytes()]))
"""

COLD_CALLS = {
    "gamma": "rj.sample(key, targets.gamma, 1, domain=(0, np.inf))",
    "clutter, 1-D": "rj.sample(key, targets.clutter, 1)",
    "a likelihood of 10,000 points": "rj.sample(key, lambda m: norm.logpdf(data, m).sum(), 1)",
    "clutter, 2-D": "rj.sample(key, targets.clutter, 1, domain=targets.whole_space(2))",
    "normal, by `from_log_concave`": "rj.from_log_concave(targets.normal).sample(key, 1)",
    "normal, by a given proposal": (
        "rj.from_proposal(targets.normal, rj.proposals.Cauchy(), 1.4).sample(key, 1)"
    ),
}


def cold_start(call: str, repeats: int = 3) -> tuple[float, float]:
    """Median seconds, and peak megabytes, in fresh processes."""
    runs = [in_a_fresh_process(COLD_START.format(call=call)) for _ in range(repeats)]
    return statistics.median(run[0] for run in runs), max(run[1] for run in runs)


def first_draw() -> Table:
    return Table(
        "Time to the first draw",
        "In a fresh process, after imports: tracing, compiling, building and one draw.",
        ["Target", "Seconds", "Peak memory of the process, MB"],
        [[name, *cold_start(call)] for name, call in COLD_CALLS.items()],
    )


def small_calls() -> Table:
    case, shapes = CASES["gamma"], iter(np.linspace(2, 3, 100).tolist())
    sampler = case.build()
    rivals = {method: case.scipy(method) for method in SCIPY}
    builds = {"ours": lambda: rj.from_density(targets.gamma, case.domain, args=(next(shapes),))}
    builds |= {method: (lambda m=method: case.scipy(m)) for method in SCIPY}
    build = {name: timing.seconds for name, timing in race(builds, 15).items()}
    rows: list[list[object]] = [
        ["Build, for new parameters, ms", *(1e3 * s for s in build.values())]
    ]
    jitted = jax.jit(lambda a: rj.from_density(targets.gamma, case.domain, args=(a,)))
    rows.append(
        ["The same under `jit`, ms", 1e3 * race({"": lambda: jitted(2.5)}, 15)[""].seconds, "", ""]
    )
    for n in (1, 1000, N):
        calls = {"ours": drawing(sampler, n)}
        calls |= {method: (lambda r=rival, n=n: r.rvs(n)) for method, rival in rivals.items()}
        seconds = {
            name: timing.seconds for name, timing in race(calls, 5 if n == N else 51).items()
        }
        rows.append([f"One call, n = {n:,}, ms", *(1e3 * s for s in seconds.values())])
    for label, ours in [
        ("once compiled", build["ours"]),
        ("compilation included", cold_start(COLD_CALLS["gamma"])[0]),
    ]:
        breaks = [max(ours - build[m], 0) * N / (seconds[m] - seconds["ours"]) for m in SCIPY]
        rows.append([f"n at which we overtake, {label}", "", *(float(f"{n:.2g}") for n in breaks)])
    return Table(
        "Set-up and small calls",
        "The gamma target, called eagerly. SciPy calls a Python density while it builds.",
        ["", "jaxreject", *SCIPY],
        rows,
    )


MANY_DENSITIES = """
import json, pathlib, re
import jax.numpy as jnp, numpy as np
import jaxreject as rj
for count in range(1, {most} + 1):
    weights = np.ones(count) / count  # another shape is another program
    rj.from_density(lambda x: -jnp.sum(weights * x**2), max_cells=64)
    if count % ({most} // 6) == 0:
        status, maps = (pathlib.Path("/proc/self", name).read_text() for name in ("status", "maps"))
        resident = int(re.search(r"VmRSS:\\s*(\\d+)", status)[1]) / 1e3
        print(json.dumps([count, resident, f"{{maps.count(chr(10)):,}}"]), flush=True)
"""


def many_densities(most: int = 300) -> Table:
    command = [sys.executable, "-c", MANY_DENSITIES.format(most=most)]
    output = subprocess.check_output(command)
    return Table(
        "Many densities in one process",
        "Each compiles its own bounds. Linux allows 65,530 memory mappings by default.",
        ["Densities so far", "Resident memory, MB", "Memory mappings"],
        [json.loads(line) for line in output.splitlines()],
    )


def run() -> Iterator[Table]:
    yield first_draw()
    yield small_calls()
    yield many_densities()
