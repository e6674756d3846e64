"""A bound on target / proposal, with the reason to believe it."""

from typing import Any

import numpy as np
from jax import Array

from jaxreject._jax.arrays import as_float, is_traced
from jaxreject._jax.pytrees import Struct, static
from jaxreject._status import Guarantee


class Bound(Struct):
    """What `find_bound` returns, and `from_proposal` accepts in place of a number.

    Attributes:
        log_bound: log M, where target <= M * proposal.
        guarantee: `PROVED` or `ESTIMATED`.
    """

    log_bound: Array
    guarantee: Guarantee = static()
    _is_widened: bool = static(default=False)  # it holds for the density evaluated in float64


def check_log_bound(log_bound: Any) -> Array:
    value = as_float(log_bound, "log_bound")
    if value.shape != ():
        raise ValueError(f"log_bound must be a scalar, got shape {value.shape}.")
    if not is_traced(value) and not np.isfinite(value):
        raise ValueError(f"log_bound must be finite, got {value}. It is the log of the bound M.")
    return value
