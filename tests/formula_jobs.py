"""Densities as physicists and astronomers write them."""

import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats
from jax.scipy.ndimage import map_coordinates

SPACE = ([-np.inf] * 3, [np.inf] * 3)
PARENT, PION = 1.865, 0.14
DALITZ_BOX = ([(2 * PION) ** 2] * 2, [(PARENT - PION) ** 2] * 2)


def resonances(s):
    return jnp.log(abs(1 / (0.6 - s - 0.116j) + 0.5j / (0.96 - s - 0.05j)) ** 2)


def dalitz(x):
    s, t = x
    u = PARENT**2 + 3 * PION**2 - s - t
    is_inside = s * t * u > PION**2 * (PARENT**2 - PION**2) ** 2
    amplitude = (t - u) / (0.6 - s - 0.116j) + 0.8 * jnp.exp(0.3j) * (s - u) / (0.6 - t - 0.116j)
    return jnp.where(is_inside, jnp.log(abs(amplitude + 0.5) ** 2), -jnp.inf)


def voigt(mass):
    return jnp.log(special.wofz((mass - 91.19 + 1.25j) / np.sqrt(8)).real)


def orbital(x):
    r = jnp.linalg.norm(x)
    return jnp.log((r**2 * jnp.exp(-r / 3) * (3 * (x[2] / r) ** 2 - 1)) ** 2)


def polar_orbital(x):
    r, theta, phi = x
    angular = special.sph_harm_y(jnp.array([2]), jnp.array([0]), theta[None], phi[None], n_max=2)
    return jnp.log(abs(r**2 * jnp.exp(-r / 3) * angular[0]) ** 2 * r**2 * jnp.sin(theta))


def skew_t(x):
    t = 3 * x * jnp.sqrt(5 / (4 + x * x))
    tail = special.betainc(2.5, 0.5, 5 / (5 + t * t)) / 2
    return stats.t.logpdf(x, 4) + jnp.log(jnp.where(t > 0, 1 - tail, tail))


def sky(side, axes=2):
    """A smooth glow, and 300 single pixels at 50 times its peak."""
    squares = ((np.indices((side,) * axes) - side / 2) ** 2).sum(0)
    image = np.exp(-squares / (2 * (side / 5) ** 2))
    image[tuple(np.random.default_rng(0).integers(0, side, (axes, 300)))] = 50
    return image.astype(np.float32)


def pixel(x, image):
    return jnp.log(image[tuple(x[axis].astype(int) for axis in range(image.ndim))])


def smoothed(x, image):
    return jnp.log(map_coordinates(image, list(x), order=1))


def spectrum(x, knots, heights):
    return jnp.log(jnp.interp(x, knots, heights))
