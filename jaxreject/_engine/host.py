"""The output of an eager run on the CPU, and the length of its steps.

The host drives such a run in short calls to programs whose shapes do not depend on n. So another n
compiles nothing, and Python gets to answer Ctrl-C and draw a progress bar. The draws are those of
the compiled engine.
"""

import dataclasses
import math
import time

import numpy as np

from jaxreject._jax.aliases import Numeric, Shaped
from jaxreject._jax.arrays import PyTree
from jaxreject._status import Fault

_ALIGNMENT = 64  # bytes, at which JAX takes over a NumPy array without copying it
_SLICE_SECONDS = 0.2  # how long one call to a program should take


@dataclasses.dataclass
class HostOutput:
    """The rows and counts of an eager run so far.

    With x64 off, any 64-bit masses and fault are held as raw bits.
    """

    samples: PyTree  # (rows, *point): NumPy arrays, written in place
    log_mass: Numeric  # (): of the envelope
    accepted: int = 0
    proposed: int = 0
    evaluations: int = 0
    fault: Fault | None = None
    log_mass_bounds: tuple[Numeric, Numeric] | None = None  # as in `Outcome`
    is_in_order: bool = True  # whether the first `accepted` rows are draws, even after a fault

    def count(self, accepted: int, proposed: int, evaluations: int) -> None:
        self.accepted += accepted
        self.proposed += proposed
        self.evaluations += evaluations


def empty_rows(point: Shaped, rows: int) -> np.ndarray:
    """Allocate uninitialised rows, aligned so that JAX can later use them without a copy."""
    size = rows * math.prod(point.shape) * point.dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.__array_interface__["data"][0] % _ALIGNMENT
    return memory[start : start + size].view(point.dtype).reshape(rows, *point.shape)


class Pace:
    """How many steps of a loop to run before the host next gets a turn. No draw depends on it."""

    def __init__(self, steps: int) -> None:
        self.steps, self._last = max(steps, 1), time.perf_counter()

    def adjust(self, done: int) -> None:
        """Time the `done` steps just run. Set `steps` to fill a slice, growing at most 16-fold."""
        last, self._last = self._last, time.perf_counter()
        affordable = done * _SLICE_SECONDS / max(self._last - last, 1e-6)
        self.steps = int(min(max(affordable, 1), 16 * self.steps, 2**30))
