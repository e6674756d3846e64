"""Distributions to propose from, for `from_proposal`, `find_bound`, `sample` and `sample_each`.

Each is an immutable pytree with two methods. `sample(key, sample_shape)` draws independent points
with leading axes `sample_shape`. `log_prob(x)` gives the normalised log-density of one point, or of
each in a batch.

Array parameters mean independent coordinates of one point, whose log-probabilities are summed. A
concrete parameter that is invalid raises `ValueError`, and a traced one makes `log_prob` NaN.

Examples:
    >>> import jax
    >>> import jaxreject as rj
    >>> proposal = rj.proposals.Normal(loc=[0.0, 1.0, 2.0], scale=2.0)
    >>> points = proposal.sample(jax.random.key(0), (5,))
    >>> points.shape, proposal.log_prob(points).shape
    ((5, 3), (5,))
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
