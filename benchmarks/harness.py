"""Timing, distribution checks and tables, shared by every benchmark."""

import json
import os
import pathlib
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import stats

FALSE_ALARM = 1e-5
_CHECKED_DRAWS = 1_000_000
ROOT = pathlib.Path(__file__).parent.parent
OTHER_PYTHONS: list[str] = []  # with other versions of JAX, from the command line


class Timing(NamedTuple):
    seconds: float  # the median of the warm calls
    first_call: float  # compilation included
    output: Any


class Table(NamedTuple):
    title: str
    note: str
    columns: list[str]
    rows: list[list[Any]]

    def markdown(self) -> str:
        lines = [self.columns, ["---"] * len(self.columns), *self.rows]
        body = "\n".join("| " + " | ".join(map(show, line)) + " |" for line in lines)
        return "\n\n".join(filter(None, [f"### {self.title}", self.note, body])) + "\n"


def show(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    begin = time.perf_counter()
    output = jax.block_until_ready(call())
    return time.perf_counter() - begin, output


def race(contenders: Mapping[str, Callable[[], Any]], repeats: int = 7) -> dict[str, Timing]:
    """Warm every contender up, then time them in turn, so that drift hits all alike."""
    first = {name: timed(call) for name, call in contenders.items()}
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(repeats):
        for name, call in contenders.items():
            times[name].append(timed(call)[0])
    return {name: Timing(statistics.median(times[name]), *first[name]) for name in contenders}


def fits(draws: Any, cdf: Callable[[np.ndarray], np.ndarray]) -> bool:
    """A Kolmogorov-Smirnov test on up to a million draws."""
    return bool(stats.kstest(np.asarray(draws, float)[:_CHECKED_DRAWS], cdf).pvalue > FALSE_ALARM)


def require_fit(timings: Mapping[str, Timing], cdf: Any, skip: Iterable[str] = ()) -> None:
    for name, timing in timings.items():
        if name not in skip and not fits(timing.output, cdf):
            raise AssertionError(f"{name} drew from the wrong distribution.")


def in_float64(call: Callable[[], Any]) -> Callable[[], Any]:
    def wrapped() -> Any:
        with jax.enable_x64(True):
            return call()

    return wrapped


def in_a_fresh_process(
    script: str, python: str = sys.executable, folder: pathlib.Path = ROOT, **environment: str
) -> Any:
    """What the script prints, as JSON. It imports the jaxreject that is in `folder`."""
    command = [python, "-c", script]
    return json.loads(subprocess.check_output(command, cwd=folder, env=os.environ | environment))


def interpreters() -> dict[str, str]:
    """By their version of JAX."""
    script = "import json, jax; print(json.dumps(jax.__version__))"
    return {in_a_fresh_process(script, path): path for path in (sys.executable, *OTHER_PYTHONS)}


def peak_megabytes() -> float:
    """Of this process, on Linux. `ru_maxrss` would report its parent's peak if that were higher."""
    peak = re.search(r"VmHWM:\s*(\d+)", pathlib.Path("/proc/self/status").read_text())
    assert peak is not None
    return int(peak[1]) / 1e3
