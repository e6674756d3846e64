"""Run the benchmarks, and write the page and picture that the docs show.

python -m benchmarks                  every module, into docs/benchmarks.md
python -m benchmarks proved per_row   only these, printed
python -m benchmarks proved --write   and their tables replaced in the page
python -m benchmarks --also PYTHON    also drawing and waiting under another interpreter's JAX
"""

import argparse
import importlib
import importlib.metadata
import os
import pathlib
import platform
import re
import sys
from collections.abc import Iterator

import jax
from matplotlib.figure import Figure

from benchmarks.harness import OTHER_PYTHONS, Table
from jaxreject._jax.xla import device

SECTIONS = {
    "drawing": "From the density alone",
    "proved": "",  # no heading of its own
    "exactness.long_run": "Exactness",
    "set_up.waiting": "Set-up",
    "set_up.first_draw": "",
    "set_up.inside_jit": "",
    "formulas": "Scientific formulas and quantiles",
    "given_proposal": "A given proposal",
    "per_row": "One draw per parameter set",
    "proved_rows": "",
    "gradients": "Gradients",
    "many_dimensions": "Higher dimensions",
    "higher_dimensions": "",
    "literature": "The literature's targets",
    "scale": "Streams and devices",
    "accelerators": "",
}
VECTOR_WIDTHS = {
    "avx512f": "512-bit vectors (AVX-512)",
    "avx2": "256-bit vectors (AVX2, no AVX-512)",
}
_SIDE_ROW = re.compile("no compaction|bad or outlying")  # left out of the picture
DOCS = pathlib.Path(__file__).parent.parent / "docs"

INTRODUCTION = """\
# Benchmarks

This page is written by `python -m benchmarks{options}`, run from a checkout after
`pip install ".[benchmarks]"`. It takes about an hour. With names of modules and `--write`, it
measures only their tables again.

{machine}

Every contender is warmed up, timed in turn with the others in one process, and blocked on. Figures
are medians, and compilation is reported apart. Every contender's draws are checked against the
right distribution. JAX uses every core, and float32 unless a row says otherwise; SciPy, NumPy,
Numba and lintsampler use one core and float64. Times drift by 30% between runs on a shared
machine, so compare within a table.

![Nanoseconds per draw for jaxreject and its nearest rivals](images/benchmarks.png)
"""


def machine() -> str:
    info = pathlib.Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    hardware = f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores"
    flags = set(info.read_text().split()) if info.exists() else set()
    if vectors := [name for flag, name in VECTOR_WIDTHS.items() if flag in flags]:
        hardware += f" with {vectors[0]}"
    hardware += f", {device.current().kind}" if device.on_accelerator() else ", no accelerator"
    names = ("jax", "numpy", "scipy", "numba")
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in names)
    return f"Measured on {hardware}, with Python {platform.python_version()}, {versions}."


def tables(module: str) -> Iterator[Table]:
    for table in importlib.import_module(f"benchmarks.{module}").run():
        print(table.markdown(), flush=True)
        yield table
    jax.clear_caches()


def draw_summary(found: dict[str, Table], path: pathlib.Path) -> None:
    _, _, rival, theirs, eager, jitted, *_ = found["Against the fastest rival"].rows[0]
    bars = [("jaxreject, under jit", jitted), ("jaxreject, eagerly", eager), (rival, theirs)]
    panels = {"Gamma, from its density alone": bars}
    for title in ("A given proposal, acceptance 0.67", "A different gamma for each draw"):
        panels[title] = [row[:2] for row in found[title].rows if not _SIDE_ROW.search(row[0])]
    figure = Figure(figsize=(7.5, 6.2), layout="constrained")
    for ax, (title, bars) in zip(
        figure.subplots(len(panels), sharex=True), panels.items(), strict=True
    ):
        names, costs = zip(*reversed(bars), strict=True)
        colours = ["#0072b2" if re.search("jaxreject|sample_each", n) else "#999999" for n in names]
        drawn = ax.barh([name.replace("`", "") for name in names], costs, color=colours)
        ax.bar_label(drawn, [f"{cost:,.1f}" for cost in costs], padding=3)
        ax.set(xscale="log", xlim=(1, 4000))
        ax.set_title(title, loc="left", fontsize=10)
        ax.spines[["top", "right"]].set_visible(False)
    ax.set_xlabel("nanoseconds per draw (log scale)")
    figure.savefig(path, dpi=100, metadata={"Software": None})


def write_page(other_python: str | None) -> None:
    options = " --also OTHER_PYTHON" if other_python else ""
    parts, found = [INTRODUCTION.format(machine=machine(), options=options)], {}
    for module, heading in SECTIONS.items():
        measured = list(tables(module))
        found |= {table.title: table for table in measured}
        parts += [f"## {heading}\n"] * bool(heading) + [table.markdown() for table in measured]
    (DOCS / "benchmarks.md").write_text("\n".join(parts))
    draw_summary(found, DOCS / "images" / "benchmarks.png")


def rewrite(table: Table) -> None:
    path, title = DOCS / "benchmarks.md", f"### {table.title}"
    parts = re.split(r"^(?=##)", path.read_text(), flags=re.MULTILINE)
    titles = [part.partition("\n")[0] for part in parts]
    if title not in titles:
        raise SystemExit(f"{path.name} has no heading `{title}`. Add it, or write the whole page.")
    parts[titles.index(title)] = table.markdown() + "\n"
    path.write_text("".join(parts).rstrip() + "\n")


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("modules", nargs="*", metavar="|".join([*SECTIONS, "headlines"]))
    parser.add_argument("--also", metavar="PYTHON")
    parser.add_argument("--write", action="store_true")
    options = parser.parse_args()
    if unknown := set(options.modules) - {*SECTIONS, "headlines"}:
        parser.error(f"unknown modules: {', '.join(sorted(unknown))}")
    OTHER_PYTHONS.extend(filter(None, [options.also]))
    print(machine() + "\n")
    for module in options.modules:
        for table in tables(module):
            if options.write:
                rewrite(table)
    if not options.modules:
        write_page(options.also)
    return 0


if __name__ == "__main__":
    sys.exit(main())
