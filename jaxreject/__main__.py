"""Check and time jaxreject's main paths on this device, and print a Markdown report."""

import argparse
import importlib.metadata
import math
import platform
import re
import sys
import time
from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxreject._jax.arrays import default_float
from jaxreject._jax.xla import device
from jaxreject._trials import MAIN, SLOW_TO_COMPILE, Trial

_CPU_NUMBERS = 1 << 21  # drawn in one call
_ACCELERATOR_NUMBERS = 1 << 24
_MOST_CHECKED_DRAWS = 1 << 21
_REPEATS = 3  # timed calls after the first
_LAST_START = 35  # no trial starts after this many seconds, so a default run ends within a minute
_FALSE_ALARM = 1e-5  # the p-value at which a check fails
_GRID_POINTS = 2000  # at which the draws are compared with the distribution function
_COLUMNS = ("Path", "Draws", "First call (s)", "ns per draw", "KS distance", "p-value", "Check")
_WIDTHS = (18, 10, 14, 11, 11, 7, 7)


def _goodness_of_fit(draws: np.ndarray, cdf: Callable[[float], float]) -> tuple[float, float]:
    """The Kolmogorov-Smirnov distance, taken at evenly spaced ranks, and its p-value."""
    if not np.isfinite(draws).all():
        return 1.0, 0.0
    ordered = np.sort(draws)
    ranks = np.linspace(0, len(ordered) - 1, _GRID_POINTS).astype(int)
    distance = max(abs(cdf(float(ordered[rank])) - (rank + 0.5) / len(ordered)) for rank in ranks)
    terms = (
        (-1) ** (k - 1) * math.exp(-2 * (k * distance) ** 2 * len(ordered)) for k in range(1, 100)
    )
    return distance, min(2 * sum(terms), 1.0)


def _measure(trial: Trial) -> list[str]:
    """Time a trial and check its draws. Return its row of the report, without the name."""
    numbers = _ACCELERATOR_NUMBERS if device.on_accelerator() else _CPU_NUMBERS
    keys = list(jax.random.split(jax.random.key(0), 1 + _REPEATS))
    times = [time.perf_counter()]
    draw = trial.prepare(numbers // trial.numbers)
    for key in keys:
        draws = jax.block_until_ready(draw(key))
        times.append(time.perf_counter())
    first, *later = np.diff(times)
    checked = np.asarray(draws)[:: -(-len(draws) // _MOST_CHECKED_DRAWS)].astype(float)
    distance, p_value = _goodness_of_fit(trial.statistic(checked), trial.cdf)
    timing = [f"{len(draws):,}", f"{first:.1f}", f"{min(later) / len(draws) * 1e9:.3g}"]
    check = [f"{distance:.5f}", f"{p_value:.2f}", "ok" if p_value > _FALSE_ALARM else "FAILED"]
    return timing + check


def _print_row(cells: Sequence[str]) -> None:
    print("|", " | ".join(map(str.ljust, cells, _WIDTHS)), "|", flush=True)


def _describe_environment() -> str:
    wanted = re.compile("jax|jaxlib|jaxreject|libtpu|jax.*plugin")
    found = importlib.metadata.distributions()
    versions = {f"{x.name} {x.version}" for x in found if wanted.fullmatch(x.name or "")}
    return (
        "device: {} ({})".format(*device.current())
        + f" x {jax.local_device_count()}, draws in {default_float()}\n\n"
        + f"Python {platform.python_version()} on {platform.system()} {platform.machine()}, "
        + ", ".join(sorted(versions))
    )


def main(arguments: Sequence[str] = ()) -> int:
    """Print the report, and return the exit code: 1 if any check failed, and otherwise 0."""
    parser = argparse.ArgumentParser(prog="python -m jaxreject", description=__doc__)
    slow_names = "; ".join(trial.name for trial in SLOW_TO_COMPILE)
    parser.add_argument(
        "--all", action="store_true", help=f"take the time to also run: {slow_names}"
    )
    runs_all, begin = parser.parse_args(arguments).all, time.perf_counter()
    print(_describe_environment(), end="\n\n")
    _print_row(_COLUMNS)
    _print_row(["-" * width for width in _WIDTHS])
    failures = []
    for trial in MAIN + SLOW_TO_COMPILE * runs_all:
        if not runs_all and time.perf_counter() - begin > _LAST_START:
            _print_row([trial.name, *[""] * 5, "skipped"])
            continue
        try:
            row, failure = _measure(trial), "the draws do not fit their target."
        except Exception as error:  # the other paths still belong in the report
            row, failure = [*[""] * 5, "FAILED"], f"{type(error).__name__}: {error}"
        _print_row([trial.name, *row])
        failures += [f"- {trial.name}: {failure}"] * (row[-1] != "ok")
    print("\nThe first call includes building and compiling. Times are the best of three more.")
    if not runs_all:
        print("With --all, more paths are run and none is skipped for lack of time.")
    print("\n" + ("\n".join(failures) or "No check failed."))
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
