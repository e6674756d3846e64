"""The one place that knows which device the library is working for.

The answer comes from `jax.default_backend()` and the first device's `device_kind`, and is read
afresh each time. So replacing those two switches every branch together, as the tests do. The
branches choose sizes and layouts, which no draw depends on, and the float and the allowances for
rounding with which a proof is made.
"""

import functools
import math
import os
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
from jax import lax

from jaxreject._jax.arrays import PyTree

T = TypeVar("T")

# The largest float32 errors, in units of the last place, that JAX's numerical tests record for each
# generation of TPU. That of `pow` is the tolerance of its other tests. A v6e's `expm1` is within
# 3.5 from libtpu 0.0.50, but earlier versions are still in use.
_OPERATIONS = ("log", "log1p", "exp", "expm1", "tanh", "logistic", "div", "erf", "pow")
_TPU_ERRORS = {
    "v5e": (4030, 4034, 116, 1772, 1366, 243, 198, 7.5, 1700),  # and every earlier one
    "v5p": (62, 63, 110, 1358, 92, 124, 40, 8.5, 1700),
    "v6e": (2.5, 3, 65, 64, 1.5, 65.5, 1.5, 1.5, 1700),
}
NO_FLOAT64 = (
    "This envelope needs float64, which a TPU only imitates, with the range of float32. Build it "
    'with x64 off, as inside `with jax.enable_x64(False):`, and with precision="float32". For '
    "float64, use a CPU or a GPU."
)
_GENERATIONS = {"TPU v5": "v5p", "TPU v5p": "v5p", "TPU v6 lite": "v6e", "TPU v6e": "v6e"}


class Device(NamedTuple):
    """The device that JAX compiles for by default."""

    platform: str  # such as "cpu", "gpu" or "tpu"
    kind: str  # such as "TPU v5 lite"


_CPU = Device("cpu", "cpu")


def current() -> Device:
    platform = jax.default_backend()
    return _CPU if platform == "cpu" else Device(platform, jax.devices()[0].device_kind)


def on_accelerator() -> bool:
    return jax.default_backend() != "cpu"


def is_on_default_device(tree: PyTree) -> bool:
    """Whether every leaf is concrete, and none is committed to a device other than the first."""
    return all(
        not isinstance(leaf, jax.core.Tracer)
        and (not getattr(leaf, "committed", False) or leaf.devices() == {jax.local_devices()[0]})
        for leaf in jax.tree.leaves(tree)
    )


def pads_last_axis() -> bool:
    """Whether the device is a TPU, which pads an array's last axis to a multiple of 128."""
    return jax.default_backend() == "tpu"


def has_float64() -> bool:
    """Whether the device has true float64.

    A TPU's is a pair of float32, with their range and no IEEE rounding.
    """
    return jax.default_backend() in ("cpu", "gpu")


def require_float64() -> None:
    """Raise if there is no true float64, unless `jax.default_device` names a device that has it."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if not has_float64() and getattr(chosen, "platform", chosen) not in ("cpu", "gpu"):
        raise ValueError(NO_FLOAT64)


def float32_errors() -> dict[str, float]:
    """Return the errors that exceed those of a CPU, by operation, in units of the last place.

    An unknown TPU counts as the coarsest.
    """
    platform, kind = current()
    if platform != "tpu":
        return {}
    return dict(zip(_OPERATIONS, _TPU_ERRORS[_GENERATIONS.get(kind, "v5e")], strict=True))


def coarse_arithmetic_note() -> str:
    """Return a sentence to add to a refusal or warning if the chip's logarithm is coarse, or ''."""
    error = float32_errors().get("log", 0)
    if error < 8:
        return ""
    return (
        f" This chip ({current().kind}) computes logarithms to about "
        f"{-math.log10(error * 2.0**-23):.0f} digits, where float32 has 7, so its arithmetic may "
        "be too coarse for this density. A TPU v6e, a GPU or a CPU is more exact."
    )


@functools.cache
def memory() -> float:
    """The bytes that one device holds."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # not a POSIX system
        return math.inf


def by_compiler(*operands: PyTree, cpu: Callable[..., T], other: Callable[..., T]) -> T:
    """Apply `cpu` or `other`, chosen only at compile time, which may be for another machine."""
    return lax.platform_dependent(*operands, cpu=cpu, default=other)
