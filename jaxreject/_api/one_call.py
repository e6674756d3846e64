"""The function `sample`, which builds a sampler and draws from it in one call."""

import jax
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec
from jax.typing import ArrayLike

from jaxreject._api.arguments import check_count
from jaxreject._api.bound import Bound
from jaxreject._api.constructors import from_density, from_proposal
from jaxreject._api.searches import FIXED_KEY, find_bound
from jaxreject._density.domain import DomainLike, Flags
from jaxreject._density.target import LogDensity
from jaxreject._jax.arrays import PyTree
from jaxreject._jax.random import check_key
from jaxreject._jax.xla.debugging import with_checks_off
from jaxreject._proposals.foreign import ProposalLike
from jaxreject._result import Result


@with_checks_off
def sample(
    key: Array,
    log_density: LogDensity,
    n: int | float,
    *,
    domain: DomainLike = None,
    args: tuple[PyTree, ...] = (),
    discrete: Flags = False,
    max_cells: int | None = None,
    proposal: ProposalLike = None,
    log_bound: ArrayLike | Bound | None = None,
    block_size: int | None = None,
    max_proposals: int | float | None = None,
    out_sharding: NamedSharding | PartitionSpec | None = None,
    precision: str | None = None,
    progress: bool = False,
    throw: bool = True,
) -> Result:
    """Make n independent, exact draws from an unnormalised log-density.

    With no `proposal` this is `from_density(...).sample(key, n)`, and with one it is
    `from_proposal(...).sample(key, n)`. To draw from one target many times, keep the sampler.

    Args:
        key: A typed or legacy JAX key.
        log_density: `log_density(x, *args)` takes one point and returns its unnormalised
            log-density, a scalar.
        n: The number of draws, a whole number that is known at compile time.
        domain: The box `(low, high)`, as for `from_density`. By default it is unbounded.
        args: A tuple of pytrees that are passed on to `log_density`, as for `from_density`.
        discrete: Without a proposal, which coordinates are integers, as for `from_density`.
        max_cells: Without a proposal, the most cells to use, as for `from_density`.
        proposal: A distribution to propose from, as for `from_proposal`.
        log_bound: With a proposal, log M or a `Bound`, as for `from_proposal`. By default
            `find_bound` searches for it.
        block_size: The number of proposals in one step, as for `Sampler.sample`.
        max_proposals: The budget for the whole call, as for `Sampler.sample`.
        out_sharding: How to split the rows over devices, as for `Sampler.sample`.
        precision: Without a `log_bound`, the float in which the density is bounded and evaluated,
            as for `from_density`.
        progress: Whether an eager call shows a progress bar. It needs the `progress` extra.
        throw: Whether a failure raises `SamplingError`. Under `jit` it only sets the status.

    Returns:
        A result whose `samples` have shape `(n, *point_shape)`.

    Raises:
        SamplingError: No envelope could be made, or the run failed.
        TypeError: Options were given that do not go together.

    Examples:
        >>> import jax
        >>> import jaxreject as rj
        >>> result = rj.sample(jax.random.key(0), lambda x: -x**2 / 2, 10_000)
        >>> print(result.samples.shape, f"{result.samples.std():.1f}")
        (10000,) 1.0
    """
    key, n = check_key(key), check_count(n, "n")
    if proposal is not None:
        if max_cells is not None:
            raise TypeError("max_cells applies only without a proposal. Leave one of them out.")
        if log_bound is None:
            key = jax.random.split(key)[1]
            log_bound = find_bound(
                FIXED_KEY,
                log_density,
                proposal,
                args=args,
                domain=domain,
                precision=precision,
                throw=throw,
            )
        elif precision is not None:
            raise TypeError("precision does not apply with a log_bound. Leave one of them out.")
        sampler = from_proposal(log_density, proposal, log_bound, args=args, domain=domain)
    elif log_bound is not None:
        raise TypeError("log_bound needs a proposal. Give one, or leave log_bound out.")
    else:
        domain = (-np.inf, np.inf) if domain is None else domain
        sampler = from_density(
            log_density,
            domain,
            args=args,
            discrete=discrete,
            max_cells=max_cells,
            precision=precision,
            throw=throw,
        )
    return sampler.sample(
        key,
        n,
        block_size=block_size,
        max_proposals=max_proposals,
        out_sharding=out_sharding,
        progress=progress,
        throw=throw,
    )
