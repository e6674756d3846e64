"""What can go wrong while running, as values that pass through a trace."""

import enum
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._jax.aliases import Numeric
from jaxreject._jax.arrays import PyTree, default_float, tree_where, tree_zeros


class Status(enum.IntEnum):
    """How a run ended. Compare it with `Result.status`.

    Attributes:
        OK: Every row is a valid draw.
        BOUND_VIOLATED: The target rose above the envelope, or the sampler's parameters were changed
            after it was built. No draw is kept.
        NAN_DENSITY: The target or a weight was NaN or +inf, or the proposal or a simulated point
            was NaN. No draw is kept.
        BUDGET_EXHAUSTED: The proposals ran out. The draws made so far are kept.
        NO_ENVELOPE: No usable envelope was found, as for a density that is improper, has no mass or
            is too hard to bound. `Result.check` gives the reason.
        NOT_LOG_CONCAVE: `from_log_concave` saw the log-density curve upwards. No draw is kept.
    """

    OK = 0
    BOUND_VIOLATED = 1
    NAN_DENSITY = 2
    BUDGET_EXHAUSTED = 3
    NO_ENVELOPE = 4
    NOT_LOG_CONCAVE = 5


class Guarantee(enum.Enum):
    """Why the envelope is believed to cover the target. If it does, the draws are exact.

    Attributes:
        PROVED: Interval arithmetic proved it, or a simulator's weight is a condition.
        GIVEN: It rests on your bound, or on your claim of concavity. A run that sees otherwise
            fails.
        ESTIMATED: A search found it, and may have missed a mode. A run that exceeds the bound
            raises it and starts again.
    """

    PROVED = "proved"
    GIVEN = "given"
    ESTIMATED = "estimated"


class Cause(enum.IntEnum):
    """A status in more detail. The hundreds digit is the `Status`.

    Pickled results hold these numbers, so they never change. `_result/messages.py` says what each
    means.
    """

    NONE = 0
    ABOVE_BOUND = 100
    OUTSIDE_CELL_BOUNDS = 101
    CHANGED_PARAMETERS = 102
    ABOVE_WEIGHT = 103
    NOT_A_NUMBER = 200
    SIMULATED_NAN = 201
    OUT_OF_PROPOSALS = 300
    BOUND_NOT_FINITE = 400
    EMPTY_DOMAIN = 401
    NO_MASS = 402
    IMPROPER_TAIL = 403
    HEAVY_POLE = 404
    UNBOUNDED_CELL = 405
    TOO_FEW_CELLS = 406
    RISING_TAIL = 407
    NO_START = 408
    BEYOND_INTEGERS = 409
    ARITHMETIC_EDGE = 410
    ROUNDED_FORMULA = 411
    ROUNDED_DRAWS = 412
    SLANTED_POLE = 413
    TOO_FEW_PANELS = 414
    LOOSE_TERMS = 415
    NOT_DEFINITE = 416
    LOOSE_TILT = 417
    ROUNDED_OFF_SUPPORT = 418
    WIDE_BOUNDS = 419
    THIN_SUPPORT = 420
    LOOSE_HIERARCHY = 421
    HIDDEN_UNDERFLOW = 422
    LIGHT_TAILS = 450
    OUT_OF_REACH = 451
    POLE = 452
    MISSED_SUPPORT = 453
    NOTHING_FOUND = 454
    NO_WEIGHT = 455
    BAD_START = 460
    HEAVY_TAILS = 461
    FIT_POLE = 462
    HOPELESS = 463
    ENDLESS = 464
    NOT_CONCAVE = 500


class Fault(NamedTuple):
    """A cause, the point where it was seen, and the figure that its message quotes."""

    cause: Array  # (): a `Cause`, as int32; `Cause.NONE` if nothing is wrong
    point: PyTree  # one point of the target
    amount: Array  # (): such as an excess over the bound, or a share of the mass

    @staticmethod
    def none(point: PyTree) -> "Fault":
        """Return the absence of a fault, for points with the shapes and dtypes of `point`."""
        return Fault.when(False, Cause.NONE, tree_zeros(point))

    @staticmethod
    def when(condition: Numeric, cause: Numeric, point: PyTree, amount: Numeric = 0.0) -> "Fault":
        """Return a fault with this cause if `condition` holds, and with `Cause.NONE` if not."""
        cause = jnp.where(condition, jnp.asarray(cause, jnp.int32), np.int32(Cause.NONE))
        return Fault(cause, point, jnp.asarray(amount, default_float()))

    @staticmethod
    def first(*faults: "Fault") -> "Fault":
        """Return the first of these faults that was found."""
        return functools.reduce(Fault.otherwise, faults)

    @property
    def found(self) -> Array:
        return self.cause != Cause.NONE.value

    @property
    def spoils_draws(self) -> Array:
        """Whether the rows made so far are invalid. Running out of proposals leaves them valid."""
        return self.found & (self.cause != Cause.OUT_OF_PROPOSALS.value)

    def otherwise(self, other: "Fault") -> "Fault":
        """Return this fault if it was found, and otherwise the other."""
        return tree_where(self.found, self, other)
