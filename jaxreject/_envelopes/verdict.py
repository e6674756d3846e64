"""Whether a finished envelope gives the draws that the user means, and if not, why.

Each kind of envelope measures the same few things in its own way: the mass beyond the range of the
draws, beyond an edge and at a pole, and the rounding in the formula and in the draws. The limits on
them stand here, so that every kind refuses and warns alike.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._density.cuts import integer_reach
from jaxreject._density.target import Target
from jaxreject._jax.arrays import default_float, is_float
from jaxreject._jax.tracing.ahead import warn
from jaxreject._jax.xla.device import coarse_arithmetic, has_float64
from jaxreject._status import Cause, Fault

LEAST_RATE, SLOW_RATE = 1e-4, 1e-3
MOST_HIDDEN = 1e-5  # of the mass, beyond an edge
ROUGHLY_HIDDEN = MOST_HIDDEN / 10  # the same, for a rough measurement
_MOST_AT_POLE = 1e-3
# A bound on the rounding in a log-density is ten to thirty times its usual size.
MOST_NOISE, _MILD_NOISE = 1.0, 0.25
# The mild share moves the distribution function by half as much.
_MOST_ON_ONE_FLOAT, _MILD_ON_ONE_FLOAT = 0.1, 0.01
_SAFE_OVERFLOW = 2.0**16

_NUDGES, _NUDGE_PERIOD = 4, 4093
_SURELY_WHOLE = 2.0**16  # a larger float32 has few bits left for a fraction, and may have lost one


class Measurement(NamedTuple):
    """A share of the mass or a mean over it, and the point that adds most to it."""

    amount: Any
    point: Array
    is_clear: Any = True  # or it may show only that the envelope is loose


class Measurements(NamedTuple):
    """A kind of envelope gives None for what it cannot have."""

    failure: Fault  # certain whatever the readings, such as NaN or an empty domain
    looseness: Fault  # the bounds did not come near enough to the density
    beyond_reach: Measurement
    beyond_edges: Measurement | None
    at_poles: (
        Measurement | None
    )  # between a pole and the nearest float, which is drawn in its place
    lost_at_poles: Measurement | None  # the same, where it is left out
    noise: Measurement  # how far rounding may move the log-density
    on_one_float: Measurement  # the largest share on one value of one coordinate
    underflow: Measurement | None = None  # the share on which a sum hides one: see `underflow.py`


class WarningFigures(NamedTuple):
    """What may be worth a warning, though it is too slight for a refusal."""

    noise: Array
    on_one_float: Array
    overflow_at: Array  # the least |x| at which the formula overflowed


def judge(
    target: Target, found: Measurements, overflow_at: Any = np.inf
) -> tuple[Fault, WarningFigures]:
    too_far = _cause_beyond_reach(target, found.beyond_reach.point)
    rules = [  # the reading, its limit, and the cause with the figure that it quotes
        (found.beyond_reach, MOST_HIDDEN, too_far, _as_share),
        (found.beyond_edges, MOST_HIDDEN, Cause.ARITHMETIC_EDGE, _as_share),
        (found.underflow, MOST_HIDDEN, Cause.HIDDEN_UNDERFLOW, _as_share),
        (found.at_poles, _MOST_AT_POLE, Cause.HEAVY_POLE, _as_share),
        (found.lost_at_poles, MOST_HIDDEN, Cause.HEAVY_POLE, _as_share),
        (found.noise, MOST_NOISE, Cause.ROUNDED_FORMULA, lambda width: width / 2),
        (found.on_one_float, _MOST_ON_ONE_FLOAT, Cause.ROUNDED_DRAWS, _as_share),
    ]

    def faults(is_decisive: Any) -> list[Fault]:
        return [
            Fault.when(is_decisive(it) & (it.amount > limit), cause, it.point, quoted(it.amount))
            for it, limit, cause, quoted in rules
            if it is not None
        ]

    clear, rest = faults(lambda it: it.is_clear), faults(lambda _: True)
    doubts = (found.noise.amount, found.on_one_float.amount, overflow_at)
    fault = Fault.first(found.failure, *clear, found.looseness, *rest)
    return (
        fault._replace(point=target.with_whole_numbers(fault.point)),
        WarningFigures(*(jnp.asarray(each).astype(jnp.float32) for each in doubts)),
    )


def _cause_beyond_reach(target: Target, point: Array) -> Any:
    if not target.is_whole:
        return Cause.IMPROPER_TAIL if is_float(target.point) else Cause.BEYOND_INTEGERS
    is_far = abs(point.ravel()) > integer_reach(target.drawn.dtype) / 16
    is_integer = jnp.any(is_far & np.array(target.is_whole))
    return jnp.where(is_integer, Cause.BEYOND_INTEGERS.value, Cause.IMPROPER_TAIL.value)


def surely_passes(hidden: Array, noise: Array, on_one_float: Array) -> Array:
    """Whether rough measurements are so far within the limits that `judge` need not be asked.

    `hidden` is the share beyond the reach, beyond edges and at poles together.
    """
    return (hidden < ROUGHLY_HIDDEN) & (noise <= _MILD_NOISE) & (on_one_float < _MOST_ON_ONE_FLOAT)


def warning_level(noise: Any, on_one_float: Any) -> Array:
    """Above 1 if these would be worth a warning."""
    return jnp.fmax(noise / _MILD_NOISE, on_one_float / _MILD_ON_ONE_FLOAT).astype(jnp.float32)


def _as_share(amount: Any) -> Array:
    return jnp.minimum(amount, 1)


def least_noise(log_density: Array) -> Array:
    """The least noise that a value of this size can have."""
    return 8 * float(np.finfo(log_density.dtype).eps) * abs(log_density)


def has_float32_data(target: Target) -> bool:
    return any(leaf.dtype == np.float32 for leaf in jax.tree.leaves(target))


def data_noise(target: Target, points: Array, weights: Array) -> Array:
    """How far the law moves if each float32 parameter moves by one rounding.

    Intervals take parameters as exact, and work that does not involve the point too. That hides
    such faults as a small difference of two large numbers. The weighted points stand for the law.
    """
    if not has_float32_data(target):
        return jnp.zeros((), default_float())
    generator = np.random.default_rng(0)

    def nudged(leaf: Array) -> Array:
        steps = np.zeros((_NUDGES + 1, min(leaf.size, _NUDGE_PERIOD)), np.float32)
        steps[1:] = generator.choice([-1, 1], steps[1:].shape) * np.finfo(np.float32).eps
        if leaf.dtype != np.float32:
            return lax.broadcast(leaf, (len(steps),))
        is_exact = (leaf == jnp.round(leaf)) & (abs(leaf) <= _SURELY_WHOLE)
        repeated = jnp.tile(steps, (1, leaf.size // _NUDGE_PERIOD + 1))[:, : leaf.size]
        repeated = repeated.reshape(len(steps), *leaf.shape)
        return leaf[None] * (1 + jnp.where(is_exact[None], 0, repeated))

    values = jax.vmap(lambda moved: jax.vmap(moved.formula)(points))(jax.tree.map(nudged, target))
    changes = values[1:] - values[:1]
    weights = jnp.where(jnp.isfinite(changes), weights[None], 0)
    weights, changes = weights / weights.sum(1, keepdims=True), jnp.where(weights > 0, changes, 0)
    centred = changes - jnp.sum(weights * changes, axis=1, keepdims=True)
    return 4 * jnp.max(jnp.nan_to_num(jnp.sum(weights * abs(centred), axis=1)))


def warn_if_marginal(target: Target, doubts: WarningFigures, rate: Any = 1.0) -> None:
    """For a concrete envelope that was not refused."""
    (noise, share, overflow_at), rate = jax.device_get((doubts, rate))
    working, drawn = (
        "float64" if x64 else "float32" for x64 in (target.function.formula.x64, target.users_x64)
    )
    remedies = dict.fromkeys(("float32", "float64"), "Shift and rescale")
    if has_float64():
        remedies["float32"] = "Use float64, or shift and rescale"
    if noise > _MILD_NOISE:
        warn(
            f"{working} rounding may move log_density by up to {noise / 2:.2g}, enough to distort "
            f"the draws. {remedies[working]} the formula so that its terms are small."
            + coarse_arithmetic()
        )
    if share > _MILD_ON_ONE_FLOAT:
        warn(
            f"{drawn} is coarse for this target: about {share:.0%} of the draws fall on one "
            f"float. {remedies[drawn]} the variable."
        )
    if overflow_at < _SAFE_OVERFLOW:
        warn(
            f"log_density overflows to NaN or +inf from about |x| = {overflow_at:.3g}, and is "
            "taken to have no mass there. Write it in logs, or give a domain."
        )
    if rate < SLOW_RATE:
        warn(
            f"The acceptance rate is about {rate:.1g}, so a draw takes some {1 / rate:,.0f} "
            "evaluations of the density. Give a domain that fits the target more closely, or "
            "raise max_cells. To watch a long run, pass progress=True to sample."
        )
