"""Why a search gave no bound, and the words for it."""

import enum
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._arrays import is_traced
from jaxreject._bounds.space import unravel
from jaxreject._messages import show_point
from jaxreject._result import SamplingError, raise_if_found
from jaxreject._status import Fault, Status
from jaxreject._target import Target


class Refusal(enum.IntEnum):
    """Causes that only a search meets. Sampling sees them as a bound that is not finite."""

    LIGHT_TAILS = 450
    OUT_OF_REACH = 451
    POLE = 452
    MISSED_SUPPORT = 453
    NOTHING_FOUND = 454
    BAD_START = 460
    HEAVY_TAILS = 461
    FIT_POLE = 462
    HOPELESS = 463
    ENDLESS = 464


_MCMC = "use MCMC (NUTS in NumPyro or BlackJAX)"

_TEMPLATES = {
    Refusal.LIGHT_TAILS: (
        "the proposal's tails are too light: log_density - log q has reached {amount:.4g} at "
        "x = {x} and is still growing, so no bound exists. Use a proposal with heavier tails than "
        "the target's (StudentT, Cauchy), or a finite domain. Check too that the target is proper."
    ),
    Refusal.OUT_OF_REACH: (
        "the proposal's tails are too light: log_density - log q is {amount:.4g} at x = {x}, where "
        "the proposal will never draw, so nothing would be accepted. Move or widen the proposal, "
        "or use one with heavier tails (StudentT, Cauchy)."
    ),
    Refusal.POLE: (
        "log_density - log q grows without limit towards x = {x}, so no bound exists: the target "
        "has a pole there, or the proposal falls to zero faster than it. Use a proposal with more "
        "density near that point (Beta with smaller parameters), or rj.from_density."
    ),
    Refusal.MISSED_SUPPORT: (
        "the proposal misses part of the target's support: it never draws x = {x}, where "
        "log_density = {value:.7g}. Use a proposal that covers the target. If the target is meant "
        "to end where the proposal does, say so with domain=(low, high)."
    ),
    Refusal.NOTHING_FOUND: (
        "no mass was found: log_density is -inf at every point tried, such as x = {x}. Check the "
        "domain and the parameters, and that the proposal draws where the target lives."
    ),
    Refusal.BAD_START: (
        "the start has zero or undefined density: log_density is {value} at initial = {x}. Start "
        "from a point strictly inside the domain and the support. If the density underflows there, "
        "compute it in logs (logsumexp, logpdf)."
    ),
    Refusal.HEAVY_TAILS: (
        "the target's tails are heavier than any fit's: log_density - log q is still growing at "
        "x = {x}. The density may be improper. Give a finite domain, change variables, use "
        f"rj.from_density in a few dimensions, or {_MCMC}."
    ),
    Refusal.ENDLESS: (
        "the density looks improper: in some direction from x = {x} it never falls off. Give "
        "every coordinate a proper prior, or give a finite domain."
    ),
    Refusal.FIT_POLE: (
        "the density has a pole near x = {x} that the fit cannot cover, and may be improper. If it "
        "is integrable, make it an end of domain, change variables, use float64, or use "
        "rj.from_density in a few dimensions."
    ),
    Refusal.HOPELESS: (
        "the best fit has an estimated acceptance rate of {rate}, too low to be useful; it is "
        "worst near x = {x}. The target is too far from a mixture of Student-t laws for its "
        f"dimension. Reparameterise it, raise components if it has many modes, or {_MCMC}."
    ),
}

Check = tuple[Any, int, Array, Any]  # whether it failed, the cause, a flat point, and an amount


def first_fault(target: Target, checks: Sequence[Check]) -> Fault:
    faults = [
        Fault.when(failed, int(cause), unravel(point, target.point), amount)
        for failed, cause, point, amount in checks
    ]
    return functools.reduce(Fault.otherwise, faults, target.domain_fault())


def unless(fault: Fault, log_bound: Array) -> Array:
    return jnp.where(fault.found, jnp.inf, log_bound)


def raise_if_refused(fault: Fault, target: Target) -> None:
    """Under a trace the infinite bound reports it, when sampling."""
    if is_traced(fault) or (cause := int(np.asarray(fault.cause))) not in _TEMPLATES:
        return raise_if_found(fault, target)
    amount = float(fault.amount)
    text = _TEMPLATES[Refusal(cause)].format(
        x=show_point(fault.point),
        value=float(target.log_density(fault.point)),
        amount=amount,
        rate=f"about {math.exp(min(amount, 0)):.1g}" if amount > -700 else "under 1e-300",
    )
    raise SamplingError(f"{Status.NO_ENVELOPE.name}: {text}")
