"""The ways to make a sampler."""

from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxreject._arguments import check_count
from jaxreject._arrays import as_float, detach, is_traced
from jaxreject._bound import Bound
from jaxreject._domain import point_in
from jaxreject._envelopes.proved.build import prove_envelope, warn_of_doubts
from jaxreject._envelopes.proved.refinement import default_capacity
from jaxreject._envelopes.scaled import ScaledProposal
from jaxreject._intervals import UnsupportedPrimitive
from jaxreject._proposals.foreign import as_proposal
from jaxreject._result import raise_if_found
from jaxreject._sampler import Sampler
from jaxreject._status import Guarantee
from jaxreject._target import LogDensity, make_target

_MOST_CELLS = 1 << 22  # rounding weights up wastes one part in 2^31 per cell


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
    target = make_target(log_density, proposal._point(), args, domain)
    bound = log_bound if isinstance(log_bound, Bound) else Bound(log_bound, Guarantee.GIVEN)  # type: ignore[arg-type]
    envelope = ScaledProposal(proposal, _check_log_bound(bound.log_bound), bound.guarantee)
    return Sampler(target, envelope)


def from_density(
    log_density: LogDensity,
    domain: Any = (-np.inf, np.inf),
    *,
    args: tuple[Any, ...] = (),
    discrete: bool = False,
    max_cells: int | None = None,
    throw: bool = True,
) -> Sampler:
    """A sampler whose envelope is proved from the formula alone, by interval arithmetic.

    For any shape of density in one to about five dimensions.

    Args:
        log_density: `log_density(x, *args)` is the unnormalised log-density of one point.
        domain: The open box `(low, high)`: scalars, or arrays that give the point its shape.
            Ends may be infinite or traced.
        args: Pytrees passed on to `log_density`. New values do not recompile.
        discrete: Draw integers. The domain then includes its ends.
        max_cells: The most cells to use. More raise the acceptance rate and the time to build.
        throw: If false, a failure raises nothing here and becomes the status of `sample`.

    Raises:
        SamplingError: The density is improper, NaN somewhere, without mass, or too hard to bound.
    """
    target = make_target(log_density, point_in(domain, discrete=discrete), args, domain)
    if max_cells is None:
        capacity = default_capacity(target)
    else:
        capacity = check_count(max_cells, "max_cells", least=2, most=_MOST_CELLS)
    try:
        table, report = prove_envelope(detach(target), capacity)
    except UnsupportedPrimitive as error:
        raise TypeError(
            f"from_density cannot bound the primitive `{error.name}`, which log_density applies to "
            "the point. Rewrite the density without it, or use a method that only evaluates the "
            "density: rj.from_log_concave, rj.from_fit, or rj.from_proposal with rj.find_bound."
        ) from error
    if throw:
        raise_if_found(table.fault, target)
    warn_of_doubts(report)
    return Sampler(target, table)


def _check_log_bound(log_bound: Any) -> Array:
    value = as_float(log_bound, "log_bound")
    if value.shape != ():
        raise ValueError(f"log_bound must be a scalar, got shape {value.shape}.")
    if not is_traced(value) and not np.isfinite(value):
        raise ValueError(f"log_bound must be finite, got {value}. It is the log of the bound M.")
    return value
