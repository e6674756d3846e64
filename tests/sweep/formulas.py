"""Random formulas with two distant modes, each checked against quadrature."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special
from scipy import stats

import jaxreject as rj

DRAWS = 50_000
VARIANTS = 10  # seeds in a row that differ only in their numbers, and so compile once
FALSE_ALARM = 1e-7  # for one of some thousands
_HALF_WINDOW, _GRID = 45.0, 100_000  # no finite term can lift the density further from a mode

UNARY = {
    "tanh": jnp.tanh,
    "atan": jnp.arctan,
    "sin": lambda u: jnp.sin(u / 3),
    "cosh": lambda u: jnp.cosh(u / 2),
    "exp": lambda u: jnp.exp(u / 2),
    "decay": lambda u: jnp.exp(-abs(u) / 2),
    "log": lambda u: jnp.log1p(abs(u)),
    "sqrt": lambda u: jnp.sqrt(abs(u)),
    "square": jnp.square,
    "softplus": jax.nn.softplus,
    "sigmoid": jax.nn.sigmoid,
    "erf": special.erf,
    "gammaln": lambda u: special.gammaln(1 + abs(u)),
    "floor": jnp.floor,
    "clip": lambda u: jnp.clip(u, -3, 700),
    "table": lambda u: jnp.interp(u, np.array([-5.0, 0, 2, 90, 600]), np.array([1.0, 3, -1, 2, 5])),
    "look-up": lambda u: jnp.array([1.0, 4, 2])[jnp.searchsorted(np.array([0.5, 400.0]), u)],
    "scan": lambda u: lax.scan(lambda c, y: (jnp.tanh(c / 2 + u * y), 0), 0.0, np.ones(9) / 99)[0],
    "complex tanh": lambda u: abs(jnp.tanh(u * (1 + 0.3j))),
    "complex tan": lambda u: jnp.tan(u * (0.3 + 1j)).imag,
    "complex size": lambda u: jnp.log(abs(jnp.exp(u * (1 + 0.2j)) + 2)),
    "complex ratio": lambda u: ((jnp.exp(u * (1 + 1j)) + 3) / (jnp.exp(u * (1 + 1j)) + 2j)).real,
    "resonance": lambda u: abs(1 / (u * u - 4 + 1j)),
}
BINARY = {
    "+": jnp.add,
    "-": jnp.subtract,
    "*": jnp.multiply,
    "/": lambda u, v: u / (1 + abs(v)),
    "max": jnp.maximum,
    "hypot": jnp.hypot,
    "logaddexp": jnp.logaddexp,
    "where": lambda u, v: jnp.where(u > 1, u, v),
    "share": lambda u, v: (lambda w: (w / w.sum())[0])(1 + abs(jnp.stack([u, v]))),
}
AS_A_TERM = {"tanh": jnp.tanh, "atan": jnp.arctan, "log": lambda u: -jnp.log(abs(u) + 0.5) / 100}


def expression(rng, numbers, depth):
    """A function of x, and how it reads. `rng` chooses its operations."""
    if depth == 0:
        scale = numbers.choice([1.0, -1.0, 0.1, 0.01]).item()
        return (lambda x: scale * x), f"{scale} x"
    operations = BINARY if rng.random() < 0.3 else UNARY
    name = rng.choice(list(operations))
    inner = [
        expression(rng, numbers, rng.integers(depth)) for _ in range(1 + (operations is BINARY))
    ]
    text = f"{name}({', '.join(text for _, text in inner)})"
    return (lambda x: operations[name](*(f(x) for f, _ in inner))), text


def outcome(seed):
    """Right, refused or wrong; or undefined, if the formula itself fails near a mode."""
    rng, numbers = np.random.default_rng(seed // VARIANTS), np.random.default_rng([seed, 1])
    (inner, text), last = expression(rng, numbers, 4), rng.choice(list(AS_A_TERM))
    modes = numbers.uniform([-20, 380], [100, 640])
    domain = [(-100, 700), (-100, np.inf), (-np.inf, np.inf)][numbers.integers(3)]

    def log_density(x, modes):
        return jax.nn.logsumexp(-((x - modes) ** 2) / 2) + AS_A_TERM[last](inner(x))

    with jax.enable_x64(True):
        values_at = jax.jit(jax.vmap(log_density, (0, None)))
        # A mode is most at risk just short of where the formula fails.
        axis = np.linspace(300, min(domain[1], 3000), 2 * _GRID)
        if len(failures := axis[~np.isfinite(values_at(axis, modes))]):
            modes[1] = (failures[0] - _HALF_WINDOW) * numbers.uniform(0.8, 1)
        grid = (modes[:, None] + np.linspace(-_HALF_WINDOW, _HALF_WINDOW, _GRID)).ravel()
        values = np.asarray(values_at(grid, modes))
    text = f"{last}({text}), modes {modes.round()}, domain {domain}"
    if not np.isfinite(values).all():
        return "undefined", text
    masses = np.exp(values - values.max())
    shares = (np.cumsum(masses) - masses / 2) / masses.sum()
    try:
        with warnings.catch_warnings(action="ignore"):
            key = jax.random.key(seed)
            draws = rj.sample(key, log_density, DRAWS, args=(modes,), domain=domain).samples
    except rj.SamplingError as error:
        return "refused", f"{text}: {error}"
    p_value = stats.kstest(np.asarray(draws, float), lambda x: np.interp(x, grid, shares)).pvalue
    return "right" if p_value > FALSE_ALARM else "wrong", text
