"""The one cache that holds the library's compiled programs. It is bounded.

XLA maps several regions of memory for each CPU kernel, and at Linux's limit on them the next
compilation is a segmentation fault. JAX keeps a compiled program for as long as its function
lives. So each program is made a function of its own and kept here, and the least recently used are
dropped. The user's own programs are never touched.
"""

import collections
import gc
import pathlib
import threading
import warnings
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from jaxreject._jax.xla import device

T = TypeVar("T")

_MOST_PROGRAMS = 96  # by weight. A density takes two or three, of up to 20 MB each
# Shares of the limit on mappings.
_SHARE_TO_EVICT = 0.5  # above it, programs are dropped whatever their number
_SHARE_TO_WARN = 0.8  # above it, the user is warned

_programs: collections.OrderedDict[Hashable, tuple[Any, float]] = collections.OrderedDict()
_lock = threading.RLock()


def cached_program(key: Hashable, make: Callable[[], T], weight: float = 1.0) -> T:
    """The program under this key for this device, which `make` makes if it is not there.

    `weight` is its memory, relative to a whole compiled program. When it is dropped, its
    `clear_cache` method is called if it has one.
    """
    key = (key, device.current())
    with _lock:
        entry = _programs.pop(key, None)
        if entry is None:
            _make_room()
        entry = _programs[key] = entry or (make(), weight)
        return entry[0]


def _make_room() -> None:
    """Drop the oldest quarter of the programs if the cache is full or mappings are running out."""
    used = _share_of_mappings_used()
    if used > _SHARE_TO_EVICT or sum(weight for _, weight in _programs.values()) >= _MOST_PROGRAMS:
        for _ in range(-(-len(_programs) // 4)):
            getattr(_programs.popitem(last=False)[1][0], "clear_cache", lambda: None)()
        gc.collect()
    if used > _SHARE_TO_WARN:
        warnings.warn(
            f"Compiled programs hold {used:.0%} of the memory mappings that Linux allows, and XLA "
            "crashes at the limit. Drop jitted functions that you no longer need, call "
            "jax.clear_caches(), or raise vm.max_map_count.",
            RuntimeWarning,
            stacklevel=2,
        )


def _share_of_mappings_used() -> float:
    try:
        limit = int(pathlib.Path("/proc/sys/vm/max_map_count").read_text())
        return pathlib.Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except OSError:  # not Linux
        return 0.0
