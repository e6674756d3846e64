"""XLA's functions are as accurate as the allowances assume: the true values lie in the bounds."""

from functools import partial

import jax
import jax.numpy as jnp
import jax.scipy.special as special
import numpy as np
import pytest

from tests.intervals.soundness import FLOATS, enclosures, precision

pytestmark = pytest.mark.optimised  # they are about how XLA rounds

mp = pytest.importorskip("mpmath")

# Each case is the JAX function, the mpmath one, and a map from (0, 1) to the range that matters.
CASES = {
    "exp": (jnp.exp, mp.exp, lambda u: 160 * u - 80),
    "log": (jnp.log, mp.log, lambda u: 4 * u**4),
    "log1p": (jnp.log1p, mp.log1p, lambda u: 2 * u - 1),
    "sin": (jnp.sin, mp.sin, lambda u: 10 ** (9 * u - 2)),
    "tanh": (jnp.tanh, mp.tanh, lambda u: 10 * u),
    "power": (lambda x: x**-2.5, lambda x: x**-2.5, lambda u: 10 ** (16 * u - 8)),
    "erf": (special.erf, mp.erf, lambda u: 5 * u),
    "erfc": (special.erfc, mp.erfc, lambda u: 12 * u - 3),
    "erfinv": (special.erfinv, mp.erfinv, lambda u: 1 - u**3),
    "lgamma": (special.gammaln, mp.loggamma, lambda u: 10 ** (12 * u**2 - 2)),
    "digamma": (special.digamma, mp.digamma, lambda u: 10 ** (6 * u - 2)),
    "i0e": (special.i0e, lambda x: mp.besseli(0, x) * mp.exp(-x), lambda u: 30 * u),
    "log_ndtr": (special.log_ndtr, lambda x: mp.log(mp.ncdf(x)), lambda u: 42 * u - 30),
    "gammainc": (
        lambda x: special.gammainc(7.5, x),
        lambda x: mp.gammainc(7.5, 0, x, regularized=True),
        lambda u: 10 ** (4 * u - 2),
    ),
    "gammaincc": (
        lambda a: special.gammaincc(a, 30.0),
        lambda a: mp.gammainc(a, 30, regularized=True),
        lambda u: 10 ** (4 * u - 2),
    ),
    "betainc": (
        lambda x: special.betainc(2.5, 40.0, x),
        lambda x: mp.betainc(2.5, 40, 0, x, regularized=True),
        lambda u: u**3,
    ),
    "wofz": (
        lambda x: special.wofz(x + 0.25j).real,
        lambda x: (mp.exp(-((x + 0.25j) ** 2)) * mp.erfc(0.25 - 1j * x)).real,
        lambda u: 10 ** (5 * u - 2),
    ),
    "sph_harm_y": (
        lambda x: special.sph_harm_y(*np.array([[5], [3]]), x[None], x[None])[0].real,
        lambda x: mp.spherharm(5, 3, x, x).real,
        lambda u: 3.14 * u,
    ),
    "complex": (
        lambda x: ((x - 2j) ** (0.5 + 1j) / jnp.sqrt(1j - x)).imag,
        lambda x: ((x - 2j) ** (0.5 + 1j) / mp.sqrt(1j - x)).imag,
        lambda u: 40 * u - 20,
    ),
    "polygamma": (lambda x: special.polygamma(1, x), lambda x: mp.psi(1, x), lambda u: 50 * u**3),
    "zeta": (lambda s: special.zeta(s, 1.0), mp.zeta, lambda u: 1.01 + 20 * u**3),
    "fresnel": (lambda x: special.fresnel(x)[0], mp.fresnels, lambda u: 10 ** (5 * u - 2)),
    "sici": (lambda x: sum(special.sici(x)), lambda x: mp.si(x) + mp.ci(x), lambda u: 90 * u**3),
    "dawsn": (
        special.dawsn,
        lambda x: mp.sqrt(mp.pi) / 2 * mp.exp(-x * x) * mp.erfi(x),
        lambda u: 30 * u**2,
    ),
    "betaln": (
        lambda x: special.betaln(x, 2.5),
        lambda x: mp.log(mp.beta(x, 2.5)),
        lambda u: 10 ** (8 * u - 2),
    ),
}
if jax.__version_info__ >= (0, 12):
    CASES["erfcx"] = (special.erfcx, lambda x: mp.exp(x * x) * mp.erfc(x), lambda u: 40 * u - 5)
    for name, exact in dict(jn=mp.besselj, iv=mp.besseli, kn=mp.besselk, expn=mp.expint).items():
        CASES[name] = (partial(getattr(special, name), 2), partial(exact, 2), lambda u: 40 * u**2)


@pytest.mark.parametrize("dtype", FLOATS)
def test_true_values_lie_within_the_bounds(dtype):
    u = np.random.default_rng(8).uniform(0.01, 1, 200)
    points = np.stack([spread(u) for _, _, spread in CASES.values()], 1).astype(dtype)
    functions = [lambda x, i=i, f=case[0]: f(x[i]) for i, case in enumerate(CASES.values())]
    with precision(dtype):
        found = enclosures(functions, points, points)
    with mp.workprec(200):
        for (name, (_, exact, _)), bounds, column in zip(
            CASES.items(), found, points.T, strict=True
        ):
            for x, lower, upper in zip(column, bounds.lower, bounds.upper, strict=True):
                assert float(lower) <= exact(mp.mpf(float(x))) <= float(upper), (name, x)
