"""Real jobs with a different density for each draw, shared by the tests and the benchmarks."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln


def compton(c, energy, xp=jnp):
    """Klein and Nishina's law for the cosine of the scattering angle. The energy is in MeV."""
    e = 1 / (1 + (1 - c) * energy / 0.511)
    return xp.log(e**2 * (e + 1 / e - 1 + c**2))


def hernquist(v, r, xp=jnp):
    """A star's speed at radius r. The bracket cancels badly as q goes to 0."""
    q = xp.sqrt(1 / (1 + r) - v**2 / 2)
    bracket = 3 * xp.arcsin(q) + q * xp.sqrt(1 - q**2) * (1 - 2 * q**2) * (8 * q**4 - 8 * q**2 - 3)
    return xp.log(v**2 * bracket / (1 - q**2) ** 2.5)


def below_escape(r):
    return 0.0, jnp.sqrt(2 / (1 + r))


def conway_maxwell(k, rate, decay):
    return k * jnp.log(rate) - decay * gammaln(k + 1)


def random_effect(b, outcomes, offsets):
    p = jax.nn.sigmoid(b + offsets)
    return -(b**2) / 2 + jnp.sum(outcomes * jnp.log(p) + (1 - outcomes) * jnp.log1p(-p))


def random_effect_on_host(b, outcomes, offsets):
    logits = b[..., None] + offsets[..., None, :]
    terms = outcomes[..., None, :] * logits - np.logaddexp(0, logits)
    return -(b**2) / 2 + terms.sum(axis=-1)


def random_effect_rows(rows, seed=0):
    rng = np.random.default_rng(seed)
    offsets = rng.standard_normal((rows, 20), np.float32)
    logits = offsets + rng.standard_normal((rows, 1), np.float32)
    return (rng.random((rows, 20), np.float32) * (1 + np.exp(-logits)) < 1).astype(
        np.float32
    ), offsets


def bump(x, centre):
    """Not normal, and one unit wide wherever it is."""
    return -((x - centre) ** 2) / 2 - (x - centre) ** 4 / 8


def quantiles(log_density, draws, low, high, *args, nodes=48):
    """Each draw's quantile in its own row's law, by Gauss-Legendre on both sides of it."""
    draws = np.asarray(draws, float)
    roots, weights = np.polynomial.legendre.leggauss(nodes)

    def mass(a, b):
        a, b = (np.broadcast_to(end, draws.shape)[:, None] for end in (a, b))
        with np.errstate(all="ignore"):
            heights = np.exp(log_density(a + (b - a) * (roots + 1) / 2, *args))
        return (np.nan_to_num(heights) * (b - a)) @ weights

    below = mass(low, draws)
    return below / (below + mass(draws, high))
