"""Keep what a simulator makes."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxreject._api.bound import check_log_bound
from jaxreject._api.sampler import Sampler
from jaxreject._density.target import check_args, make_target
from jaxreject._density.tracing import explained_trace_errors, trace_with_args
from jaxreject._envelopes.simulator import Simulated, estimate_bound, under_bound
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
    log_weight: Callable[..., Any],
    log_bound: ArrayLike | None = None,
    *,
    args: tuple[Any, ...] = (),
) -> Sampler:
    """A sampler of a simulator's law times a weight. The simulator needs no density.

    With a condition the draws are exact, and labelled `PROVED`. A result's `log_normalizer`
    estimates the log of the mean weight: for a condition, of its probability.

    Args:
        simulate: `simulate(key, *args)` makes ONE point, which may be any pytree of arrays.
        log_weight: `log_weight(point, *args)` is a float, or a bool that keeps or drops the point.
        log_bound: At least `log_weight` at every point. A condition needs none. Without it a bound
            is `ESTIMATED` from the simulator's own draws, and a run that exceeds it starts again.
        args: Pytrees passed on to both functions. New values do not recompile.

    Raises:
        SamplingError: While the bound was estimated, the weight was NaN, or was always zero.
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
    condition: Callable[..., Any]

    def __call__(self, point: PyTree, *args: Any) -> Any:
        return jnp.where(self.condition(point, *args), 0.0, -jnp.inf)


def _is_condition(log_weight: Any, point: PyTree, args: tuple[Any, ...]) -> bool:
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
