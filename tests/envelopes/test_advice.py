"""A refusal names what was found, and a remedy for that."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.stats import dirichlet, norm

import jaxreject as rj
from jaxreject._density.precision import make_targets
from jaxreject._density.splits import make_root_box
from jaxreject._envelopes.cells.geometry import Cells
from jaxreject._envelopes.cells.search import refinement
from jaxreject._envelopes.cells.search.upper_bounds import no_higher_than
from jaxreject._jax.eager.hosting import compiled_or_interpreted

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
HEIGHTS, SERIES = RNG.normal(66, 4, 300), RNG.normal(size=30)
EARNINGS = 5.8 + 0.06 * HEIGHTS + RNG.normal(size=300)


def regression(z):
    return norm.logpdf(EARNINGS, z[0] + z[1] * HEIGHTS, z[2]).sum()


def arma(z):
    def step(last, value):
        error = value - z[0] - z[1] * last[0] - z[2] * last[1]
        return (value, error), error

    return norm.logpdf(lax.scan(step, (0.0, 0.0), SERIES)[1], 0, z[3]).sum()


def logistic_map(r):
    return -((lax.fori_loop(0, 40, lambda _, u: r * u * (1 - u), 0.3 + 0 * r) - 0.6) ** 2) / 0.02


def unrolled_map(r):
    u = 0.3
    for _ in range(40):
        u = r * u * (1 - u)
    return -((u - 0.6) ** 2) / 0.02


def space(size, last=-np.inf):
    return np.array([-np.inf] * (size - 1) + [last]), np.inf


# The density, its domain, the words wanted, and words that would mislead.
CASES = {
    "regression": (regression, space(3, 0), "300 terms each tie.*from_fit", "centred|stick"),
    "arma": (arma, space(4, 0), "0, 1, 2, 3 .*tied.*from_fit", "centred|stick"),
    "logistic map": (logistic_map, (2, 3.9), "bounds.* stay too wide", "arithmetic|rounding"),
    "unrolled map": (unrolled_map, (2, 3.9), "bounds.* stay too wide", "arithmetic|rounding"),
    "a map in an empty tail": (
        lambda x: (
            lax.fori_loop(0, 8, lambda _, u: 3.9 * u * (1 - u), 0.5 + 0.4 * jnp.sin(x)) - x * x
        ),
        (-np.inf, np.inf),
        "Give a (finite )?domain",
        "max_cells",
    ),
    "simplex": (
        lambda x: dirichlet.logpdf(x, jnp.array([2.0, 3, 4, 2])),
        (np.zeros(4), 1),
        "no volume",
        "max_cells",
    ),
    "circle": (
        lambda x: jnp.where(x @ x == 2.3, 0.0, -jnp.inf),
        space(2),
        "no volume",
        "max_cells",
    ),
    "cut normal": (
        lambda x: jnp.where(x.sum() <= 1, -x @ x / 2, -jnp.inf),
        space(10),
        "condition.*from_simulator.*from_fit",
        "max_cells",
    ),
    "far normal": (
        lambda x: -jnp.sum(abs(x - 2e30) / 1e29),
        space(9),
        "^NO_ENVELOPE: the mass lies beyond the reach.*rescale",
        "float64",
    ),
}


@pytest.fixture(autouse=True)
def little_work(monkeypatch):
    monkeypatch.setattr(refinement, "_BUILD_OPERATIONS", 2**22)


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.thorough] * ("unrolled" in name)) for name in CASES],
)
def test_advice(name):
    log_density, domain, wanted, misleading = CASES[name]
    with pytest.raises(rj.SamplingError, match=wanted) as error:
        rj.from_density(log_density, domain)
    assert not re.search(misleading, str(error.value))


def test_a_hopeless_search_stops_early():
    """It could go on for eight cuts to each cell, by reusing those that it has dropped."""

    @compiled_or_interpreted
    def boxes_bounded(target):
        root = make_root_box(target.domain, target.drawn.dtype)
        return refinement.refine(target, root, 1024).boxes_bounded

    target = make_targets(regression, jax.ShapeDtypeStruct((3,), "float32"), (), space(3, 0))[1]
    assert boxes_bounded(target) <= 7 * 1024  # seven for each cut


def test_a_half_keeps_its_parents_roof_where_its_own_is_higher():
    """The bounds on a regression can be far wider on half of a cell than on the whole."""
    (low, high), zero = jnp.array([[[0.0, 0], [1, 0]], [[1, 2], [2, 2]]]), jnp.zeros(2)
    parents = Cells(0 * low, 0 * low + 2, jnp.array([[-4.0, 1]] * 2), zero, zero + 1, zero, zero)
    own = Cells(low, high, 0 * low, jnp.array([-9.0, 9]), zero, zero, zero)
    cells = no_higher_than(parents, own)
    np.testing.assert_allclose(cells.top, [-9, -2], atol=1e-4)
    np.testing.assert_allclose(cells.slope, [[0, 0], [-2, 1]])
    np.testing.assert_allclose(cells.gap, [0, 1], atol=1e-4)
