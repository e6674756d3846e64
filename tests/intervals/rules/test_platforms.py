"""A TPU's allowances, by emulation: errors of its size are added to every result on the CPU."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.special import gammaln

from jaxreject._intervals import enclose
from jaxreject._jax.tracing.jaxprs import CALLS, bind, called_jaxpr, replay
from jaxreject._jax.xla.device import float32_errors
from tests.chips import branches_for
from tests.intervals.soundness import points_in, random_boxes, violations

FUNCTIONS = {
    "log": jnp.log,
    "log1p": jnp.log1p,
    "exp": jnp.exp,
    "expm1": jnp.expm1,
    "tanh": jnp.tanh,
    "logistic": lax.logistic,
    "div": lambda x: 1.3 / x + x / 0.7 + x / (3 + x * x),
    "erf": lax.erf,
    "pow": lambda x: x**1.7,
    "lgamma": gammaln,
    "several": lambda x: jnp.logaddexp(x, jnp.log(x) / 3) + jax.nn.logsumexp(jnp.stack([x, -x])),
}


# Lanczos's coefficients for g = 7.
LANCZOS = (0.99999999999980993, 676.5203681218851, -1259.1392167224028, 771.32342877765313)
LANCZOS += (-176.61502916214059, 12.507343278686905, -0.13857109526572012, 9.9843695780195716e-6)
LANCZOS += (1.5056327351493116e-7,)


def lanczos(x):
    """Compute `lgamma` from the operations that XLA uses, so that each can be given its error."""
    z = jnp.where(x < 0.5, -x, x - 1)
    total = sum((c / (z + i) for i, c in enumerate(LANCZOS[1:], 1)), LANCZOS[0])
    log_t = np.log(7.5).item() + jnp.log1p(z / 7.5)
    y = np.log(2 * np.pi).item() / 2 + (z + 0.5 - (z + 7.5) / log_t) * log_t + jnp.log(total)
    part = abs(x) % 1
    sine = jnp.log(jnp.sin(np.pi * jnp.minimum(part, 1 - part)))
    reflected = jnp.where(jnp.isfinite(sine), np.log(np.pi).item() - sine - y, -sine)
    return jnp.where(jnp.isinf(x), jnp.inf, jnp.where(x < 0.5, reflected, y))


def with_errors(function, errors):
    """Wrap a function so that each operation in `errors` is wrong by that many epsilons.

    The last bit of the operands picks the sign of the error.
    """

    def run(closed, inputs):
        return replay(closed, inputs, apply, lambda value, _: value)

    def apply(eqn, operands):
        op = eqn.primitive.name
        if op in CALLS:
            return run(called_jaxpr(eqn), operands)
        if op == "lgamma":
            return run(jax.make_jaxpr(lanczos)(*operands), operands)
        results = bind(eqn.primitive, eqn.params, operands)
        if op not in errors:
            return results
        odd = sum(lax.bitcast_convert_type(x, np.int32) for x in operands) % 2 == 1
        noisy = results[0] * (1 + jnp.where(odd, 1, -1) * errors[op] * 2.0**-23)
        if op in ("tanh", "erf", "logistic"):
            noisy = jnp.clip(noisy, -1, 1)
        is_exact = {"div": operands[-1] == 1, "exp": operands[0] == 0, "pow": operands[0] == 1}
        return [jnp.where(is_exact.get(op, False), results[0], noisy)]

    def call(*inputs):
        closed, shape = jax.make_jaxpr(function, return_shape=True)(*inputs)
        return jax.tree.structure(shape).unflatten(run(closed, inputs))

    return call


def broken_bounds(errors):
    """Return, by name, how each function breaks its bounds when both have these errors."""
    rng = np.random.default_rng(0)
    low, high = random_boxes(rng, np.float32, far=False)
    points = points_in(rng, low, high)

    @jax.jit
    def run(low, high, points):
        bound = (with_errors(functools.partial(enclose, f), errors) for f in FUNCTIONS.values())
        values = [jax.vmap(jax.vmap(with_errors(f, errors)))(points) for f in FUNCTIONS.values()]
        return [jax.vmap(f)(low, high) for f in bound], values

    pairs = zip(FUNCTIONS, *jax.device_get(run(low, high, points)), strict=True)
    return {name: found for name, b, y in pairs if (found := violations(b, low, high, points, y))}


@pytest.mark.slow
@pytest.mark.parametrize("chip", ["v5e", "v5p", "v6e"])
def test_a_tpus_allowances_cover_its_errors(chip):
    with branches_for(chip):
        assert broken_bounds(float32_errors()) == {}


@pytest.mark.slow
def test_the_cpus_allowances_do_not():
    with branches_for("v5e"):
        errors = float32_errors()
    assert set(broken_bounds(errors)) >= set(FUNCTIONS) - {"erf"}


def test_the_stand_in_for_lgamma_is_xlas():
    x = jnp.array([-7.3, -0.5, 0.01, 0.7, 1.5, 9.0, 1e3, 1e20])
    np.testing.assert_allclose(lanczos(x), gammaln(x), rtol=1e-5, atol=1e-5)
