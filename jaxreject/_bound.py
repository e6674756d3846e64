"""A bound on target / proposal, with the reason to believe it."""

from jax import Array

from jaxreject._arrays import pytree, static
from jaxreject._status import Guarantee


@pytree
class Bound:
    """What `find_bound` returns, and `from_proposal` accepts in place of a number.

    Attributes:
        log_bound: log M, where target <= M * proposal.
        guarantee: `PROVED` or `ESTIMATED`.
    """

    log_bound: Array
    guarantee: Guarantee = static()
