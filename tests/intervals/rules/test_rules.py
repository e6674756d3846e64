"""Every rule holds for the values that XLA computes, on narrow, wide and far boxes."""

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import jax.scipy.special as special
import numpy as np
import pytest
from jax import lax

from tests.intervals.soundness import (
    FLOATS,
    assert_sound,
    enclosures,
    integer_boxes,
    points_in,
    precision,
    random_boxes,
    violations,
)

pytestmark = pytest.mark.optimised  # they are about how XLA rounds

KNOTS, HEIGHTS = [-2.0, -0.5, 0.0, 0.0, 1.0, 3.0], [0.0, 2.0, 1.0, 4.0, 0.5, 0.0]
MATRIX = [[2.0, 0.9, -0.3], [0.9, 1.0, 0.2], [-0.3, 0.2, 3.0]]
TABLE = [0.3, -1.0, 2.5, 0.0, 7.0, -4.0, 1.0]


def named(module, names):
    return {name: getattr(module, name) for name in names.split()}


@jax.custom_jvp
def wrong_derivative(x):
    return x * x


wrong_derivative.defjvp(lambda primals, tangents: (primals[0] ** 2, 0 * tangents[0]))


@jax.custom_vjp
def wrong_transpose(x):
    return 3 * x


wrong_transpose.defvjp(lambda x: (3 * x, None), lambda _, g: (0 * g,))

SCALAR = {
    "elementary": named(jnp, "exp exp2 expm1 log log1p log2 sqrt cbrt sin cos tan sinc abs square"),
    "hyperbolic": named(jnp, "sinh cosh tanh arcsin arccos arctan arcsinh arccosh arctanh"),
    "special": named(special, "erf erfc erfinv gammaln digamma i0e i1e log_ndtr expit ndtr")
    | named(jax.nn, "softplus log_sigmoid"),
    "steps": named(jnp, "sign floor ceil round")
    | {
        "rem": lambda x: jnp.fmod(x, 0.7),
        "mod": lambda x: x % -1.3,
        "clip": lambda x: jnp.clip(x, -1, 0.5),
        "where": lambda x: jnp.where(x > 0.5, jnp.log(x - 1), -x),
        "nan test": lambda x: jnp.where(jnp.sqrt(x) < 1, 1.0, 2.0) + jnp.isnan(jnp.log(x)),
        "copysign": lambda x: jnp.copysign(2.0, x - 1),
        "switch": lambda x: lax.switch(x.astype("i4"), [jnp.sin, jnp.negative, jnp.ones_like], x),
        "interp": lambda x: jnp.interp(x, jnp.array(KNOTS), jnp.array(HEIGHTS), left=-1.0),
        "histogram": lambda x: jnp.array(TABLE)[jnp.searchsorted(jnp.array(KNOTS), x)],
    },
    "powers": {
        **{f"x**{n}": lambda x, n=n: x**n for n in (3, 4, -1, -2, 0.3, 2.5, -1.5, 3.0)},
        "traced exponent": lambda x: x ** jnp.sqrt(9.0),
        "rsqrt": lax.rsqrt,
        "2**x": lambda x: 2.0**x,
        "scaled square": lambda x: -0.3 * x * x,
        "regrouped": lambda x: (x + 1000.0) - 999.9,
        "polyval": lambda x: jnp.polyval(jnp.array([0.5, -1.0, 0.0, 2.0]), x),
        "derivatives": lambda x: wrong_derivative(x) - wrong_transpose(x) + lax.stop_gradient(x),
    },
}

VECTOR = {
    "binary": {
        **{
            name: lambda x, op=op: op(x[0], x[1])
            for name, op in named(
                jnp, "add multiply divide power arctan2 maximum minimum fmod logaddexp"
            ).items()
        },
        "xlogy": lambda x: special.xlogy(x[0], x[1]),
        "logic": lambda x: ((x[0] <= x[1]) ^ (x[1] == x[2]) | jnp.all(x > 0)) * 1.0,
    },
    "reductions": named(jnp, "sum prod max min")
    | {
        "norm": jnp.linalg.norm,
        "argmax": lambda x: jnp.array(TABLE)[jnp.argmax(x)],
        "sort": lambda x: jnp.sort(jnp.log(x))[1],
        "cumsum": lambda x: jnp.cumsum(x)[2],
        "cumprod": lambda x: lax.cumprod(x, reverse=True)[0],
        "logsumexp": special.logsumexp,
        "weighted": lambda x: special.logsumexp(x, b=jnp.array([0.2, 0.0, 3.0])),
        "softmax": lambda x: jax.nn.softmax(x)[1],
    },
    "arrays": {
        "layout": lambda x: jnp.pad(jnp.stack([x, 2 * x[::-1]]).T.ravel(), 1)[2:5].sum(),
        "split": lambda x: jnp.split(jnp.tile(x, 2), 2)[1][0] - jnp.unstack(x)[1],
        "gather": lambda x: x[jnp.array([2, 0])].sum() + x.at[5].get(mode="fill", fill_value=1),
        "moving index": lambda x: x[x[0].astype(int) % 3],
        "moving row": lambda x: jnp.take(jnp.array(MATRIX), x[:2].astype(int), axis=0)[1, 2],
        "set": lambda x: x.at[1].set(x[0]).at[jnp.array([0, 0])].add(x[1:])[0],
        "moving set": lambda x: jnp.ones(3).at[x[0].astype(int)].set(x[1])[1],
        "moving add": lambda x: jnp.ones(3).at[x[0].astype(int)].add(x[1])[1],
        "product": lambda x: (jnp.array(MATRIX) @ x)[1] + x @ x,
        "solve": lambda x: jnp.linalg.solve(jnp.array(MATRIX), x)[0],
        "scan": lambda x: lax.scan(lambda c, v: (c / 2 + v, c - v), 1.0, x, reverse=True)[1][0],
        "fori": lambda x: lax.fori_loop(0, 3, lambda i, c: c + i * x[i], x[0]),
    },
}

INTEGER = {
    "arithmetic": lambda k: 0.5 * (3 * k - k * k + abs(7 - k) - (-k) ** 2),
    "division": lambda k: 1.0 * (k // 3) + k % 5 + lax.div(100 + 0 * k, k),
    "bits": lambda k: 1.0 * (k & 3) + (k >> 1),
    "table": lambda k: jnp.array(TABLE)[k],
    "take": lambda k: jnp.take(jnp.array(TABLE), k),
    "poisson": lambda k: k * np.log(30.0) - special.gammaln(k + 1),
    "signs": lambda k: (-0.9) ** k,
    "sum": lambda k: 1.0 * jnp.sum(jnp.maximum(k - jnp.arange(4), 0)),
}


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize("group", SCALAR)
def test_scalar_rules(group, dtype):
    with precision(dtype):
        assert_sound(SCALAR[group], *random_boxes(np.random.default_rng(1), dtype, count=2000))


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize("group", VECTOR)
def test_vector_rules(group, dtype):
    with precision(dtype):
        assert_sound(VECTOR[group], *random_boxes(np.random.default_rng(2), dtype, (3,), 2000))


@pytest.mark.parametrize("dtype", [np.int32, np.int64])
def test_integer_rules(dtype):
    with precision(dtype):
        assert_sound(INTEGER, *integer_boxes(np.random.default_rng(3), dtype))


@pytest.mark.parametrize("terms", [30, 1000, 10_000])
def test_long_sums_of_equal_terms(terms):
    """Equal terms round the same way at every step, which is the worst case for a sum."""
    ones = np.ones(terms, np.float32)
    weights = np.r_[ones[1:], 2].astype(np.float32)
    functions = {
        "sum": lambda x: jnp.sum(x + weights),
        "weighted": lambda x: jnp.sum(weights * (x + weights)),
        "dot": lambda x: jnp.dot(weights, x + weights),
    }
    low = np.random.default_rng(4).uniform(1, 2, 32).astype(np.float32)
    assert_sound(functions, low, low + np.float32(1e-3))


def random_expression(rng, depth):
    """Return a random function of two coordinates, with operations nested to this depth."""
    unary = [jnp.tanh, jnp.sin, jnp.abs, jnp.square, jnp.log1p, jax.nn.softplus, jnp.floor]
    binary = [jnp.add, jnp.subtract, jnp.multiply, jnp.divide, jnp.maximum, jnp.logaddexp]
    binary.append(lambda a, b: jnp.where(a < b, a, 1 - b))
    if depth == 0:
        index, scale, shift = rng.integers(2), *rng.normal(size=2).tolist()
        return lambda x: scale * x[index] + shift
    left, right = random_expression(rng, depth - 1), random_expression(rng, rng.integers(depth))
    outer, inner = unary[rng.integers(len(unary))], binary[rng.integers(len(binary))]
    return lambda x: inner(outer(left(x)), right(x))


@pytest.mark.parametrize("dtype", FLOATS)
def test_random_compositions(dtype):
    rng = np.random.default_rng(np.dtype(dtype).itemsize)
    with precision(dtype):
        functions = {i: random_expression(rng, 2) for i in range(6)}
        assert_sound(functions, *random_boxes(rng, dtype, (2,), 2000))


def test_the_check_fails_on_wrong_bounds():
    rng = np.random.default_rng(5)
    low, high = random_boxes(rng, np.float32, far=False)
    (bounds,) = enclosures([jnp.log], low, high)
    points = points_in(rng, low, high)

    def check(**changes):
        return violations(bounds._replace(**changes), low, high, points, np.array(jnp.log(points)))

    assert check() is None
    assert check(upper=bounds.upper - 1e-5).startswith("flat")
    assert check(slope=bounds.slope * 1.001).startswith("tilted")
    assert check(may_be_nan=np.zeros_like(bounds.may_be_nan)).startswith("NaN")
