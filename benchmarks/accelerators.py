"""What XLA's compilers for an A100 and a TPU v5e make of each path. Nothing is run on one.

The compilers go into a temporary environment, whose Python starts only with no network.
"""

import concurrent.futures
import functools
import json
import pathlib
import subprocess
import tempfile
import venv
from collections.abc import Iterator

from benchmarks.harness import ROOT, Table
from tests.accelerators import offline

# The job, and the base-2 logarithm of n.
CASES = [
    ("jax.random.normal", 24),
    ("jax.random.gamma", 24),
    *(("scalar", size) for size in (18, 22, 24, 30)),
    *(("two double wells", size) for size in (22, 25)),
    *(("chain of 100", size) for size in (17, 20)),
    *(("sample_each", size) for size in (20, 23)),
    ("from_proposal", 24),
]

COMPILE = f"""
import json, sys
from tests.accelerators.jobs import JOBS
figures = []
for name, size in {CASES}:
    made = JOBS[name].compile_for(sys.argv[1], 2**size)
    figures.append([made.launches, made.open_loops, made.scratch / 2**size, made.cycles / 2**size])
print(json.dumps(figures))
"""

NOTE = """\
**None of these is a measured speed.** They are read from programs that the compilers of JAX 0.10.2
made with no device. Scratch is bytes per draw, beside the output. Launches count a counted loop's
kernels once for each trip, and an open loop's once; each trip of an open loop waits for the host.
Cycles are the TPU compiler's estimate per draw. They put no price on gathers, scatters or sorts,
and count each kernel once. So they leave out every trip of a loop but the first: the retries of
`jax.random.gamma`, most of `from_proposal` and of a chain, and all past the first 2^22 numbers of
the other jobs. `sample_each` proves and draws gammas. The other samplers are built beforehand, and
the scalar one is the README's."""


def figures(python: pathlib.Path, chip: str) -> list[list[float]]:
    command = offline.command(str(python), "-c", COMPILE, chip)
    return json.loads(subprocess.check_output(command, cwd=ROOT).splitlines()[-1])


def run() -> Iterator[Table]:
    with tempfile.TemporaryDirectory() as folder, concurrent.futures.ThreadPoolExecutor() as pool:
        venv.create(folder, with_pip=True)
        python = pathlib.Path(folder, "bin", "python")
        requirements = ROOT / "tests" / "accelerators" / "requirements.txt"
        subprocess.check_call([python, "-m", "pip", "install", "--quiet", "-r", requirements])
        on_gpu, on_tpu = pool.map(functools.partial(figures, python), ["A100", "v5e"])
    rows = [
        [name, f"2^{size}", *gpu[:2], *(round(x, 2) for x in (gpu[2], tpu[2], tpu[3]))]
        for (name, size), gpu, tpu in zip(CASES, on_gpu, on_tpu, strict=True)
    ]
    columns = ["A100 launches", "A100 open loops", "A100 scratch", "v5e scratch", "v5e cycles"]
    yield Table("Compiled for an A100 and a TPU v5e", NOTE, ["Job", "n", *columns], rows)
