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
from jaxreject._proposals.foreign import as_proposal
from jaxreject._result import raise_if_found
from jaxreject._status import Guarantee

_MOST_COMPONENTS = 256
# In place of a key, for a search that can be made ahead although the caller's key is traced.
FIXED_KEY: Any = object()


@with_checks_off
def find_bound(
    key: Array,
    log_density: LogDensity,
    proposal: Any,
    *,
    args: tuple[Any, ...] = (),
    domain: Any = None,
    precision: str | None = None,
    throw: bool = True,
) -> Bound:
    """The supremum of `log_density(x) - proposal.log_prob(x)`, to pass to `from_proposal`.

    It is `PROVED`, and at most 0.01 too high, when interval branch-and-bound closes. Otherwise it
    is `ESTIMATED`: the best of many local searches plus a margin, which can miss a narrow peak.
    Under a trace the search is the same but the label is always `ESTIMATED`.

    Args:
        key: A typed or legacy JAX key, for the starting points.
        log_density: `log_density(x, *args)` is the unnormalised log-density of one point.
        proposal: Has `sample(key, sample_shape)` and a normalised `log_prob(x)`.
        args: Pytrees passed on to `log_density`. New values do not recompile.
        domain: `(low, high)`. The bound holds inside it, so give `from_proposal` the same.
        precision: As for `from_density`. `from_proposal` evaluates the density as this did.
        throw: If false, or under a trace, a failure gives an infinite `log_bound`.

    Raises:
        SamplingError: The proposal's tails are too light or it misses part of the support, or the
            density is NaN or without mass.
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
    proposal: Any,
    args: tuple[Any, ...],
    domain: Any,
    precision: str | None,
    throw: bool,
) -> tuple[tuple[Array, Array], bool]:
    """The bound and whether it is proved; and whether the density was widened."""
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
    args: tuple[Any, ...] = (),
    domain: Any = None,
    components: int | None = None,
    throw: bool = True,
) -> Sampler:
    """A sampler under a Student-t mixture that is fitted to the target, with an estimated bound.

    For continuous targets in up to some tens of dimensions. The density is only evaluated, so it
    may use any JAX operation. A mode that the search never finds is missing from the draws.

    Args:
        key: A typed or legacy JAX key, for the search. Sample with another.
        log_density: `log_density(x, *args)` is the unnormalised log-density of one point.
        initial: A point with positive density: a scalar, an array or a pytree. It gives the draws
            their shape. A list or tuple of numbers is one array.
        args: Pytrees passed on to `log_density`. New values do not recompile.
        domain: The open box `(low, high)`.
        components: The size of the mixture: by default 8, or 4 above eight dimensions. Give at
            least one for each mode.
        throw: If false, a failure raises nothing here and becomes the status of `sample`.

    Warns:
        UserWarning: The acceptance rate is below 1e-3.

    Raises:
        SamplingError: The start has no density, the target is NaN or looks improper, or the
            acceptance rate would be hopeless.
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


def _warn_if_slow(log_rate: Any) -> None:
    if (rate := np.exp(log_rate)) < SLOW_RATE:
        warn(
            f"The fit's acceptance rate is about {rate:.1g}, so a draw takes some {1 / rate:,.0f} "
            "evaluations of the density. Give more components, or reparameterise the target to be "
            "more nearly normal. To watch a long run, pass progress=True to sample."
        )


def _as_point(initial: PyTree) -> PyTree:
    def is_numbers(node: Any) -> bool:
        return (
            isinstance(node, list | tuple)
            and type(node) in (list, tuple)
            and all(isinstance(item, int | float | np.number) or is_numbers(item) for item in node)
        )

    return jax.tree.map(lambda leaf: as_float(leaf, "initial"), initial, is_leaf=is_numbers)
