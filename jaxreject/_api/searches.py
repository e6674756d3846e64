"""The public functions that search: for a bound, or for a proposal and its bound.

A search can miss a narrow peak, so its result is labelled `ESTIMATED` unless intervals prove it.
"""

from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxreject._api.arguments import check_count
from jaxreject._api.bound import Bound
from jaxreject._api.sampler import Sampler
from jaxreject._density.domain import DomainLike
from jaxreject._density.precision import make_targets
from jaxreject._density.target import LogDensity, make_target
from jaxreject._envelopes.bound_search.estimate import DRAWS
from jaxreject._envelopes.bound_search.find import search_bound
from jaxreject._envelopes.fit.build import fit_envelope
from jaxreject._envelopes.verdict import SLOW_RATE
from jaxreject._jax.arrays import PyTree, as_float, detach, is_traced
from jaxreject._jax.random import check_key
from jaxreject._jax.tracing.ahead import built_ahead, warn
from jaxreject._jax.x64.bridge import has_x64, not_for_a_tpu
from jaxreject._jax.xla.compiling import is_eager
from jaxreject._jax.xla.debugging import with_checks_off
from jaxreject._proposals.foreign import ProposalLike, as_proposal
from jaxreject._result import raise_if_found
from jaxreject._status import Guarantee

_MOST_COMPONENTS = 256
# Stands for `jax.random.key(0)`. A key made inside the caller's trace would be traced, and would
# keep the search from being made once, ahead of the caller's program.
FIXED_KEY: Any = object()


@with_checks_off
def find_bound(
    key: Array,
    log_density: LogDensity,
    proposal: ProposalLike,
    *,
    args: tuple[PyTree, ...] = (),
    domain: DomainLike = None,
    precision: str | None = None,
    throw: bool = True,
) -> Bound:
    """Search for the supremum of `log_density(x) - proposal.log_prob(x)`, for `from_proposal`.

    The bound is `PROVED`, and at most 0.01 too high, when branch and bound with interval arithmetic
    closes. Otherwise it is `ESTIMATED`: the best of many local searches plus a margin, which can
    miss a narrow peak. Under a trace the search is the same, but the label is always `ESTIMATED`.

    Args:
        key: A typed or legacy JAX key, for the starting points.
        log_density: `log_density(x, *args)` takes one point and returns its unnormalised
            log-density, a scalar.
        proposal: The distribution to propose from, as for `from_proposal`.
        args: A tuple of pytrees that are passed on to `log_density`, as for `from_density`.
        domain: `(low, high)`. The bound holds inside it, so give `from_proposal` the same.
        precision: The float in which the density is bounded and evaluated, as for `from_density`.
            Given the bound, `from_proposal` evaluates it in the same.
        throw: If false, or under a trace, a failure gives an infinite `log_bound`.

    Returns:
        The bound, with its `log_bound` and `guarantee`.

    Raises:
        SamplingError: The proposal's tails are too light or it misses part of the support, or the
            density is NaN or without mass.

    Examples:
        >>> import jax
        >>> import jaxreject as rj
        >>> bound = rj.find_bound(jax.random.key(0), lambda x: -x**2 / 2, rj.proposals.Cauchy())
        >>> print(f"{bound.log_bound:.1f}", bound.guarantee.name)
        1.3 PROVED
    """
    found, is_widened = _search(key, log_density, proposal, args, domain, precision, throw)
    # Under `jit` the bound is traced even if it was found ahead, so a failure stays a status.
    log_bound, proved = found if is_eager() else lax.optimization_barrier(found)
    log_bound = not_for_a_tpu(log_bound) if has_x64() and is_traced(log_bound) else log_bound
    known = not is_traced(proved) and bool(proved)
    return Bound(log_bound, Guarantee.PROVED if known else Guarantee.ESTIMATED, is_widened)


@built_ahead
def _search(
    key: Array,
    log_density: LogDensity,
    proposal: ProposalLike,
    args: tuple[PyTree, ...],
    domain: DomainLike,
    precision: str | None,
    throw: bool,
) -> tuple[tuple[Array, Array], bool]:
    """Return `((log_bound, is_proved), is_widened)`. The last says if float64 replaced float32."""
    key = jax.random.key(0) if key is FIXED_KEY else check_key(key)
    proposal = as_proposal(proposal)
    _, target = make_targets(log_density, proposal._point(), args, domain, precision)
    log_bound, proved, fault = search_bound(key, target, detach(proposal._traced(key, (DRAWS,))))
    if throw:
        raise_if_found(fault, target)
    return (log_bound, proved), target.is_widened


@with_checks_off
@built_ahead
def from_fit(
    key: Array,
    log_density: LogDensity,
    initial: PyTree,
    *,
    args: tuple[PyTree, ...] = (),
    domain: DomainLike = None,
    components: int | None = None,
    throw: bool = True,
) -> Sampler:
    """Make a sampler by fitting a Student-t mixture to the target, and estimating its bound.

    It serves continuous targets in up to some tens of dimensions. The density is only evaluated, so
    it may use any JAX operation. A mode that the search never finds is missing from the draws.

    Args:
        key: A typed or legacy JAX key, for the search. Sample with another.
        log_density: `log_density(x, *args)` takes one point and returns its unnormalised
            log-density, a scalar.
        initial: A point with positive density: a scalar, an array or a pytree. It gives the draws
            their shape. A list or tuple of numbers is one array.
        args: A tuple of pytrees that are passed on to `log_density`, as for `from_density`.
        domain: The open box `(low, high)`. Each end is a scalar or has the point's structure. By
            default it is unbounded.
        components: The size of the mixture, up to 256. The default is 8, or 4 above eight
            dimensions. Give at least one for each mode.
        throw: If false, or under `jit`, a failure raises nothing here, and becomes the status of
            the sampler's results.

    Returns:
        A sampler whose guarantee is `ESTIMATED`.

    Warns:
        UserWarning: The acceptance rate is below 1e-3.

    Raises:
        SamplingError: The start has no density, the target is NaN or looks improper, or the
            acceptance rate would be too low to be useful.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import jaxreject as rj
        >>> fit_key, key = jax.random.split(jax.random.key(0))
        >>> sampler = rj.from_fit(fit_key, lambda x: -jnp.sum(x**2) / 2, initial=jnp.ones(2))
        >>> sampler.sample(key, 10_000).samples.shape
        (10000, 2)
    """
    key, initial = check_key(key), _as_point(initial)
    target = make_target(log_density, initial, args, domain)
    if target.dimension == 0:
        raise ValueError(f"initial must hold at least one number, got {initial!r}.")
    if components is None:
        components = 8 if target.dimension <= 8 else 4
    slots = check_count(components, "components", least=1, most=_MOST_COMPONENTS)
    envelope, fault = fit_envelope(key, *detach((target, initial)), slots=slots)
    if throw:
        raise_if_found(fault, detach(target))
    if not is_traced(envelope.log_mass):
        _warn_if_slow(np.asarray(envelope.log_normalizer) - np.asarray(envelope.log_mass))
    return Sampler(target, envelope)


def _warn_if_slow(log_rate: np.ndarray) -> None:
    if (rate := np.exp(log_rate)) < SLOW_RATE:
        warn(
            f"The fit's acceptance rate is about {rate:.1g}, so a draw takes some {1 / rate:,.0f} "
            "evaluations of the density. Give more components, or reparameterise the target to be "
            "more nearly normal. To watch a long run, pass progress=True to sample."
        )


def _as_point(initial: PyTree) -> PyTree:
    """Convert every leaf to floats. A plain list or tuple of numbers, however nested, is a leaf."""

    def is_numbers(node: object) -> bool:
        return (
            isinstance(node, list | tuple)
            and type(node) in (list, tuple)
            and all(isinstance(item, int | float | np.number) or is_numbers(item) for item in node)
        )

    return jax.tree.map(lambda leaf: as_float(leaf, "initial"), initial, is_leaf=is_numbers)
