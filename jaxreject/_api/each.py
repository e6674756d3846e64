"""One draw for each row of parameters.

With no proposal, each row's envelope is proved from the formula. With one, the user's proposal
and bound are traced as functions of the row.
"""

from collections.abc import Callable

import jax
from jax import Array

from jaxreject._api.arguments import check_count
from jaxreject._api.bound import Bound, as_bound, check_log_bound
from jaxreject._api.refusals import explained_unbounded
from jaxreject._autodiff.draws import without_derivative
from jaxreject._density.domain import DomainLike, Flags
from jaxreject._density.family import Columns, make_exact_family, make_family
from jaxreject._density.target import LogDensity
from jaxreject._density.tracing import Traced
from jaxreject._engine.devices import sharding_of_rows
from jaxreject._envelopes.rows.given_proposal import GivenRows, draw_given
from jaxreject._envelopes.rows.proved import draw_each
from jaxreject._jax.aliases import Numeric
from jaxreject._jax.arrays import PyTree, as_float, detach
from jaxreject._jax.random import check_key
from jaxreject._jax.x64.bridge import has_x64, not_for_a_tpu
from jaxreject._jax.xla.compiling import is_eager
from jaxreject._jax.xla.debugging import with_checks_off
from jaxreject._proposals.foreign import ProposalLike, as_proposal
from jaxreject._result import Result

RowBound = Numeric | Bound | Callable[..., Numeric]

_ROW_BUDGET = 1 << 18  # proposals; a row at acceptance 1e-4 runs out with probability e^-26
_MOST_COORDINATES = 3


@with_checks_off
def sample_each(
    key: Array,
    log_density: LogDensity,
    args: tuple[PyTree, ...],
    *,
    domain: DomainLike = None,
    discrete: Flags = False,
    proposal: ProposalLike = None,
    log_bound: RowBound | None = None,
    max_proposals: int | float | None = None,
    precision: str | None = None,
    throw: bool = True,
) -> Result:
    """Make one exact draw from `log_density(x, *row)` for each row of `args`.

    With no proposal, each row's envelope is proved from the formula, as by `from_density`. The
    first such call compiles for 20 seconds or more. With a proposal and its bound it compiles much
    sooner. A bad row fails alone, and the draws have no derivative.

    Args:
        key: A typed or legacy JAX key.
        log_density: `log_density(x, *row)` takes one point and one row, and returns the
            unnormalised log-density, a scalar.
        args: A tuple of pytrees whose arrays all have a leading axis of rows. Close over anything
            that the rows share.
        domain: `(low, high)` for all rows, or a function `domain(*row)` that returns it. Without a
            proposal the ends give the point its shape, of up to three coordinates.
        discrete: Without a proposal, which coordinates are integers, as for `from_density`.
        proposal: One proposal for all rows, or a function `proposal(*row)` that returns the row's.
        log_bound: With a proposal, log M as for `from_proposal`: one for all rows, an array with
            one for each, or a function `log_bound(*row)` that returns the row's.
        max_proposals: With a proposal, the budget of each row. The default is 2^18.
        precision: Without a proposal, as for `from_density`.
        throw: Whether a bad row raises `SamplingError`. Under a trace nothing raises.

    Returns:
        A result with one draw, one `status` and one `ok` for each row. Its counts are totals, and
            its `log_normalizer` and `log_bound` are NaN.

    Raises:
        SamplingError: A row failed. The message describes the first, and counts them all.
        TypeError: Only one of `proposal` and `log_bound` was given, or an option does not apply.
        ValueError: The arrays of `args` differ in their number of rows, or the point is too large.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import jaxreject as rj
        >>> rates = jnp.linspace(1, 10, 100)
        >>> key = jax.random.key(0)
        >>> result = rj.sample_each(key, lambda x, rate: -rate * x, (rates,), domain=(0, 5))
        >>> result.samples.shape, result.status.shape
        ((100,), (100,))
    """
    key, columns = check_key(key), Columns(args)
    if (proposal is None) != (log_bound is None):
        given, missing = ("proposal", "log_bound")[:: 1 if log_bound is None else -1]
        raise TypeError(
            f"sample_each got a {given} but no {missing}. Give both, or leave {given} out to have "
            "an envelope proved for each row."
        )
    if proposal is not None:
        if precision is not None:
            raise TypeError("precision applies only without a proposal. Leave it out.")
        budget = _ROW_BUDGET if max_proposals is None else max_proposals
        limit = check_count(budget, "max_proposals", least=1, most=2**30)
        result = _under_proposal(key, log_density, columns, domain, proposal, log_bound, limit)
    elif max_proposals is not None:
        raise TypeError("max_proposals applies only with a proposal. Leave it out.")
    else:
        result = prove_each(key, log_density, columns, domain, discrete, precision)
    return result._checked_if_concrete() if throw else result


def prove_each(
    key: Array,
    log_density: LogDensity,
    columns: Columns,
    domain: DomainLike,
    discrete: Flags = False,
    precision: str | None = None,
) -> Result:
    """Do `sample_each` without a proposal. A bad row sets its status and raises nothing."""
    parameters, family = make_exact_family(log_density, columns, domain, discrete, precision)
    if not 0 < family.target.dimension <= _MOST_COORDINATES:
        raise ValueError(
            f"With no proposal, sample_each draws points of 1 to {_MOST_COORDINATES} coordinates, "
            f"but the ends of domain have shape {family.target.drawn.shape}. If each row has its "
            "own ends, put them in args and give domain as a function of the row. For larger "
            "points use jax.vmap over from_density, or give a proposal and its bound."
        )
    key = not_for_a_tpu(key) if has_x64() and not is_eager() else key
    other_methods, point = "a proposal and its bound, or rj.from_log_concave", family.target.drawn
    with explained_unbounded("sample_each", other_methods, columns.at_a_row(log_density), point):
        result = draw_each(family, key, sharding_of_rows(family.columns))
    return without_derivative(result, parameters)


def _under_proposal(
    key: Array,
    log_density: LogDensity,
    columns: Columns,
    domain: DomainLike,
    proposal: ProposalLike,
    log_bound: RowBound,
    limit: int,
) -> Result:
    """Do `sample_each` with a proposal, allowing each row `limit` proposals."""
    if callable(proposal) and (isinstance(proposal, type) or not hasattr(proposal, "log_prob")):
        proposal = columns.traced("proposal", proposal, lambda q: as_proposal(q)._traced(key, ()))
        point = proposal.output._point()
    else:
        proposal = as_proposal(proposal)._traced(key, ())
        point = proposal._point()
    bound = as_bound(log_bound)
    widens = bound._is_widened and not has_x64()
    parameters, family = make_family(log_density, point, columns, domain, widens)
    if callable(bound.log_bound):
        log_bound = columns.traced("log_bound", bound.log_bound, check_log_bound)
    else:
        log_bound = _check_log_bounds(bound.log_bound, columns.rows)
    result = draw_given(GivenRows(family, proposal, log_bound, bound.guarantee), key, limit)
    if is_eager():
        return result
    return without_derivative(detach(result), (parameters, _support_parameters(proposal)))


def _support_parameters(proposal: ProposalLike) -> PyTree:
    """Return what may move the support of a proposal, or of a traced function that gives one."""
    if not isinstance(proposal, Traced):
        return proposal._edges()
    return proposal if jax.tree.leaves(proposal.output._edges()) else ()


def _check_log_bounds(log_bound: object, rows: int) -> Array:
    """Return one bound for all rows, or one for each, as floats."""
    value = as_float(log_bound, "log_bound")
    if value.shape not in ((), (rows,)):
        raise ValueError(
            f"log_bound must be a function of the row, a scalar, or one value for each of the "
            f"{rows:,} rows, got shape {value.shape}."
        )
    return value if value.ndim else check_log_bound(value)
