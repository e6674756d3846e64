"""The interpreter computes what XLA does, awkward values included."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxreject._jax.eager import interpreter, numpy_rules
from jaxreject._jax.eager.hosting import compiled_or_interpreted
from jaxreject._jax.eager.operation import Operation
from jaxreject._jax.xla.marks import traced_once, xla_kernel

SPECIAL = [0.0, -0.0, 1.0, -1.0, 0.5, 2.5, -3.5, 1e-30, 3e9, -3e9, np.inf, -np.inf, np.nan]
X, Y = (np.float32(grid).ravel() for grid in np.meshgrid(SPECIAL, SPECIAL))
WHOLE = [0, 1, -1, 2, -7, 31, 32, 40, 2**31 - 1, -(2**31)]
M, N = (np.int32(grid).ravel() for grid in np.meshgrid(WHOLE, WHOLE))
GRID = np.random.default_rng(0).normal(size=(4, 3, 5)).astype(np.float32)
AT = np.int32([2, -1, 0, 9])


def floats(x, y):
    names = "abs ceil cos exp exp2 expm1 floor is_finite log log1p logistic neg rsqrt sign sin"
    pairs = "add sub mul div rem max min eq ne lt le gt ge"
    return (
        [getattr(lax, name)(x) for name in [*names.split(), "sqrt", "square", "tan"]],
        [getattr(lax, name)(x, y) for name in pairs.split()],
        [x.astype(dtype) for dtype in (np.int32, np.uint32, bool, np.float32)],
        [
            jnp.round(x),
            x**3,
            x**-2,
            abs(x) ** y,
            lax.clamp(-1.0, x, abs(y)),
            jnp.where(x < y, x, 2),
        ],
        [lax.nextafter(x + 3, y), lax.reduce_precision(x, 8, 23), jax.grad(lambda x: x @ x)(x)],
        [lax.top_k(jnp.nan_to_num(x), 40), jnp.argsort(x), jnp.argmax(x), jnp.argmin(y[:100])],
    )


def integers(m, n):
    names = "div rem shift_left shift_right_logical shift_right_arithmetic mul"
    unsigned = lax.bitcast_convert_type(m, np.uint32)
    return (
        [getattr(lax, name)(m, n) for name in names.split()],
        [
            m & n,
            m | n,
            m ^ n,
            ~m,
            lax.clz(m),
            lax.population_count(m),
            unsigned >> 3,
            m // 3,
            m % 3,
        ],
        [jnp.cumsum(unsigned), jnp.sum(m), lax.cummax(m), lax.bitcast_convert_type(m, np.uint8)],
    )


def shapes(grid, at):
    flat = grid[0]
    return (
        [grid.sum((0, 2)), grid.max(1), flat.min(1), (flat > 0).all(1), (grid > 1).any(0)],
        [
            grid[::2, ::-1, 1:],
            grid.T,
            grid.reshape(6, 10),
            jnp.tile(flat, (2, 1)),
            jnp.concatenate([flat, flat], 1),
        ],
        [
            lax.pad(flat, 7.0, [(1, 0, 1), (0, 2, 0)]),
            jnp.stack([flat, -flat], 1),
            jnp.split(grid, 2),
        ],
        [jnp.unstack(grid, axis=1), jnp.broadcast_to(flat[:, None], (3, 2, 5)) + jnp.arange(5.0)],
        [jnp.einsum("aij,akj->aki", grid, grid), flat @ flat[0], jnp.outer(flat[0], flat[1])],
        [
            lax.dynamic_slice(flat, at[:2], (2, 2)),
            lax.dynamic_update_slice(grid[1], flat[:2], at[2:]),
        ],
        [
            grid[at],
            grid[:, at],
            grid[at, :, at],
            flat[0][at],
            jax.vmap(lambda x, i: x[i])(grid, at),
        ],
        [grid.at[at].set(grid[::-1]), grid.at[:, at[:2]].add(1.0), grid.at[at, at].max(0.5)],
        [flat.at[at].min(0.0), jax.vmap(lambda x, i: x.at[i].multiply(3.0))(grid, at)],
    )


def control(grid, at):
    def count(limit):
        return lax.while_loop(lambda c: c[0] < limit, lambda c: (c[0] + 1, c[1] * 2), (0, 1.0))

    def step(total, row):
        return total + row * grid[0], total.sum()

    return (
        [count(at[0]), jax.vmap(count)(at), lax.scan(step, grid[1], grid, reverse=True)],
        [lax.switch(i, [jnp.sin, jnp.cos, jnp.abs], grid) for i in at],
        [jnp.linalg.inv(grid[0, :, :3]), lax.lgamma(grid), jnp.take(grid, at, 0, fill_value=-5.0)],
    )


CASES = [(floats, X, Y), (integers, M, N), (shapes, GRID, AT), (control, GRID, AT)]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case[0].__name__)
def test_it_agrees_with_xla(case):
    function, *inputs = case
    found, expected = (
        jax.tree.leaves(run(function)(*inputs)) for run in (compiled_or_interpreted, jax.jit)
    )
    for place, (ours, theirs) in enumerate(zip(found, expected, strict=True)):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), place
        tolerance = 1e-5 * (ours.dtype == np.float32)
        np.testing.assert_allclose(ours, theirs, tolerance, 1e-37, err_msg=str(place))


def check_the_broadcast_rule():
    """A script puts broadcasts off, so only the folding of constants uses this rule."""
    expected = lax.broadcast_in_dim(GRID[0], (3, 2, 5), (0, 2))
    operation = Operation("broadcast_in_dim", {"broadcast_dimensions": (0, 2)}, [GRID[0]], expected)
    assert np.array_equal(numpy_rules.in_numpy(operation, numpy_rules.SHAPED)(GRID[0]), expected)


def test_those_cases_reach_every_rule(monkeypatch):
    used = set()

    def watched(name, rule):
        return lambda eqn: (function := rule(eqn)) and (used.add(name) or function)

    for table in (numpy_rules.ELEMENTWISE, numpy_rules.SHAPED):
        for name, rule in table.items():
            monkeypatch.setitem(table, name, watched(name, rule))
    for function, *inputs in CASES:
        interpreter.Script(jax.make_jaxpr(function)(*inputs), lambda _: None)
    check_the_broadcast_rule()
    assert {*numpy_rules.ELEMENTWISE, *numpy_rules.SHAPED} - used == set()


def test_only_kernels_are_compiled_and_shared_parts_are_traced_once(compilations):
    traces = []

    @traced_once
    def doubled(x):
        traces.append(x)
        return 2 * x

    compiled_or_interpreted(lambda x: xla_kernel(jnp.sin)(doubled(x)))(GRID)
    compilations.clear()
    assert np.array_equal(compiled_or_interpreted(lambda x: doubled(x) + 1)(GRID), 2 * GRID + 1)
    assert not compilations
    found = compiled_or_interpreted(lambda x: xla_kernel(lambda y: y * x)(doubled(x)))(GRID)
    assert np.array_equal(found, 2 * GRID * GRID)
    assert len(compilations) == 1 and len(traces) == 1
