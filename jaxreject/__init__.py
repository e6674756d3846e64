"""Exact, independent draws from any JAX log-density, by rejection sampling."""

from jaxreject import proposals
from jaxreject._bound import Bound
from jaxreject._constructors import from_density, from_proposal
from jaxreject._one_call import sample
from jaxreject._result import Result, SamplingError
from jaxreject._sampler import Sampler
from jaxreject._status import Guarantee, Status

__all__ = [
    "Bound",
    "Guarantee",
    "Result",
    "Sampler",
    "SamplingError",
    "Status",
    "from_density",
    "from_proposal",
    "proposals",
    "sample",
]
