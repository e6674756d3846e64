"""Complex numbers, special functions, ratios and tables hold for the values that XLA computes."""

import jax
import jax.numpy as jnp
import jax.scipy.special as special
import numpy as np
import pytest
from jax import lax
from jax.scipy.ndimage import map_coordinates

from tests.intervals.soundness import assert_sound, precision, random_boxes

pytestmark = pytest.mark.optimised  # they are about how XLA rounds

RANDOM = np.random.default_rng(0)
IMAGE, CUBE = RANDOM.exponential(size=(37, 50)), RANDOM.normal(size=(9, 20, 11))
KNOTS, HEIGHTS = np.sort(RANDOM.normal(0, 3, 200)), RANDOM.normal(size=200)
MATRIX = np.array([[1, 2j], [0.5 - 1j, -3]])


def as_real(function):
    """Turn a complex function into a real one that depends on both its parts and its modulus."""

    def real(x):
        w = function(lax.complex(x[0], x[1]))
        return w.real + 0.7 * w.imag + 0.3 * abs(w)

    return real


def harmonic(x):
    n, m = jnp.array([3, 2]), jnp.array([-1, 2])
    return special.sph_harm_y(n, m, x[:1], x[1:], n_max=3).sum().imag


def norm(x):
    return jnp.linalg.norm(x)


def from_jax_0_12(name, *order):
    """Return a case for a special function, or none before JAX 0.12, where it is not supported."""
    is_new = jax.__version_info__ >= (0, 12)
    return {name: lambda x: getattr(special, name)(*order, x[0])} if is_new else {}


GROUPS = {
    "complex": {
        "quotient": as_real(lambda z: (z * z.conj() - 2j) / (z + 1)),
        "exp": as_real(lambda z: jnp.exp(1j * jnp.log(z))),
        "power": as_real(lambda z: z ** (0.3 - 1j)),
        "inverse square": lambda x: (lax.complex(x[0], x[1]) ** -2).imag,
        "root on its cut": lambda x: jnp.sqrt(1 / (x[0] + 0j)).imag,
        "power on its cut": lambda x: ((x[0] - 1 + 0j) ** 0.5).imag,
        "sine": lambda x: (jnp.sin(x[0] + 1j * x[1]) + jnp.cosh(x[1] - 1j)).imag,
        "tanh": as_real(jnp.tanh),
        "tan": as_real(jnp.tan),
        "fill": as_real(
            lambda z: jnp.take(z * MATRIX[0], jnp.array([1, 5]), fill_value=-2 + 1j)[1]
        ),
        "matrix": as_real(lambda z: (jnp.asarray(MATRIX) @ jnp.stack([z, jnp.angle(z)])).prod()),
    },
    "special": {
        "gammainc": lambda x: special.gammainc(2.5, x[0]),
        "gammaincc": lambda x: special.gammaincc(x[0], x[1]),
        "betainc": lambda x: special.betainc(0.5, 3.0, x[1]),
        "betainc of all": lambda x: special.betainc(x[0], 2 * x[0], x[1]),
        "wofz": as_real(lambda z: special.wofz(lax.complex(z.real, abs(z.imag)))),
        "wofz below": lambda x: special.wofz(x[0] - 0.7j).imag,
        "sph_harm_y": harmonic,
        **from_jax_0_12("erfcx"),
        "polygamma": lambda x: special.polygamma(2, x[0]),
        "zeta": lambda x: special.zeta(x[0], 0.5) + special.zeta(3.0, x[1]),
        "fresnel": lambda x: special.fresnel(x[0])[0] - special.fresnel(x[1])[1],
        "sici": lambda x: special.sici(x[0])[0] - special.sici(x[1])[1],
        "dawsn": lambda x: special.dawsn(x[0]),
        **from_jax_0_12("expn", 2),
        **from_jax_0_12("jn", 1),
        **from_jax_0_12("iv", 3),
        **from_jax_0_12("kn", 2),
    },
    "ratios": {
        "direction": lambda x: (x / norm(x)) @ jnp.array([1.0, -2.0]),
        "weights": lambda x: x[0] * x[1] / (0.01 * x[0] ** 2 + (x[1] / 3) ** 2),
        "indefinite": lambda x: x[0] ** 2 / (x[0] ** 2 + -0.5 * x[1] ** 2),
        "inverse": lambda x: (3 * x[1] ** 2 - x @ x) * norm(x) ** -2,
        "sinc": lambda x: jnp.sin(5 * jnp.hypot(x[0], x[1])) / jnp.hypot(x[0], x[1]),
        "screened": lambda x: (
            (1 - jnp.exp(-2 * norm(x))) / norm(x) + jnp.log(1 + norm(x)) / norm(x)
        ),
        "share": lambda x: (lambda w: w / w.sum())(jnp.append(x, 0.3)) @ jnp.array([1.0, -2, 0.5]),
        "unscreened": lambda x: (2 - jnp.exp(-norm(x))) / norm(x),
    },
    "tables": {
        "image": lambda x: jnp.asarray(IMAGE)[(9 * x[0]).astype(int), (9 * x[1]).astype(int)],
        "cube": lambda x: jnp.asarray(CUBE)[*(jnp.array([x[0], 5 * x[1], x.sum()]).astype(int))],
        "bilinear": lambda x: map_coordinates(jnp.asarray(IMAGE), list(4 * x), 1, cval=-2.0),
        "mirrored": lambda x: map_coordinates(jnp.asarray(IMAGE), 4 * x, 1, "mirror"),
        "interp": lambda x: jnp.interp(x[0] - x[1], KNOTS, HEIGHTS, right=3.0),
    },
}


FUNCTIONS = {name: function for group in GROUPS.values() for name, function in group.items()}


@pytest.mark.parametrize(
    "dtype", [pytest.param(np.float32, marks=pytest.mark.thorough), np.float64]
)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_rules(name, dtype):
    low, high = random_boxes(np.random.default_rng(6), dtype, (2,), 2000, far=False)
    low[:200], high[:200] = np.floor(4 * low[:200]) / 4 - 1e-4, np.floor(4 * low[:200]) / 4 + 0.25
    with precision(dtype):
        found = assert_sound({name: FUNCTIONS[name]}, low, high)[name]
    # Infinite bounds are sound too, so narrow boxes must also get narrow ones.
    is_narrow = (high - low < 1e-3).all(1) & (low > [1.1, 0.1]).all(1) & (high < [3, 0.9]).all(1)
    lower, upper = found.lower[is_narrow], found.upper[is_narrow]
    assert np.median((upper - lower) / (1 + abs(upper))) < 0.01


def test_a_size_is_bounded_where_its_square_leaves_the_range():
    low, high = random_boxes(np.random.default_rng(6), np.float64, (2,), 2000, far=False)
    functions = {
        f"{name} at {scale}": lambda x, f=f, scale=scale: f(scale * x)
        for name, f in {
            "hypot": lambda x: jnp.log(jnp.hypot(*x)),
            "inverse": as_real(jnp.reciprocal),
        }.items()
        for scale in (1e-154, 1e-200, 1e154, 1e200)
    }
    with precision(np.float64):
        found = assert_sound(functions, low, high)
    is_clear = (low > 0.1).all(1) & (high < 9).all(1)
    assert is_clear.any() and all(np.isfinite(x.upper[is_clear]).all() for x in found.values())
