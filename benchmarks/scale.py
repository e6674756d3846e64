"""Streams, devices, and what the compiled programs ask of the hardware."""

import collections
import math
import pathlib
import re
import tempfile
from collections.abc import Iterator
from typing import Any

import jax

import jaxreject as rj
from benchmarks.harness import Table, in_a_fresh_process
from tests import targets

STREAM = """
import json, time
import jax, numpy as np
import jaxreject as rj
from benchmarks.harness import peak_megabytes
from tests import targets
sampler, n = rj.from_density(targets.gamma, (0, np.inf)), 5 * 10**9
rows = accepted = proposed = total = 0
marks, begin = [], time.perf_counter()
for result in sampler.stream(jax.random.key(0), n, chunk_size=4_000_000):
    rows, total = rows + len(result.samples), total + float(result.samples.sum())
    accepted, proposed = accepted + int(result.num_accepted), proposed + int(result.num_proposed)
    if rows in (10**8, 10**9, n):
        peak = peak_megabytes()
        marks.append([rows, accepted, proposed, total / rows, peak, time.perf_counter() - begin])
assert accepted == n and abs(total / n - 2.5) < 4.42 * (2.5 / n) ** 0.5
print(json.dumps(marks))
"""

DEVICES = """
import json
import jax, numpy as np
import jaxreject as rj
from benchmarks.harness import race
from tests import targets
key, n = jax.random.key(0), 2**24
halves = jax.NamedSharding(jax.sharding.Mesh(jax.devices()[:2], "rows"), jax.P("rows"))
samplers = {
    "`from_proposal`": rj.from_proposal(targets.normal, rj.proposals.Normal(0, 1.5), 1.325),
    "`from_density`": rj.from_density(targets.normal),
}
rows = []
for name, sampler in samplers.items():
    calls = {s: lambda s=s: sampler.sample(key, n, out_sharding=s).samples for s in (None, halves)}
    one, two = race(calls).values()
    assert np.array_equal(one.output, two.output)
    rows.append([name, 1e9 * one.seconds / n, 1e9 * two.seconds / n, one.seconds / two.seconds])
print(json.dumps(rows))
"""


def long_stream() -> Table:
    rows = [
        [*(f"{count:,}" for count in mark[:3]), f"{mark[3]:.5f}", *mark[4:]]
        for mark in in_a_fresh_process(STREAM)
    ]
    return Table(
        "A stream of five billion draws",
        "The gamma target, whose mean is 2.5, in chunks of 4,000,000.",
        ["Rows so far", "Accepted", "Proposed", "Mean", "Peak memory, MB", "Seconds"],
        rows,
    )


def two_devices() -> Table:
    return Table(
        "One CPU device against two",
        "A normal target, n = 2^24, in nanoseconds per draw. The draws are identical.",
        ["Sampler", "One device", "Two devices", "Speed-up"],
        in_a_fresh_process(DEVICES, JAX_PLATFORMS="cpu", JAX_NUM_CPU_DEVICES="2"),
    )


def program_costs(n: int = 2**24) -> Table:
    key, proposal = jax.random.key(0), rj.proposals.Normal(0, 1.5)
    given = rj.from_proposal(targets.normal, proposal, 1.325)
    rows = []
    for name, sampler in {
        "`from_proposal`": given,
        "`from_density`": rj.from_density(targets.normal),
    }.items():
        program = (
            jax.jit(lambda sampler, key: sampler.sample(key, n).samples)
            .lower(sampler, key)
            .compile()
        )
        kernels, traffic = executed_kernels(program, sampler, key)
        memory = program.memory_analysis().temp_size_in_bytes
        rows.append([name, kernels / n * 1e6, traffic / n, memory / n])
    return Table(
        "Kernels and bytes per draw",
        "A normal target, n = 2^24. Each fused kernel of the compiled program is weighted by how "
        "often the profiler saw it run. Bytes are the sizes of its result, or of the part that it "
        "updates in place; most never leave the cache.",
        [
            "Sampler",
            "Kernels per million draws",
            "Bytes written per draw",
            "Scratch bytes per draw",
        ],
        rows,
    )


def executed_kernels(program: Any, *inputs: Any) -> tuple[int, int]:
    """How many kernels one call launches, and how many bytes they write."""
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(program(*inputs))
        (path,) = pathlib.Path(folder).rglob("*.xplane.pb")
        planes = jax.profiler.ProfileData.from_file(str(path)).planes
        runs = collections.Counter(e.name for p in planes for line in p.lines for e in line.events)
    written = bytes_written(program.as_text())
    # Accelerator profilers spell the dots and dashes of a name as underscores.
    counts = {name: runs[name] or runs[re.sub(r"[.-]", "_", name)] for name in written}
    return sum(counts.values()), sum(count * written[name] for name, count in counts.items())


def bytes_written(text: str) -> dict[str, int]:
    """For each kernel in an HLO module, by name."""
    sizes = {
        name: math.prod(int(side) for side in shape.split(",") if side) * int(bits or 8) // 8
        for name, bits, shape in re.findall(r"%([\w.-]+)(?: =|:) \(?[a-z]+(\d*)\[([\d,]*)\]", text)
    }
    bodies = dict(re.findall(r"^%([\w.-]+) \(.*?\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL))
    written = {name: sizes[name] for name in re.findall(r"%([\w.-]+) = \S+ copy\(", text)}
    for name, body in re.findall(r"%([\w.-]+) = .* fusion\(.*calls=%([\w.-]+)", text):
        in_place = re.search(
            r"ROOT .* (?:scatter\(\S+ \S+|dynamic-update-slice\(\S+) %([\w.-]+)", bodies[body]
        )
        written[name] = sizes[in_place[1] if in_place else name]
    return written


def run() -> Iterator[Table]:
    yield long_stream()
    yield two_devices()
    yield program_costs()
