"""SciPy's families, each written twice: in logs, and naively as its density.

The naive form is the textbook's formula, and its logarithm is taken afterwards. `shapes` starts
with the parameters of SciPy's own tests, and goes on to extreme ones.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax.nn import softplus
from jax.numpy import abs, cos, cosh, exp, expm1, log, log1p, pi, sqrt, where
from jax.scipy.special import betaln, gamma, gammaln, i0, i0e, log_ndtr, ndtr, xlogy


class Family(NamedTuple):
    in_logs: Callable
    density: Callable
    shapes: list


def phi(x):
    return exp(-(x**2) / 2) / sqrt(2 * pi)


def choose(n, k):
    return gamma(n + 1.0) / (gamma(k + 1.0) * gamma(n - k + 1.0))


def log_choose(n, k):
    return gammaln(n + 1.0) - gammaln(k + 1.0) - gammaln(n - k + 1.0)


def family(in_logs, density, *shapes):
    return Family(in_logs, density, [s if isinstance(s, tuple) else (s,) for s in shapes] or [()])


CONTINUOUS = {
    "alpha": family(
        lambda x, a: -2 * log(x) - (a - 1 / x) ** 2 / 2,
        lambda x, a: phi(a - 1 / x) / (x**2 * ndtr(a)),
        3.5704770516650459,
        0.1,
        200,
    ),
    "anglit": family(lambda x: log(cos(2 * x)), lambda x: jnp.sin(2 * x + pi / 2)),
    "arcsine": family(lambda x: -(log(x) + log1p(-x)) / 2, lambda x: 1 / (pi * sqrt(x * (1 - x)))),
    "beta": family(
        lambda x, a, b: (a - 1) * log(x) + (b - 1) * log1p(-x),
        lambda x, a, b: x ** (a - 1) * (1 - x) ** (b - 1) / exp(betaln(a, b)),
        (2.3098496451481823, 0.62687954300963677),
        (0.1, 0.2),
        (500, 520),
        (2, 1e6),
    ),
    "betaprime": family(
        lambda x, a, b: (a - 1) * log(x) - (a + b) * log1p(x),
        lambda x, a, b: x ** (a - 1) * (1 + x) ** (-a - b),
        (5, 6),
        (0.2, 0.2),
        (300, 200),
    ),
    "bradford": family(
        lambda x, c: -log1p(c * x),
        lambda x, c: c / (log(1 + c) * (1 + c * x)),
        0.29891359763170633,
        1e9,
    ),
    "burr": family(
        lambda x, c, d: -(c + 1) * log(x) - (d + 1) * softplus(-c * log(x)),
        lambda x, c, d: c * d * x ** (-c - 1) / (1 + x**-c) ** (d + 1),
        (10.5, 4.3),
        (0.3, 0.5),
        (100, 0.03),
    ),
    "burr12": family(
        lambda x, c, d: (c - 1) * log(x) - (d + 1) * softplus(c * log(x)),
        lambda x, c, d: c * d * x ** (c - 1) / (1 + x**c) ** (d + 1),
        (10, 4),
        (0.3, 0.5),
        (100, 0.03),
    ),
    "cauchy": family(lambda x: -log1p(x**2), lambda x: 1 / (pi * (1 + x**2))),
    "chi": family(
        lambda x, k: (k - 1) * log(x) - x**2 / 2,
        lambda x, k: x ** (k - 1) * exp(-(x**2) / 2) / (2 ** (k / 2 - 1) * gamma(k / 2)),
        78,
        0.2,
        260,
        1e5,
    ),
    "chi2": family(
        lambda x, k: (k / 2 - 1) * log(x) - x / 2,
        lambda x, k: x ** (k / 2 - 1) * exp(-x / 2) / (2 ** (k / 2) * gamma(k / 2)),
        55,
        0.3,
        255,
        1e7,
    ),
    "cosine": family(lambda x: log1p(cos(x)), lambda x: (1 + cos(x)) / (2 * pi)),
    "dgamma": family(
        lambda x, a: (a - 1) * log(abs(x)) - abs(x),
        lambda x, a: abs(x) ** (a - 1) * exp(-abs(x)) / (2 * gamma(a)),
        1.1023326088288166,
        0.3,
        140,
    ),
    "dweibull": family(
        lambda x, c: (c - 1) * log(abs(x)) - abs(x) ** c,
        lambda x, c: c / 2 * abs(x) ** (c - 1) * exp(-(abs(x) ** c)),
        2.0685080649914673,
        0.3,
        200,
    ),
    "expon": family(lambda x: -x, lambda x: exp(-x)),
    "exponnorm": family(
        lambda x, k: -x / k + log_ndtr(x - 1 / k),
        lambda x, k: exp(1 / (2 * k**2) - x / k) * ndtr(x - 1 / k) / k,
        1.5,
        0.027,
        1000,
    ),
    "exponpow": family(
        lambda x, b: (b - 1) * log(x) + x**b - exp(x**b),
        lambda x, b: b * x ** (b - 1) * exp(1 + x**b - exp(x**b)),
        2.697119160358469,
        0.2,
        100,
    ),
    "exponweib": family(
        lambda x, a, c: (a - 1) * log(-expm1(-(x**c))) - x**c + (c - 1) * log(x),
        lambda x, a, c: a * c * (1 - exp(-(x**c))) ** (a - 1) * exp(-(x**c)) * x ** (c - 1),
        (2.8923945291034436, 1.9505288745913174),
        (0.2, 3),
        (1e4, 0.3),
    ),
    "f": family(
        lambda x, m, n: (m / 2 - 1) * log(x) - (m + n) / 2 * log(n + m * x),
        lambda x, m, n: (
            n ** (n / 2) * m ** (m / 2) * x ** (m / 2 - 1) / (n + m * x) ** ((m + n) / 2)
        ),
        (29, 18),
        (1, 1),
        (120, 125),
    ),
    "fatiguelife": family(
        lambda x, c: log1p(x) - 1.5 * log(x) - (x - 1) ** 2 / (2 * x * c**2),
        lambda x, c: (
            (x + 1) / (2 * c * sqrt(2 * pi * x**3)) * exp(-((x - 1) ** 2) / (2 * x * c**2))
        ),
        29,
        0.001,
    ),
    "fisk": family(
        lambda x, c: (c - 1) * log(x) - 2 * softplus(c * log(x)),
        lambda x, c: c * x ** (c - 1) / (1 + x**c) ** 2,
        3.0857548622253179,
        0.2,
        500,
    ),
    "foldnorm": family(
        lambda x, c: jnp.logaddexp(-((x - c) ** 2) / 2, -((x + c) ** 2) / 2),
        lambda x, c: sqrt(2 / pi) * cosh(c * x) * exp(-(x**2 + c**2) / 2),
        1.9521253373555869,
        25,
        300,
    ),
    "gamma": family(
        lambda x, a: (a - 1) * log(x) - x,
        lambda x, a: x ** (a - 1) * exp(-x) / gamma(a),
        1.9932305483800778,
        0.12,
        0.01,
        140,
        1e8,
    ),
    "genextreme": family(
        lambda x, c: -((1 - c * x) ** (1 / c)) + (1 / c - 1) * log1p(-c * x),
        lambda x, c: exp(-((1 - c * x) ** (1 / c))) * (1 - c * x) ** (1 / c - 1),
        -0.1,
        2,
        -3,
    ),
    "gengamma": family(
        lambda x, a, c: (c * a - 1) * log(x) - x**c,
        lambda x, a, c: abs(c) * x ** (c * a - 1) * exp(-(x**c)) / gamma(a),
        (4.4162385429431925, 3.1193091679242761),
        (4.4, -3.1),
        (0.1, 50),
        (130, 0.5),
    ),
    "genlogistic": family(
        lambda x, c: -x - (c + 1) * softplus(-x),
        lambda x, c: c * exp(-x) / (1 + exp(-x)) ** (c + 1),
        0.41192440799679475,
        0.02,
        1e6,
    ),
    "gennorm": family(
        lambda x, b: -(abs(x) ** b),
        lambda x, b: b / (2 * gamma(1 / b)) * exp(-(abs(x) ** b)),
        1.2988442399460265,
        0.1,
        100,
    ),
    "genpareto": family(
        lambda x, c: -(1 + 1 / c) * log1p(c * x),
        lambda x, c: (1 + c * x) ** (-1 - 1 / c),
        0.1,
        -2,
        5,
        20,
    ),
    "gompertz": family(
        lambda x, c: x - c * expm1(x),
        lambda x, c: c * exp(x) * exp(-c * (exp(x) - 1)),
        0.94743713075105251,
        1e-20,
        1e14,
    ),
    "gumbel_r": family(lambda x: -x - exp(-x), lambda x: exp(-x) * exp(-exp(-x))),
    "halfcauchy": family(lambda x: -log1p(x * x), lambda x: 2 / (pi * (1 + x * x))),
    "halflogistic": family(
        lambda x: -x - 2 * log1p(exp(-x)), lambda x: 2 * exp(-x) / (1 + exp(-x)) ** 2
    ),
    "hypsecant": family(lambda x: -jnp.logaddexp(x, -x), lambda x: 1 / (pi * cosh(x))),
    "invgamma": family(
        lambda x, a: -(a + 1) * log(x) - 1 / x,
        lambda x, a: x ** (-a - 1) / gamma(a) * exp(-1 / x),
        4.0668996136993067,
        0.05,
        140,
    ),
    "invgauss": family(
        lambda x, m: -1.5 * log(x) - (x - m) ** 2 / (2 * x * m**2),
        lambda x, m: exp(-((x - m) ** 2) / (2 * x * m**2)) / sqrt(2 * pi * x**3),
        0.14546264555347513,
        0.004,
        1e3,
    ),
    "johnsonsb": family(
        lambda x, a, b: -log(x) - log1p(-x) - (a + b * (log(x) - log1p(-x))) ** 2 / 2,
        lambda x, a, b: b / (x * (1 - x)) * phi(a + b * log(x / (1 - x))),
        (4.3172675099141058, 3.1837781130785063),
        (0, 0.1),
        (20, 1),
    ),
    "johnsonsu": family(
        lambda x, a, b: -log1p(x**2) / 2 - (a + b * jnp.arcsinh(x)) ** 2 / 2,
        lambda x, a, b: b / sqrt(x**2 + 1) * phi(a + b * log(x + sqrt(x**2 + 1))),
        (2.554395574161155, 2.2482281679651965),
        (0, 0.15),
        (-30, 2),
    ),
    "laplace": family(lambda x: -abs(x), lambda x: exp(-abs(x)) / 2),
    "levy": family(
        lambda x: -1.5 * log(x) - 1 / (2 * x), lambda x: exp(-1 / (2 * x)) / sqrt(2 * pi * x**3)
    ),
    "loggamma": family(
        lambda x, c: c * x - exp(x),
        lambda x, c: exp(c * x - exp(x)) / gamma(c),
        0.41411931826052117,
        0.004,
        170,
    ),
    "logistic": family(lambda x: -x - 2 * softplus(-x), lambda x: exp(-x) / (1 + exp(-x)) ** 2),
    "loglaplace": family(
        lambda x, c: -log(x) - c * abs(log(x)),
        lambda x, c: c / 2 * where(x < 1, x ** (c - 1), x ** (-c - 1)),
        3.2505926592051435,
        0.15,
        1000,
    ),
    "lognorm": family(
        lambda x, s: -log(x) - log(x) ** 2 / (2 * s**2),
        lambda x, s: phi(log(x) / s) / (s * x),
        0.95368226960575331,
        1e-4,
        12,
        40,
    ),
    "lomax": family(
        lambda x, c: -(c + 1) * log1p(x),
        lambda x, c: c / (1 + x) ** (c + 1),
        1.8771398388773268,
        0.05,
        1e9,
    ),
    "maxwell": family(
        lambda x: 2 * log(x) - x**2 / 2, lambda x: sqrt(2 / pi) * x**2 * exp(-(x**2) / 2)
    ),
    "moyal": family(lambda x: -(x + exp(-x)) / 2, lambda x: exp(-(x + exp(-x)) / 2) / sqrt(2 * pi)),
    "nakagami": family(
        lambda x, n: (2 * n - 1) * log(x) - n * x**2,
        lambda x, n: 2 * n**n / gamma(n) * x ** (2 * n - 1) * exp(-n * x**2),
        4.9673794866666237,
        0.1,
        140,
    ),
    "norm": family(lambda x: -x * x / 2, phi),
    "pareto": family(
        lambda x, b: -(b + 1) * log(x),
        lambda x, b: b / x ** (b + 1),
        2.621716532144454,
        0.2,
        0.03,
        1e4,
    ),
    "powerlaw": family(
        lambda x, a: (a - 1) * log(x), lambda x, a: a * x ** (a - 1), 1.6591133289905851, 0.1, 1e4
    ),
    "rayleigh": family(lambda x: log(x) - x**2 / 2, lambda x: x * exp(-(x**2) / 2)),
    "rdist": family(
        lambda x, c: (c / 2 - 1) * (log1p(x) + log1p(-x)),
        lambda x, c: (1 - x**2) ** (c / 2 - 1),
        1.6,
        0.5,
        1e6,
    ),
    "rice": family(
        lambda x, b: log(x) - (x - b) ** 2 / 2 + log(i0e(x * b)),
        lambda x, b: x * exp(-(x**2 + b**2) / 2) * i0(x * b),
        0.7749725210111873,
        26,
        100,
    ),
    "semicircular": family(lambda x: log1p(-x * x) / 2, lambda x: 2 / pi * sqrt(1 - x**2)),
    "skewnorm": family(
        lambda x, a: -(x**2) / 2 + log_ndtr(a * x), lambda x, a: 2 * phi(x) * ndtr(a * x), 4.0, -1e4
    ),
    "t": family(
        lambda x, n: -(n + 1) / 2 * log1p(x**2 / n),
        lambda x, n: (1 + x**2 / n) ** (-(n + 1) / 2),
        2.7433514990818093,
        0.2,
        1e9,
        1e16,
    ),
    "triang": family(
        lambda x, c: log(jnp.minimum(x / c, (1 - x) / (1 - c))),
        lambda x, c: where(x < c, 2 * x / c, 2 * (1 - x) / (1 - c)),
        0.15785029824528218,
        1e-9,
    ),
    "weibull_min": family(
        lambda x, c: (c - 1) * log(x) - x**c,
        lambda x, c: c * x ** (c - 1) * exp(-(x**c)),
        1.7866166930421596,
        0.12,
        1000,
    ),
}

DISCRETE = {
    "betabinom": family(
        lambda k, n, a, b: log_choose(n, k) + betaln(k + a, n - k + b),
        lambda k, n, a, b: choose(n, k) * exp(betaln(k + a, n - k + b)),
        (5, 2.3, 0.63),
        (160, 0.1, 0.1),
        (5000, 3, 2),
    ),
    "binom": family(
        lambda k, n, p: log_choose(n, k) + k * log(p) + (n - k) * log1p(-p),
        lambda k, n, p: choose(n, k) * p**k * (1 - p) ** (n - k),
        (5, 0.4),
        (170, 0.99),
        (1e9, 1e-8),
        (1e9, 0.3),
    ),
    "boltzmann": family(
        lambda k, r, n: -r * k, lambda k, r, n: (1 - exp(-r)) * exp(-r * k), (1.4, 19), (1e-7, 1e8)
    ),
    "dlaplace": family(
        lambda k, a: -a * abs(k), lambda k, a: jnp.tanh(a / 2) * exp(-a * abs(k)), 0.8, 1e-6, 1e-9
    ),
    "geom": family(
        lambda k, p: (k - 1) * log1p(-p), lambda k, p: (1 - p) ** (k - 1) * p, 0.5, 1e-7, 1e-20
    ),
    "hypergeom": family(
        lambda k, m, n, d: log_choose(n, k) + log_choose(m - n, d - k),
        lambda k, m, n, d: choose(n, k) * choose(m - n, d - k) / choose(m, d),
        (30, 12, 6),
        (160, 150, 100),
        (1e5, 3e4, 2e4),
    ),
    "logser": family(
        lambda k, p: k * log(p) - log(k), lambda k, p: -(p**k) / (k * log(1 - p)), 0.6, 0.9999
    ),
    "nbinom": family(
        lambda k, n, p: gammaln(k + n) - gammaln(k + 1.0) + k * log1p(-p),
        lambda k, n, p: choose(k + n - 1, n - 1) * p**n * (1 - p) ** k,
        (5, 0.5),
        (0.4, 0.4),
        (20, 0.12),
        (1e4, 0.01),
    ),
    "poisson": family(
        lambda k, m: xlogy(k, m) - gammaln(k + 1.0),
        lambda k, m: exp(-m) * m**k / gamma(k + 1.0),
        0.6,
        1e-9,
        130,
        1e9,
    ),
    "yulesimon": family(
        lambda k, a: betaln(k, a + 1),
        lambda k, a: a * gamma(k) * gamma(a + 1) / gamma(k + a + 1),
        11.0,
        0.8,
    ),
    "zipf": family(lambda k, a: -a * log(k), lambda k, a: 1 / k**a, 6.6, 1.7, 1.2),
}

FAMILIES = CONTINUOUS | DISCRETE
