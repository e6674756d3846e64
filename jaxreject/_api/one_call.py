"""Build and sample in one call."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxreject._api.arguments import check_count
from jaxreject._api.constructors import from_density, from_proposal
from jaxreject._api.searches import FIXED_KEY, find_bound
from jaxreject._density.domain import Flags
from jaxreject._density.target import LogDensity
from jaxreject._jax.random import check_key
from jaxreject._jax.xla.debugging import with_checks_off
from jaxreject._result import Result


@with_checks_off
def sample(
    key: Array,
    log_density: LogDensity,
    n: int | float,
    *,
    domain: Any = None,
    args: tuple[Any, ...] = (),
    discrete: Flags = False,
    max_cells: int | None = None,
    proposal: Any = None,
    log_bound: Any = None,
    block_size: int | None = None,
    max_proposals: int | float | None = None,
    out_sharding: Any = None,
    precision: str | None = None,
    progress: bool = False,
    throw: bool = True,
) -> Result:
    """Make n independent, exact draws from the unnormalised `log_density`.

    With no `proposal` this is `from_density(...).sample(key, n)`, and with one it is
    `from_proposal(...).sample(key, n)`, with the bound from `find_bound` if none is given. See
    those for the options. To sample one target many times, keep the sampler.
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
