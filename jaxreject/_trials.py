"""The trials that `python -m jaxreject` runs: each main path, on a target whose law is known."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, ParamSpec

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

import jaxreject as rj
from jaxreject._jax.aliases import Numeric

P = ParamSpec("P")
Draw = Callable[[Array], Array]  # from a key to the draws

_POSITIVE = (0, math.inf)
_POISSON_MEAN = 5.0
_CAUCHY = rj.proposals.Cauchy()  # type: ignore[call-arg]


class Trial(NamedTuple):
    """One way of drawing, with the means to check its draws."""

    name: str
    prepare: Callable[[int], Draw]  # builds what is needed to make n draws
    cdf: Callable[[float], float]  # the distribution function of `statistic`
    statistic: Callable[[np.ndarray], np.ndarray] = np.asarray  # gives one number for each draw
    numbers: int = 1  # the cost of one draw, counted in scalar draws; n is divided by it


def normal_cdf(x: float) -> float:
    return math.erfc(-x / math.sqrt(2)) / 2


def gamma_cdf(x: float) -> float:
    """The distribution function of the gamma law with shape 2.5 and rate 1."""
    return math.erf(math.sqrt(x)) - 2 * math.sqrt(x / math.pi) * math.exp(-x) * (1 + 2 * x / 3)


def _half_normal_cdf(x: float) -> float:
    return math.erf(x / math.sqrt(2))


def _poisson_plus_uniform_cdf(x: float) -> float:
    masses = [math.exp(-_POISSON_MEAN) * _POISSON_MEAN**k / math.factorial(k) for k in range(60)]
    return sum(mass * min(max(x - k, 0), 1) for k, mass in enumerate(masses))


def _add_uniform(counts: np.ndarray) -> np.ndarray:
    """Add a uniform number to each count, so that their law is continuous."""
    return counts + np.random.default_rng(0).random(len(counts))


def _normal(x: Array) -> Array:
    return -jnp.sum(x**2) / 2


def _gamma(x: Array, rate: Numeric = 1.0) -> Array:
    return 1.5 * jnp.log(x) - rate * x


def _poisson(k: Array) -> Array:
    return k * math.log(_POISSON_MEAN) - gammaln(k + 1.0)


def _chain(x: Array) -> Array:
    """Each coordinate is normal around a function of the one before."""
    return _normal(x[0]) + _normal(x[1:] - jnp.tanh(x[:-1]))


def _chain_steps(x: np.ndarray) -> np.ndarray:
    """Sum the independent normal steps of `_chain`, scaled so that the sum is standard normal."""
    return (x.sum(axis=1) - np.tanh(x[:, :-1]).sum(axis=1)) / math.sqrt(x.shape[1])


def _random_walk(x: Array) -> Array:
    return _normal(x[0]) + _normal(jnp.diff(x))


def _box(size: int, first_low: float = -math.inf) -> tuple[np.ndarray, float]:
    """Return a domain of `size` coordinates that is unbounded, but for the first's lower end."""
    return np.append(first_low, np.full(size - 1, -math.inf)), math.inf


def _from_jax(function: Callable[..., Array], *parameters: float) -> Callable[[int], Draw]:
    return lambda n: jax.jit(lambda key: function(key, *parameters, (n,)))


def _from(
    constructor: Callable[P, rj.Sampler], *args: P.args, **options: P.kwargs
) -> Callable[[int], Draw]:
    """Return a `prepare` that builds a sampler with these arguments, and draws from it eagerly."""

    def prepare(n: int) -> Draw:
        sampler = constructor(*args, **options)
        return lambda key: sampler.sample(key, n).samples

    return prepare


def _inside_jit(n: int) -> Draw:
    return jax.jit(lambda key: rj.sample(key, _gamma, n, domain=_POSITIVE).samples)


def _traced_args(n: int) -> Draw:
    @jax.jit
    def draw(key: Array, rate: float) -> Array:
        return rj.sample(key, _gamma, n, domain=_POSITIVE, args=(rate,)).samples * rate

    return lambda key: draw(key, 3.0)


def _each(n: int) -> Draw:
    rates = jnp.linspace(1, 10, n)
    return lambda key: rj.sample_each(key, _gamma, (rates,), domain=_POSITIVE).samples * rates


def _gradient(n: int) -> Draw:
    """A gamma draw is inversely proportional to the rate, so its slope at 1 is minus itself."""

    def draws(key: Array, rate: Array) -> Array:
        return rj.sample(key, _gamma, n, domain=_POSITIVE, args=(rate,)).samples

    return jax.jit(lambda key: -jax.jacfwd(draws, 1)(key, jnp.ones(())))


def _sharded(n: int) -> Draw:
    mesh = jax.sharding.Mesh(np.array(jax.local_devices()), "rows")
    sampler, sharding = rj.from_density(_gamma, _POSITIVE), jax.NamedSharding(mesh, jax.P("rows"))
    return lambda key: sampler.sample(key, n - n % mesh.size, out_sharding=sharding).samples


def _fit(log_density: Callable[[Array], Array], size: int) -> rj.Sampler:
    return rj.from_fit(jax.random.key(0), log_density, np.ones(size))


_first_coordinate = functools.partial(np.take, indices=0, axis=1)

MAIN = [
    Trial("jax.random.normal", _from_jax(jax.random.normal), normal_cdf),
    Trial("jax.random.gamma", _from_jax(jax.random.gamma, 2.5), gamma_cdf, numbers=8),
    Trial("gamma", _from(rj.from_density, _gamma, _POSITIVE), gamma_cdf),
    Trial("gamma, inside jit", _inside_jit, gamma_cdf),
    Trial(
        "Poisson",
        _from(rj.from_density, _poisson, _POSITIVE, discrete=True),
        _poisson_plus_uniform_cdf,
        _add_uniform,
    ),
    Trial("2-D", _from(rj.from_density, _chain, _box(2)), normal_cdf, _chain_steps, 2),
    Trial("from_proposal", _from(rj.from_proposal, _normal, _CAUCHY, 1.34), normal_cdf),
    Trial("from_log_concave", _from(rj.from_log_concave, _gamma, _POSITIVE), gamma_cdf),
    Trial(
        "from_simulator",
        _from(rj.from_simulator, jax.random.normal, lambda x: x > 0),
        _half_normal_cdf,
        numbers=4,
    ),
    Trial("sample_each", _each, gamma_cdf, numbers=4),
]
SLOW_TO_COMPILE = [
    Trial("gamma, traced args", _traced_args, gamma_cdf),
    Trial("gradient", _gradient, gamma_cdf, numbers=8),
    Trial("all local devices", _sharded, gamma_cdf),
    Trial("chain of 10", _from(rj.from_density, _chain, _box(10)), normal_cdf, _chain_steps, 32),
    Trial(
        "truncated normal",
        _from(rj.from_density, _random_walk, _box(10, 0)),
        _half_normal_cdf,
        _first_coordinate,
        32,
    ),
    Trial("from_fit", _from(_fit, _chain, 3), normal_cdf, _chain_steps, 8),
]
