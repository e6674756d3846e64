"""The derivative of a result's draws with respect to the target's parameters."""

import dataclasses

from jaxreject._arrays import PyTree, is_traced
from jaxreject._gradients.refusal import refuse, sensitivity
from jaxreject._result import Result

_NO_PATHWISE_DERIVATIVE = (
    "These draws cannot be differentiated with respect to the target's parameters: the gradient "
    "through an accept-reject loop is biased. Use sampler.expectation(key, fn, n) for an unbiased "
    "gradient of a mean, or pass the parameters through jax.lax.stop_gradient."
)


def without_derivative(result: Result, parameters: PyTree) -> Result:
    """Make differentiating `result` with respect to `parameters` an error."""
    if not is_traced(parameters):
        return result
    sensitive = sensitivity(parameters)
    samples = refuse(result.samples, sensitive, _NO_PATHWISE_DERIVATIVE)
    return dataclasses.replace(result, samples=samples, _sensitivity=sensitive)
