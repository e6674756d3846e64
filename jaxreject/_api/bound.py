"""A bound on the ratio of target to proposal, and the checks on a bound that a user gives."""

import numpy as np
from jax import Array

from jaxreject._jax.aliases import Numeric
from jaxreject._jax.arrays import as_float, is_traced
from jaxreject._jax.pytrees import Struct, static
from jaxreject._status import Guarantee


class Bound(Struct):
    """A bound M on the ratio of a target to a proposal, with the reason to believe it.

    `find_bound` returns one, and `from_proposal`, `sample` and `sample_each` accept one in place of
    a number. It is a pytree. To label a bound of your own, write `Bound(log_bound, guarantee)`: a
    run that exceeds an `ESTIMATED` bound raises it and starts again, where any other would fail.

    Attributes:
        log_bound: The scalar log M, where `log_density(x) <= log M + proposal.log_prob(x)` for
            every x.
        guarantee: Why the bound is believed. From `find_bound` it is `PROVED` or `ESTIMATED`.

    Examples:
        >>> import jaxreject as rj
        >>> bound = rj.Bound(1.34, rj.Guarantee.ESTIMATED)
        >>> rj.from_proposal(lambda x: -x**2 / 2, rj.proposals.Cauchy(), bound).guarantee.name
        'ESTIMATED'
    """

    log_bound: Array  # (): log M
    guarantee: Guarantee = static()
    _is_widened: bool = static(default=False)  # whether it was found in float64, with x64 off


def as_bound(log_bound: Bound | Numeric) -> Bound:
    """Label anything that is not yet a `Bound` as given by the user."""
    return log_bound if isinstance(log_bound, Bound) else Bound(log_bound, Guarantee.GIVEN)


def check_log_bound(log_bound: object) -> Array:
    """Return it as a float scalar. A traced one is checked for being finite only when it runs."""
    value = as_float(log_bound, "log_bound")
    if value.shape != ():
        raise ValueError(f"log_bound must be a scalar, got shape {value.shape}.")
    if not is_traced(value) and not np.isfinite(value):
        raise ValueError(f"log_bound must be finite, got {value}. It is the log of the bound M.")
    return value
