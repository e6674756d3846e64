"""The constructors `from_proposal`, `from_density` and `from_log_concave`.

Each traces the user's function into a target, makes an envelope above it, and pairs the two in a
`Sampler`. The constructors that search at random are in `searches.py` and `simulators.py`.
"""

from collections.abc import Sequence

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxreject._api.arguments import check_count
from jaxreject._api.bound import Bound, as_bound, check_log_bound
from jaxreject._api.refusals import explained_unbounded
from jaxreject._api.sampler import Sampler
from jaxreject._density.domain import DomainLike, Flags, integer_axes, point_in, real_domain
from jaxreject._density.precision import make_targets
from jaxreject._density.target import LogDensity, Target, make_target
from jaxreject._envelopes.choice import prove_best_envelope, raise_if_coupled
from jaxreject._envelopes.log_concave.envelope import find_envelope
from jaxreject._envelopes.proposal import ScaledProposal
from jaxreject._envelopes.verdict import warn_if_marginal
from jaxreject._jax.arrays import PyTree, as_float, detach, is_float, is_traced
from jaxreject._jax.tracing.ahead import built_ahead, is_staged
from jaxreject._jax.x64.bridge import has_x64
from jaxreject._jax.xla.debugging import with_checks_off
from jaxreject._proposals.foreign import ProposalLike, as_proposal
from jaxreject._result import raise_if_found

_MOST_CELLS = 1 << 22  # rounding weights up wastes one part in 2^31 per cell


@with_checks_off
def from_proposal(
    log_density: LogDensity,
    proposal: ProposalLike,
    log_bound: ArrayLike | Bound,
    *,
    args: tuple[PyTree, ...] = (),
    domain: DomainLike = None,
) -> Sampler:
    """Make a sampler from a proposal q and a bound M on the ratio of the target to it.

    A point x from q is accepted with probability `exp(log_density(x) - log M - log q(x))`. Every
    proposed point is checked against the bound, but a violation where none lands goes unseen.

    The density is evaluated as `find_bound` evaluated it, if the bound came from there, and
    otherwise in JAX's default float.

    Args:
        log_density: `log_density(x, *args)` takes one point and returns its unnormalised
            log-density, a scalar.
        proposal: One of `jaxreject.proposals`, or any object with `sample(key, sample_shape)` and a
            normalised `log_prob(x)`, such as a distribution from NumPyro, Distrax, FlowJAX or TFP.
            Its points give the draws their shape and dtype.
        log_bound: log M, a scalar that is at least `log_density(x) - proposal.log_prob(x)` for
            every x. Or a `Bound`.
        args: A tuple of pytrees that are passed on to `log_density`, as for `from_density`.
        domain: `(low, high)`, as for `from_density`. Points outside it are rejected, whatever
            `log_density` says. For a pytree point, each end is a scalar or has the point's
            structure.

    Returns:
        A sampler whose guarantee is `GIVEN`, or that of the `Bound`.

    Raises:
        ValueError: `log_bound` is not a finite scalar, or the domain is empty.
        TypeError: The density or the proposal cannot be traced by JAX.

    Examples:
        >>> import jax
        >>> import jaxreject as rj
        >>> sampler = rj.from_proposal(lambda x: -x**2 / 2, rj.proposals.Cauchy(), log_bound=1.34)
        >>> result = sampler.sample(jax.random.key(0), 10_000)
        >>> print(result.samples.shape, f"{result.acceptance_rate:.1f}")
        (10000,) 0.7
    """
    proposal = as_proposal(proposal)
    bound = as_bound(log_bound)
    envelope = ScaledProposal(proposal, check_log_bound(bound.log_bound), bound.guarantee)
    if bound._is_widened and not has_x64():
        visible, exact = make_targets(log_density, proposal._point(), args, domain)
        return Sampler._built_for(visible, envelope, exact)
    return Sampler(make_target(log_density, proposal._point(), args, domain), envelope)


@with_checks_off
@built_ahead
def from_density(
    log_density: LogDensity,
    domain: DomainLike = (-np.inf, np.inf),
    *,
    args: tuple[PyTree, ...] = (),
    discrete: Flags = False,
    max_cells: int | None = None,
    precision: str | None = None,
    throw: bool = True,
) -> Sampler:
    """Make a sampler whose envelope is proved from the formula alone, by interval arithmetic.

    In one to about five dimensions the density may have any shape: the domain is split into boxes,
    called cells, and the density is bounded on each. In more, it must be a sum of terms that each
    read few coordinates, or a normal law on a box. The sampler's repr says which was found.

    Args:
        log_density: `log_density(x, *args)` takes one point and returns its unnormalised
            log-density, a scalar.
        domain: The open box `(low, high)`: two scalars, or arrays that give the point its shape.
            Ends may be infinite or traced.
        args: A tuple of any pytrees, Equinox and Flax modules included, that are passed on to
            `log_density`. Arrays and numbers are traced, so new values compile nothing. Other
            leaves are passed as they are, and so are Python integers and booleans if the function
            cannot take them traced.
        discrete: Whether to draw integers, for which the domain includes its ends. Or one flag for
            each coordinate; if they differ, the draws are floats, some of which hold whole numbers.
        max_cells: The most cells to use. More raise the acceptance rate and the time to build, so
            lower it when you build many samplers under `vmap`. The default is 2,048 in one
            dimension, 16,384 in two and 65,536 above, but more for a density that reads a large
            table, and fewer for one that is slow to bound. Up to six dimensions, giving it asks for
            cells alone. For a sum of terms in more, it is the most for each coordinate.
        precision: The float in which the density is bounded and evaluated, `"float64"` or
            `"float32"`. The default is float64 wherever the device and the function allow it. A TPU
            refuses `"float64"`, and `"float32"` needs x64 off. The dtype of the draws is not
            affected. Work on float32 arrays is widened too, but that cannot restore their lost
            digits, so keep exact data in NumPy arrays, best in `args`.
        throw: If false, or under `jit`, a failure raises nothing here, and becomes the status of
            the sampler's results.

    Returns:
        A sampler whose guarantee is `PROVED`.

    Raises:
        SamplingError: The density is improper, NaN somewhere, without mass, or too hard to bound.
        TypeError: The density cannot be traced, or uses an operation that cannot be bounded.
        ValueError: The domain is empty, or the density does not return a scalar.

    Examples:
        >>> import jax
        >>> import jaxreject as rj
        >>> sampler = rj.from_density(lambda x, rate: -rate * x, domain=(0, 5), args=(2.0,))
        >>> sampler.guarantee.name
        'PROVED'
        >>> sampler.sample(jax.random.key(0), 10_000).samples.shape
        (10000,)
    """
    domain, is_whole = real_domain(domain, discrete), integer_axes(discrete)
    point = point_in(domain, discrete=discrete)
    visible, target = make_targets(log_density, point, args, domain, precision, is_whole)
    if max_cells is not None:
        max_cells = check_count(max_cells, "max_cells", least=2, most=_MOST_CELLS)
    other_methods = "rj.from_log_concave, rj.from_fit, or rj.from_proposal with rj.find_bound"
    with explained_unbounded("from_density", other_methods, lambda x: log_density(x, *args), point):
        most_values = None if is_float(point) else _most_values(domain)
        envelope = prove_best_envelope(target, max_cells, most_values)
    if throw and not is_traced(envelope) and not is_staged():
        if max_cells is None:
            raise_if_coupled(target, envelope.fault.cause, most_values)
        raise_if_found(envelope.fault, target)
    return Sampler._built_for(visible, envelope, target)


def _most_values(domain: DomainLike) -> int | None:
    """Return the most values that any integer coordinate can take, or None if that is traced."""
    if is_traced(domain):
        return None
    low, high = (np.asarray(end, float) for end in domain)
    return int(min(np.max(high - low, initial=0) + 1, _MOST_CELLS))


@with_checks_off
@built_ahead
def from_log_concave(
    log_density: LogDensity,
    domain: DomainLike = (-np.inf, np.inf),
    *,
    args: tuple[PyTree, ...] = (),
    start: ArrayLike | Sequence[float] | None = None,
    precision: str | None = None,
    throw: bool = True,
) -> Sampler:
    """Make an adaptive rejection sampler for a scalar target whose log-density is concave.

    Tangents to the log-density lie above it and chords below it, and both tighten as points are
    evaluated. Building costs only a few evaluations, so it suits a new target for every draw, as in
    Gibbs sampling. Concavity is your claim, and is checked only at the points that are evaluated.

    Args:
        log_density: `log_density(x, *args)` takes one scalar and returns its unnormalised
            log-density.
        domain: The open interval `(low, high)`. Ends may be infinite or traced.
        args: A tuple of pytrees that are passed on to `log_density`, as for `from_density`.
        start: One or more points inside the domain for the first tangents, best on both sides of
            the mode. By default they are searched for.
        precision: The float in which the density is evaluated, as for `from_density`.
        throw: If false, or under `jit`, a failure raises nothing here, and becomes the status of
            the sampler's results.

    Returns:
        A sampler whose guarantee is `GIVEN`.

    Raises:
        SamplingError: The density is not log-concave, is NaN, or has a tail that does not decay.
        ValueError: The domain is not scalar, or `start` lies outside it.

    Examples:
        >>> import jax
        >>> import jaxreject as rj
        >>> sampler = rj.from_log_concave(lambda x: -x**2 / 2)
        >>> result = sampler.sample(jax.random.key(0), 10_000)
        >>> print(f"{result.samples.std():.1f}")
        1.0
    """
    point = point_in(domain)
    if point.shape != ():
        raise ValueError(
            f"from_log_concave needs a scalar domain, got ends of shape {point.shape}. Use "
            "jax.vmap for many scalar targets, or from_density or from_fit for a joint one."
        )
    visible, target = make_targets(log_density, point, args, domain, precision)
    start = detach(_check_start(start, visible))
    is_fixed = not visible.function.is_parameter.any()
    checks_data = is_fixed and (target.is_widened or not is_traced(args))
    envelope, figures = find_envelope(target, start, checks_data=bool(checks_data))
    if throw:
        raise_if_found(envelope.fault, target)
    if not is_traced(figures) and not np.asarray(envelope.fault.cause):
        warn_if_marginal(target, figures)
    return Sampler._built_for(visible, envelope, target)


def _check_start(start: object, target: Target) -> Array:
    """Return the user's starting points as a float vector, which is empty if there are none."""
    assert target.domain is not None
    points = as_float(() if start is None else start, "start")
    if points.ndim > 1:
        raise ValueError(f"start must be a point or a list of points, got shape {points.shape}.")
    if not is_traced((points, target.domain)):
        low, high, values = (np.asarray(value) for value in (*target.domain, points))
        if not np.all((low < values) & (values < high)):
            raise ValueError(f"start = {values} must lie inside the domain ({low}, {high}).")
    return points.reshape(-1)
