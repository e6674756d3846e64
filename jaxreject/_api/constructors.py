"""The ways to make a sampler.

Each traces the user's function into a target, makes an envelope above it, and pairs the two.
Those that need a key for a search are in `searches.py`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxreject._api.arguments import check_count
from jaxreject._api.bound import Bound, check_log_bound
from jaxreject._api.refusals import explained_unbounded
from jaxreject._api.sampler import Sampler
from jaxreject._density.domain import Flags, point_in, real_domain, whole_numbers
from jaxreject._density.precision import make_targets
from jaxreject._density.target import LogDensity, Target, make_target
from jaxreject._envelopes.choice import prove, raise_if_coupled
from jaxreject._envelopes.log_concave.envelope import find_envelope
from jaxreject._envelopes.proposal import ScaledProposal
from jaxreject._envelopes.verdict import warn_if_marginal
from jaxreject._jax.arrays import as_float, detach, is_float, is_traced
from jaxreject._jax.tracing.ahead import built_ahead, is_staged
from jaxreject._jax.x64.bridge import has_x64
from jaxreject._jax.xla.debugging import with_checks_off
from jaxreject._proposals.foreign import as_proposal
from jaxreject._result import raise_if_found
from jaxreject._status import Guarantee

_MOST_CELLS = 1 << 22  # rounding weights up wastes one part in 2^31 per cell


@with_checks_off
def from_proposal(
    log_density: LogDensity,
    proposal: Any,
    log_bound: ArrayLike | Bound,
    *,
    args: tuple[Any, ...] = (),
    domain: Any = None,
) -> Sampler:
    """A sampler under the envelope exp(`log_bound`) * `proposal`.

    Every proposal is checked against the bound, but a violation where none lands goes unseen.

    Args:
        log_density: `log_density(x, *args)` is the unnormalised log-density of one point.
        proposal: Has `sample(key, sample_shape)` and a normalised `log_prob(x)`.
        log_bound: At least `log_density(x) - proposal.log_prob(x)` for every x. Or a `Bound`.
        args: Pytrees passed on to `log_density`. New values do not recompile.
        domain: `(low, high)`. Proposals outside it are rejected, whatever `log_density` says.
    """
    proposal = as_proposal(proposal)
    bound = log_bound if isinstance(log_bound, Bound) else Bound(log_bound, Guarantee.GIVEN)  # type: ignore[arg-type]
    envelope = ScaledProposal(proposal, check_log_bound(bound.log_bound), bound.guarantee)
    if bound._is_widened and not has_x64():
        visible, exact = make_targets(log_density, proposal._point(), args, domain)
        return Sampler._built_for(visible, envelope, exact)
    return Sampler(make_target(log_density, proposal._point(), args, domain), envelope)


@with_checks_off
@built_ahead
def from_density(
    log_density: LogDensity,
    domain: Any = (-np.inf, np.inf),
    *,
    args: tuple[Any, ...] = (),
    discrete: Flags = False,
    max_cells: int | None = None,
    precision: str | None = None,
    throw: bool = True,
) -> Sampler:
    """A sampler whose envelope is proved from the formula alone, by interval arithmetic.

    For any shape of density in one to about five dimensions. In more, for a sum of terms that
    each touch few coordinates, and for a normal law on a box. The sampler's repr says which it
    found.

    Args:
        log_density: `log_density(x, *args)` is the unnormalised log-density of one point.
        domain: The open box `(low, high)`: scalars, or arrays that give the point its shape.
            Ends may be infinite or traced.
        args: Pytrees passed on to `log_density`. New values do not recompile.
        discrete: Draw integers. The domain then includes its ends. Or one flag for each
            coordinate; if they differ, the draws are floats, some of which hold whole numbers.
        max_cells: The most cells to use. More raise the acceptance rate and the time to build.
            For a sum of terms in over six dimensions, it is the most for each coordinate.
        precision: "float32" or "float64", in which to evaluate the density. By default float64,
            unless the device or the function does not allow it. The draws' dtype is not affected.
        throw: If false, a failure raises nothing here and becomes the status of `sample`.

    Raises:
        SamplingError: The density is improper, NaN somewhere, without mass, or too hard to bound.
    """
    domain, is_whole = real_domain(domain, discrete), whole_numbers(discrete)
    point = point_in(domain, discrete=discrete)
    visible, target = make_targets(log_density, point, args, domain, precision, is_whole)
    if max_cells is not None:
        max_cells = check_count(max_cells, "max_cells", least=2, most=_MOST_CELLS)
    others = "rj.from_log_concave, rj.from_fit, or rj.from_proposal with rj.find_bound"
    with explained_unbounded("from_density", others, lambda x: log_density(x, *args), point):
        values = None if is_float(point) else _most_values(domain)
        envelope = prove(target, max_cells, values)
    if throw and not is_traced(envelope) and not is_staged():
        if max_cells is None:
            raise_if_coupled(target, envelope.fault.cause, values)
        raise_if_found(envelope.fault, target)
    return Sampler._built_for(visible, envelope, target)


def _most_values(domain: Any) -> int | None:
    """That an integer coordinate can take."""
    if is_traced(domain):
        return None
    low, high = (np.asarray(end, float) for end in domain)
    return int(min(np.max(high - low, initial=0) + 1, _MOST_CELLS))


@with_checks_off
@built_ahead
def from_log_concave(
    log_density: LogDensity,
    domain: Any = (-np.inf, np.inf),
    *,
    args: tuple[Any, ...] = (),
    start: ArrayLike | Sequence[float] | None = None,
    precision: str | None = None,
    throw: bool = True,
) -> Sampler:
    """Adaptive rejection sampling for a scalar target whose log-density is concave.

    Building costs only a few evaluations, so it suits a new target for every draw, as in Gibbs
    sampling. Concavity is your claim; it is checked at the points that are evaluated.

    Args:
        log_density: `log_density(x, *args)` is the unnormalised log-density of one scalar.
        domain: The open interval `(low, high)`. Ends may be infinite or traced.
        args: Pytrees passed on to `log_density`. New values do not recompile.
        start: One or more first points, best on both sides of the mode. By default they are found.
        precision: "float32" or "float64", in which to evaluate the density. By default float64,
            unless the device or the function does not allow it. The draws' dtype is not affected.
        throw: If false, a failure raises nothing here and becomes the status of `sample`.

    Raises:
        SamplingError: The density is not log-concave, is NaN, or has a tail that does not decay.
    """
    point = point_in(domain)
    if point.shape != ():
        raise ValueError(
            f"from_log_concave needs a scalar domain, got ends of shape {point.shape}. Use "
            "jax.vmap for many scalar targets, or from_density or from_fit for a joint one."
        )
    visible, target = make_targets(log_density, point, args, domain, precision)
    start, is_fixed = detach(_check_start(start, visible)), not visible.function.is_parameter.any()
    checks_data = is_fixed and (target.is_widened or not is_traced(args))
    envelope, doubts = find_envelope(target, start, checks_data=bool(checks_data))
    if throw:
        raise_if_found(envelope.fault, target)
    if not is_traced(doubts) and not np.asarray(envelope.fault.cause):
        warn_if_marginal(target, doubts)
    return Sampler._built_for(visible, envelope, target)


def _check_start(start: Any, target: Target) -> Array:
    assert target.domain is not None
    points = as_float(() if start is None else start, "start")
    if points.ndim > 1:
        raise ValueError(f"start must be a point or a list of points, got shape {points.shape}.")
    if not is_traced((points, target.domain)):
        low, high, values = (np.asarray(value) for value in (*target.domain, points))
        if not np.all((low < values) & (values < high)):
            raise ValueError(f"start = {values} must lie inside the domain ({low}, {high}).")
    return points.reshape(-1)
