"""The proof in many dimensions rests on this analysis, so it is tried on random programs."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax import lax
from jax.scipy import stats

from jaxreject._envelopes.sum_of_terms.ordering import (
    CoupledCoordinates,
    EliminationOrder,
    find_elimination_order,
)
from jaxreject._intervals import NO_COORDINATE, Terms

SIZE = 12
PARENTS = np.array([0, 0, 1, 1, 2, 2, 3, 3, 4, 4, 5])
MATRIX = np.eye(SIZE) + 0.3


def analyse(function):
    terms = Terms(function, jax.ShapeDtypeStruct((SIZE,), float))
    return terms, find_elimination_order(terms.supports, SIZE)


def looped(x):
    return sum(-((x[i] - 0.1 * i * x[i - 1]) ** 2) for i in range(1, SIZE))


def scanned(x):
    def step(carry, value):
        return (value, carry[1] - jnp.cosh(value - carry[0])), -abs(value)

    (_, total), rows = lax.scan(step, (0.0, 0.0), x)
    return total + rows.mean()


def counted(x):
    return lax.fori_loop(1, SIZE, lambda i, total: total - abs(x[i] - x[i - 1]), 0.0)


FORMS = {
    "product": (
        lambda x: -x @ x / 2,
        lambda x: stats.gamma.logpdf(x, 2.0).sum(),
        lambda x: dist.StudentT(3.0).expand([SIZE]).to_event().log_prob(x),
        lambda x: jnp.where(jnp.any(x < 0), -jnp.inf, -np.ones(SIZE) @ x),
    ),
    "a chain": (
        looped,
        scanned,
        counted,
        lambda x: -jnp.where(jnp.all(x[1:] > x[:-1]) & (x[0] > 0), x @ x, jnp.inf),
    ),
    "a tree": (lambda x: -jnp.sum((x[1:] - x[PARENTS]) ** 4),),
    "shares coordinate 0": (lambda x: dist.Normal(0, jnp.exp(x[0])).log_prob(x[1:]).sum(),),
    "coordinates 0 and 1": (lambda x: stats.norm.logpdf(1.0, x[0] + x[1] * x[2:]).sum(),),
    "triples": (lambda x: jnp.cos(x - jnp.roll(x, 1)).sum(), lambda x: -abs(jnp.diff(x, 2)).sum()),
}


@pytest.mark.parametrize("found", FORMS)
def test_structure_is_found_however_it_is_written(found, float64):
    for function in FORMS[found]:
        assert found in analyse(function)[1].description


def test_what_cannot_be_taken_apart(float64):
    def lattice(x):
        grid = x.reshape(3, 4)
        return abs(jnp.diff(grid, axis=0)).sum() + abs(jnp.diff(grid, axis=1)).sum()

    for function in (lattice, lambda x: x.sum() ** 4, lambda x: jnp.sort(x)[1], jax.nn.logsumexp):
        assert isinstance(analyse(function)[1], CoupledCoordinates)


def test_quadratics_are_known_in_any_form(float64):
    quadratics = (
        lambda x: x @ MATRIX @ x,
        lambda x: stats.multivariate_normal.logpdf(x, np.ones(SIZE), MATRIX),
        lambda x: dist.MultivariateNormal(1.0, MATRIX).log_prob(x),
        lambda x: jnp.einsum("i,ij,j", x, MATRIX, x) + x @ jnp.linalg.solve(MATRIX, x - 1),
        lambda x: jnp.linalg.norm(MATRIX @ x - 1) ** 2 + jnp.sum(jnp.cumsum(x) ** 2.0),
    )
    others = (jnp.sum, lambda x: x @ x * x[0], lambda x: x @ abs(x), lambda x: x @ x / x[0])
    assert all(analyse(function)[0].is_quadratic for function in quadratics)
    assert not any(analyse(function)[0].is_quadratic for function in others)


def random_program(rng):
    """Vectors of five numbers, made from each other, and then summed in one way or another."""

    def pick(options):
        return options[rng.integers(len(options))]

    def vector(depth):
        index, start, weights = rng.integers(SIZE, size=5), rng.integers(3), rng.normal(size=5)
        if depth == 0:
            return pick([
                lambda x: x[index],
                lambda x: x[start : start + 5],
                lambda x: x.reshape(2, 6).T[1:, start % 2][::-1],
                lambda x: jnp.stack([x[start]] * 5),
                lambda x: jnp.concatenate([x[:2], weights[:1], jnp.split(x, 6)[start + 1]]),
                lambda x: jnp.pad(x[4:8], (0, 1)).at[start].set(x[11]),
            ])  # fmt: skip
        a, b = vector(depth - 1), vector(rng.integers(depth))
        return pick([
            lambda x: jnp.sin(a(x)) * weights,
            lambda x: -(a(x) ** 2)[index % 5] / weights,
            lambda x: a(x) - 2 * b(x),
            lambda x: a(x) * b(x),
            lambda x: jnp.where(a(x) > -1.5, b(x), -jnp.inf),
            lambda x: jnp.stack([a(x), b(x)]).sum(axis=0),
            lambda x: jnp.stack([a(x), b(x)], axis=1).max(axis=1),
            lambda x: jnp.stack([a(x), b(x)], axis=1) @ weights[:2],
            lambda x: lax.scan(lambda last, v: (v, jnp.tanh(v - last)), 0.5, a(x), reverse=True)[1],
        ])  # fmt: skip

    def scalar():
        a, b, weights = vector(rng.integers(1, 3)), vector(0), rng.normal(size=5)
        return pick([
            lambda x: weights @ a(x),
            lambda x: 3 - jnp.mean(a(x)),
            lambda x: sum(w * jnp.cos(a(x)[i]) for i, w in enumerate(weights)),
            lambda x: jnp.where(jnp.any(b(x) > 1.5), -jnp.inf, a(x).sum()),
        ])  # fmt: skip

    first, second = scalar(), scalar()
    return lambda x: first(x) - second(x) / 2


SEEDS = [*range(2), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 12))]
SEEDS += [
    pytest.param(seed, marks=[pytest.mark.slow, pytest.mark.thorough]) for seed in range(12, 60)
]


@pytest.mark.parametrize("seed", SEEDS)
def test_random_programs(seed, float64):
    """The terms add up to the function, depend only on their supports, and keep their bounds."""
    rng = np.random.default_rng(seed)
    while not isinstance((found := analyse(function := random_program(rng)))[1], EliminationOrder):
        pass
    terms, order = found
    colours = order.point_colours
    bound = jax.jit(jax.vmap(terms.bounder(colours, order.width)))
    low = rng.normal(size=(SIZE, SIZE)) / 2
    shares, widths = rng.random(low.shape), 10 ** rng.uniform(-3, 0, low.shape)
    points = low + shares * widths

    at = jax.device_get(bound(points, points))
    values = jax.jit(jax.vmap(function))(points)
    with np.errstate(invalid="ignore"):
        sums = at.upper.sum(axis=1)
    is_finite = np.isfinite(values)
    np.testing.assert_allclose(sums[is_finite], values[is_finite], rtol=1e-9, atol=1e-9)
    is_flagged_nan = np.isnan(values) & at.may_be_nan.any(axis=1)
    assert not np.isfinite(sums[~is_finite & ~is_flagged_nan]).any()

    moved = np.where(np.eye(SIZE, dtype=bool), points[0] + 0.3, points[0])
    is_free = ~(terms.supports == np.arange(SIZE)[:, None, None]).any(axis=2)
    same = np.broadcast_to(at.upper[0], is_free.shape)[is_free]
    np.testing.assert_allclose(np.asarray(bound(moved, moved).upper)[is_free], same, atol=1e-9)

    over = jax.device_get(bound(low, low + widths))
    scopes = np.where(terms.supports == NO_COORDINATE, -1, terms.supports)
    slopes = np.take_along_axis(over.slope, colours[scopes][None], axis=2) * (scopes >= 0)
    rest = at.lower - np.sum(slopes * (shares[:, scopes] - 0.5), axis=2)
    holds = (
        (at.lower <= over.upper) & (rest <= over.tilted_upper) & (rest >= over.tilted_lower - 1e-9)
    )
    assert np.all(holds | at.may_be_nan)
