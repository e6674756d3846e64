"""Exact, independent draws from any JAX log-density, by rejection sampling."""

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
