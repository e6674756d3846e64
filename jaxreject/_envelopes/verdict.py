"""Decide whether a finished envelope gives the draws that the user means, and if not, say why.

An envelope covers what the formula computes in floats, which can differ from the formula in real
numbers. Each kind of envelope measures the same few differences in its own way: the mass beyond the
range of the draws, beyond a place where the arithmetic fails (an *edge*) and at a pole, and the
rounding in the formula and in the draws. The limits on them stand here, so that every kind refuses
and warns alike.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._density.splits import integer_reach
from jaxreject._density.target import Target
from jaxreject._jax.aliases import Numeric
from jaxreject._jax.arrays import default_float, is_float
from jaxreject._jax.tracing.ahead import warn
from jaxreject._jax.xla.device import coarse_arithmetic_note, has_float64
from jaxreject._status import Cause, Fault

LEAST_RATE = 1e-4  # an envelope with a lower acceptance rate is refused
SLOW_RATE = 1e-3  # and one below this gets a warning
MOST_HIDDEN = 1e-5  # the share of the mass that may be left out
ROUGHLY_HIDDEN = MOST_HIDDEN / 10  # the same, for a rough measurement
_MOST_AT_POLE = 1e-3  # the share that may be moved from beside a pole to the nearest float
# Noise is a bound on the rounding in a log-density, which is ten to thirty times its usual size.
MOST_NOISE = 1.0
_MILD_NOISE = 0.25  # above which there is a warning
_MOST_ON_ONE_FLOAT = 0.1  # of the draws
_MILD_ON_ONE_FLOAT = 0.01  # likewise; it moves the distribution function by half as much
_SAFE_OVERFLOW = 2.0**16  # an overflow nearer to the origin than this gets a warning

_NUDGES = 4  # random perturbations of the float32 data
_NUDGE_PERIOD = 4093  # after which a long array repeats its signs, to keep the program small
_SURELY_WHOLE = 2.0**16  # a larger float32 has few bits left for a fraction, and may have lost one


class Measurement(NamedTuple):
    """A share of the mass or a mean over it, and the point that adds most to it."""

    amount: Numeric  # ()
    point: Array  # of the target's shape
    is_clear: Numeric = True  # (): if not, a large amount may show only that the envelope is loose


class Measurements(NamedTuple):
    """What an envelope reports to `judge`. A kind gives None for what it cannot have."""

    failure: Fault  # certain whatever the other fields say, such as NaN or an empty domain
    looseness: Fault  # the bounds did not come near enough to the density
    beyond_reach: Measurement  # the share beyond the range of the draws
    beyond_edges: Measurement | None  # the share beyond where the arithmetic fails
    at_poles: Measurement | None  # the share between a pole and the float that is drawn for it
    lost_at_poles: Measurement | None  # the same, where it is left out
    noise: Measurement  # how far rounding may move the log-density
    on_one_float: Measurement  # the largest share on one value of one coordinate
    underflow: Measurement | None = None  # the share on which a sum hides one: see `underflow.py`


class WarningFigures(NamedTuple):
    """What may be worth a warning, though it is too slight for a refusal."""

    noise: Array  # ()
    on_one_float: Array  # ()
    overflow_at: Array  # (): the least |x| at which the formula overflowed


def judge(
    target: Target, found: Measurements, overflow_at: Numeric = np.inf
) -> tuple[Fault, WarningFigures]:
    """The fault to report, if there is any, and the figures for `warn_if_marginal`.

    A certain failure comes first, then any clear measurement over its limit, then looseness, and
    last the measurements that looseness could explain. So the cause that is named is the one with
    the best evidence.
    """
    too_far = _cause_beyond_reach(target, found.beyond_reach.point)
    rules = [  # the measurement, its limit, and the cause with the figure that it quotes
        (found.beyond_reach, MOST_HIDDEN, too_far, _as_share),
        (found.beyond_edges, MOST_HIDDEN, Cause.ARITHMETIC_EDGE, _as_share),
        (found.underflow, MOST_HIDDEN, Cause.HIDDEN_UNDERFLOW, _as_share),
        (found.at_poles, _MOST_AT_POLE, Cause.HEAVY_POLE, _as_share),
        (found.lost_at_poles, MOST_HIDDEN, Cause.HEAVY_POLE, _as_share),
        (found.noise, MOST_NOISE, Cause.ROUNDED_FORMULA, lambda width: width / 2),
        (found.on_one_float, _MOST_ON_ONE_FLOAT, Cause.ROUNDED_DRAWS, _as_share),
    ]

    def faults(is_decisive: Callable[[Measurement], Numeric]) -> list[Fault]:
        return [
            Fault.when(is_decisive(it) & (it.amount > limit), cause, it.point, quoted(it.amount))
            for it, limit, cause, quoted in rules
            if it is not None
        ]

    clear, rest = faults(lambda it: it.is_clear), faults(lambda _: True)
    figures = (found.noise.amount, found.on_one_float.amount, overflow_at)
    fault = Fault.first(found.failure, *clear, found.looseness, *rest)
    return (
        fault._replace(point=target.with_whole_numbers(fault.point)),
        WarningFigures(*(jnp.asarray(each).astype(jnp.float32) for each in figures)),
    )


def _cause_beyond_reach(target: Target, point: Array) -> Numeric:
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


def warning_level(noise: Numeric, on_one_float: Numeric) -> Array:
    """A number that is above 1 if these figures would be worth a warning."""
    return jnp.fmax(noise / _MILD_NOISE, on_one_float / _MILD_ON_ONE_FLOAT).astype(jnp.float32)


def _as_share(amount: Numeric) -> Array:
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


def warn_if_marginal(target: Target, figures: WarningFigures, rate: Numeric = 1.0) -> None:
    """Warn of figures that come near their limits. The envelope is concrete and not refused."""
    (noise, share, overflow_at), rate = jax.device_get((figures, rate))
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
            + coarse_arithmetic_note()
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
