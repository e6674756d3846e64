"""Proposals: normalised distributions with `sample(key, sample_shape)` and `log_prob(x)`.

Array parameters mean independent coordinates of one point, so their log-probabilities are summed.
"""

from jaxreject._proposals.coordinatewise import (
    Beta,
    Cauchy,
    Exponential,
    Laplace,
    Normal,
    StudentT,
    Uniform,
)
from jaxreject._proposals.foreign import Custom
from jaxreject._proposals.joint import Categorical, Mixture, MultivariateNormal

__all__ = [
    "Beta",
    "Categorical",
    "Cauchy",
    "Custom",
    "Exponential",
    "Laplace",
    "Mixture",
    "MultivariateNormal",
    "Normal",
    "StudentT",
    "Uniform",
]
