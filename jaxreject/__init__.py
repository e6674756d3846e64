"""Exact, independent draws from any JAX log-density, by rejection sampling."""

from jaxreject import proposals
from jaxreject._bound import Bound
from jaxreject._bounds.find import find_bound
from jaxreject._constructors import from_density, from_log_concave, from_proposal
from jaxreject._each import sample_each
from jaxreject._fit.build import from_fit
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
    "find_bound",
    "from_density",
    "from_fit",
    "from_log_concave",
    "from_proposal",
    "proposals",
    "sample",
    "sample_each",
]
