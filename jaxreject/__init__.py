"""Exact, independent draws from any JAX log-density, by rejection sampling.

Most programs use three names: a constructor such as `from_density` makes a `Sampler`, whose
`sample` method returns a `Result`. The function `sample` does both in one call.

Floats and integers follow JAX's default dtypes. A mistake that shows in shapes, types or concrete
values raises `TypeError` or `ValueError` at once. A fault that is found while running raises
`SamplingError`, or with `throw=False` or under a JAX transformation becomes the result's status.

Examples:
    >>> import jax
    >>> import jaxreject as rj
    >>> sampler = rj.from_density(lambda x, rate: -rate * x, domain=(0, 5), args=(2.0,))
    >>> result = sampler.sample(jax.random.key(0), 10_000)
    >>> print(f"{result.samples.mean():.1f}")
    0.5
"""

from jaxreject import proposals
from jaxreject._api.bound import Bound
from jaxreject._api.constructors import from_density, from_log_concave, from_proposal
from jaxreject._api.each import sample_each
from jaxreject._api.one_call import sample
from jaxreject._api.sampler import Sampler
from jaxreject._api.searches import find_bound, from_fit
from jaxreject._api.simulators import from_simulator
from jaxreject._result import Result, SamplingError
from jaxreject._status import Guarantee, Status

__version__ = "0.3.0"

__all__ = [
    "Bound",
    "Guarantee",
    "Result",
    "Sampler",
    "SamplingError",
    "Status",
    "find_bound",
    "from_density",
    "from_fit",
    "from_log_concave",
    "from_proposal",
    "from_simulator",
    "proposals",
    "sample",
    "sample_each",
]
