"""`python -m jaxreject`: sample two targets on this device, and report speed and fit."""

import math
import sys
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxreject as rj

_DRAWS = 4_000_000
_FALSE_ALARM = 1e-5
_GRID_POINTS = 2000


def _triangle(x: Array) -> Array:
    return jnp.log(jnp.minimum(x, 1 - x))


def _triangle_cdf(x: float) -> float:
    return 2 * x**2 if x < 0.5 else 1 - 2 * (1 - x) ** 2


def _gamma(x: Array) -> Array:
    return 1.5 * jnp.log(x) - x


def _gamma_cdf(x: float) -> float:
    return math.erf(math.sqrt(x)) - 2 * math.sqrt(x / math.pi) * math.exp(-x) * (1 + 2 * x / 3)


def _goodness_of_fit(draws: Array, cdf: Callable[[float], float]) -> tuple[float, float]:
    """The Kolmogorov-Smirnov distance, taken at evenly spaced ranks, and its p-value."""
    ordered = np.sort(draws)
    ranks = np.linspace(0, len(ordered) - 1, _GRID_POINTS).astype(int)
    distance = max(abs(cdf(float(ordered[rank])) - (rank + 0.5) / len(ordered)) for rank in ranks)
    terms = (
        (-1) ** (k - 1) * math.exp(-2 * (k * distance) ** 2 * len(ordered)) for k in range(1, 100)
    )
    return distance, min(2 * sum(terms), 1.0)


def main() -> int:
    device = jax.devices()[0]
    print(f"device: {device.platform} ({device.device_kind}), JAX {jax.__version__}")
    print(f"{_DRAWS:,} draws of each target, from its log-density alone\n")
    print("target    first call  draws per second  acceptance rate  KS distance  p-value")
    targets = [
        ("triangle", _triangle, (0, 1), _triangle_cdf),
        ("gamma", _gamma, (0, math.inf), _gamma_cdf),
    ]
    all_fit = True
    for seed, (name, log_density, domain, cdf) in enumerate(targets):
        seconds = []
        for key in jax.random.split(jax.random.key(seed), 6):
            begin = time.perf_counter()
            result = jax.block_until_ready(rj.sample(key, log_density, _DRAWS, domain=domain))
            seconds.append(time.perf_counter() - begin)
        distance, p_value = _goodness_of_fit(result.samples, cdf)
        all_fit &= p_value > _FALSE_ALARM
        print(
            f"{name:<9} {seconds[0]:>8.1f} s  {_DRAWS / np.median(seconds[1:]):>16,.0f}  "
            f"{float(result.acceptance_rate):>15.5f}  {distance:>11.5f}  {p_value:>7.2f}"
        )
    if not all_fit:
        print("\nThe draws do not fit their target on this device.", file=sys.stderr)
    return 0 if all_fit else 1


if __name__ == "__main__":
    sys.exit(main())
