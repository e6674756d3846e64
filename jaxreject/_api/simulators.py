"""The constructor `from_simulator`.

The simulator is the proposal, and densities are taken relative to its law. So the proposal's
density is 1, the target's is the weight, and the envelope is a constant above the weight.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxreject._api.bound import check_log_bound
from jaxreject._api.sampler import Sampler
from jaxreject._density.target import check_args, make_target
from jaxreject._density.tracing import explained_trace_errors, trace_with_args
from jaxreject._envelopes.simulator import Simulated, estimate_bound, under_bound
from jaxreject._jax.aliases import Numeric
from jaxreject._jax.arrays import PyTree, detach
from jaxreject._jax.tracing.ahead import built_ahead
from jaxreject._jax.xla.debugging import with_checks_off
from jaxreject._proposals.simulator import Simulator
from jaxreject._result import raise_if_found
from jaxreject._status import Guarantee


@with_checks_off
@built_ahead
def from_simulator(
    simulate: Callable[..., PyTree],
    log_weight: Callable[..., Numeric],
    log_bound: ArrayLike | None = None,
    *,
    args: tuple[PyTree, ...] = (),
) -> Sampler:
    """Make a sampler of a simulator's law times a weight. The simulator needs no density.

    A simulated point is kept with probability `exp(log_weight(point) - log_bound)`. A result's
    `log_normalizer` estimates the log of the mean weight, which for a condition is its probability.

    Args:
        simulate: `simulate(key, *args)` makes one point, which may be any pytree of arrays. It must
            take all of its randomness from the key.
        log_weight: `log_weight(point, *args)` returns the log of the weight, a scalar. Or it is a
            condition, which returns a bool that keeps or drops the point.
        log_bound: A scalar that is at least `log_weight` at every point. A condition needs none. By
            default it is estimated from the simulator's own draws, and a run that exceeds it raises
            it and starts again.
        args: A tuple of pytrees that are passed on to both functions, as for `from_density`.

    Returns:
        A sampler whose guarantee is `GIVEN` with a `log_bound`. Without one it is `PROVED` for a
            condition, and `ESTIMATED` for a weight.

    Raises:
        SamplingError: While the bound was estimated, the weight was NaN, or was always zero.
        ValueError: `simulate` does not use its key, or `log_weight` does not return a scalar.

    Examples:
        >>> import jax
        >>> import jaxreject as rj
        >>> sampler = rj.from_simulator(jax.random.normal, lambda x: x > 0)
        >>> result = sampler.sample(jax.random.key(0), 10_000)
        >>> print((result.samples > 0).all(), f"{result.acceptance_rate:.1f}")
        True 0.5
    """
    args = check_args(args)
    simulator = Simulator.of(simulate, args)
    is_condition = _is_condition(log_weight, simulator._point(), args)
    weight = _AsLogWeight(log_weight) if is_condition else log_weight
    target = make_target(weight, simulator._point(), args, None)
    if log_bound is not None:
        return Sampler(target, under_bound(simulator, check_log_bound(log_bound), Guarantee.GIVEN))
    if is_condition:
        return Sampler(target, under_bound(simulator, check_log_bound(0), Guarantee.PROVED))
    estimate, rate, fault = estimate_bound(*detach((simulator, target)))
    raise_if_found(fault, detach(target))
    return Sampler(target, Simulated(simulator, estimate, Guarantee.ESTIMATED, rate))


@dataclasses.dataclass
class _AsLogWeight:
    """A condition as a log-weight of 0 or -inf. Unlike a closure, it can be pickled."""

    condition: Callable[..., Numeric]

    def __call__(self, point: PyTree, *args: PyTree) -> Array:
        return jnp.where(self.condition(point, *args), 0.0, -jnp.inf)


def _is_condition(log_weight: object, point: PyTree, args: tuple[PyTree, ...]) -> bool:
    """Check that `log_weight` returns one real number or one bool, and say if it is a bool."""
    if not callable(log_weight):
        raise TypeError(
            f"log_weight must be a function of one point, got {type(log_weight).__name__}. The "
            "order is from_simulator(simulate, log_weight, log_bound)."
        )
    with explained_trace_errors("log_weight"):
        output = trace_with_args(log_weight, (point,), args, False)[0].output
    if getattr(output, "shape", None) != () or jnp.iscomplexobj(output):
        raise ValueError(
            f"log_weight must return one bool or one real number for one point, got {output}. "
            "Join conditions with jnp.all, and log-weights with jnp.sum."
        )
    return output.dtype == bool
