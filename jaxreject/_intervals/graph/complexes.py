"""Complex arithmetic, written out in real numbers for the real rules to bound.

Each complex array is held as its real part, its imaginary part and its modulus. The modulus has a
formula of its own, such as |a b| = |a| |b|, in which the phase plays no part. So it keeps tight
bounds on a box over which the phase turns a long way, where those of the two parts are wide. The
formulas are XLA's own wherever the sign of a zero could choose a side of a branch cut.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive

from jaxreject._intervals.graph.nodes import COPY_OPS
from jaxreject._jax.aliases import Equation, Numeric
from jaxreject._jax.tracing.jaxprs import bind

# A `Complex` where the equation has a complex array, and otherwise a JAX array.
Operand = Numeric


def _rule_primitive(name: str) -> Primitive:
    """Make a primitive that has an interval rule and is never run.

    Its result has the type of its first operand.
    """
    primitive = Primitive(name)
    primitive.def_abstract_eval(lambda first, *_, **__: first)
    return primitive


_EITHER_ZERO = _rule_primitive("either_zero")  # The identity, but a zero may have either sign.
_FADDEEVA = _rule_primitive("faddeeva")
_LEGENDRE = _rule_primitive("legendre")
_HYPOT = _rule_primitive("hypot")


def hypot(x: Array, y: Array) -> Array:
    """Return sqrt(x² + y²), with a rule for where the squares overflow or underflow."""
    return _HYPOT.bind(jnp.sqrt(x * x + y * y), x, y)


class Complex(NamedTuple):
    """A complex array, as three real arrays of the same shape."""

    re: Array
    im: Array
    modulus: Array  # The modulus.

    @staticmethod
    def of(re: Array, im: Array) -> "Complex":
        return Complex(re, im, hypot(re, im))

    @staticmethod
    def polar(modulus: Array, angle: Array) -> "Complex":
        return Complex(modulus * jnp.cos(angle), modulus * jnp.sin(angle), modulus)

    @staticmethod
    def constant(value: complex, like: Array) -> "Complex":
        z = jnp.full(like.shape, value, np.result_type(like.dtype, np.complex64))
        return Complex(z.real, z.imag, abs(z))

    @property
    def angle(self) -> Array:
        return jnp.arctan2(self.im, self.re)


def _add(a: Complex, b: Complex) -> Complex:
    return Complex.of(a.re + b.re, a.im + b.im)


def _subtract(a: Complex, b: Complex) -> Complex:
    return Complex.of(a.re - b.re, a.im - b.im)


def _negate(z: Complex) -> Complex:
    return Complex(-z.re, -z.im, z.modulus)


def _multiply(a: Complex, b: Complex) -> Complex:
    return Complex(a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re, a.modulus * b.modulus)


def _divide(a: Complex, b: Complex) -> Complex:
    """Return a / b. XLA scales first, so a zero in its result may have the other sign."""
    cos, sin = b.re / b.modulus, b.im / b.modulus
    re, im = a.re * cos + a.im * sin, a.im * cos - a.re * sin
    return Complex(re / b.modulus, _EITHER_ZERO.bind(im / b.modulus), a.modulus / b.modulus)


def _integer_power(z: Complex, n: int) -> Complex:
    if n < 0:
        return _divide(Complex.constant(1, z.re), _integer_power(z, -n))
    if n < 2:
        return z if n else Complex.constant(1, z.re)
    half = _integer_power(z, n // 2)
    even = _multiply(half, half)
    return _multiply(even, z) if n % 2 else even


def _exp(z: Complex) -> Complex:
    return Complex.polar(jnp.exp(z.re), z.im)


def _log(z: Complex) -> Complex:
    return Complex.of(jnp.log(z.modulus), z.angle)


def _sqrt(z: Complex) -> Complex:
    """Return the root. Unlike the other powers, it takes -0 to lie above the branch cut."""
    root = Complex.polar(jnp.sqrt(z.modulus), jnp.arctan2(abs(z.im), z.re) / 2)
    return root._replace(im=jnp.where(z.im < 0, -root.im, root.im))


def _power(z: Complex, w: Complex | Array) -> Complex:
    if not isinstance(w, Complex):
        return Complex.polar(z.modulus**w, w * z.angle)
    turn = w.im * jnp.log(z.modulus)
    return Complex.polar(z.modulus**w.re * jnp.exp(-w.im * z.angle), w.re * z.angle + turn)


def _shifted(z: Complex, by: float) -> Complex:
    return Complex.of(z.re + by, z.im)


def _sinh_by_exp(x: Array) -> Array:
    """Return sinh(x), with the cancellation that XLA's complex functions have."""
    return (jnp.exp(x) - jnp.exp(-x)) / 2


def _sin(z: Complex) -> Complex:
    return Complex.of(jnp.sin(z.re) * jnp.cosh(z.im), jnp.cos(z.re) * _sinh_by_exp(z.im))


def _cos(z: Complex) -> Complex:
    return Complex.of(jnp.cos(z.re) * jnp.cosh(z.im), -jnp.sin(z.re) * _sinh_by_exp(z.im))


def _sinh(z: Complex) -> Complex:
    return Complex.of(_sinh_by_exp(z.re) * jnp.cos(z.im), jnp.cosh(z.re) * jnp.sin(z.im))


def _cosh(z: Complex) -> Complex:
    return Complex.of(jnp.cosh(z.re) * jnp.cos(z.im), _sinh_by_exp(z.re) * jnp.sin(z.im))


def _tanh(z: Complex) -> Complex:
    """Return tanh(z), avoiding sinh / cosh, which overflow where tanh is simply 1."""
    t, decay = jnp.tanh(z.re), jnp.exp(-2 * abs(z.re))
    sech_squared, sin, cos = 4 * decay / (1 + decay) ** 2, jnp.sin(z.im), jnp.cos(z.im)
    above, below = (t * t + sech_squared * x**2 for x in (sin, cos))
    im = _EITHER_ZERO.bind(sech_squared * sin * cos / below)
    return Complex(t / below, im, jnp.sqrt(above / below))


def _tan(z: Complex) -> Complex:
    turned = _tanh(Complex(z.im, z.re, z.modulus))
    return Complex(turned.im, _EITHER_ZERO.bind(turned.re), turned.modulus)


def faddeeva(*operands: Operand) -> Complex:
    """Compute `wofz`. Its rule covers the upper half-plane, and a reflection gives the rest."""
    z = operands[-1]
    x, y = jnp.where(z.im < 0, -z.re, z.re), abs(z.im)
    w = Complex.of(*(_FADDEEVA.bind(x, y, is_real=is_real) for is_real in (True, False)))
    twice = Complex.polar(2 * jnp.exp(y * y - z.re * z.re), -2 * z.re * z.im)
    parts = zip(_subtract(twice, w), w, strict=True)
    return Complex(*(jnp.where(z.im < 0, below, above) for below, above in parts))


def harmonic(call: Hashable, n: Array, m: Array, theta: Array, phi: Array) -> Complex:
    """Compute `sph_harm_y` as its value at phi = 0, which is real, times a phase.

    `call` is the program of the original call, followed by the types of its two angles.
    """
    height = _LEGENDRE.bind(jnp.broadcast_to(theta, n.shape), n, m, call=call)
    return Complex(height * jnp.cos(m * phi), height * jnp.sin(m * phi), abs(height))


def _equal(a: Complex, b: Complex) -> Array:
    return (a.re == b.re) & (a.im == b.im)


_ELEMENTWISE: dict[str, Callable[..., Operand]] = {
    "complex": Complex.of,
    "real": lambda z: z.re,
    "imag": lambda z: z.im,
    "abs": lambda z: z.modulus,
    "conj": lambda z: z._replace(im=-z.im),
    "neg": _negate,
    "add": _add,
    "add_any": _add,
    "sub": _subtract,
    "mul": _multiply,
    "div": _divide,
    "square": lambda z: _multiply(z, z),
    "pow": _power,
    "sqrt": _sqrt,
    "rsqrt": lambda z: Complex.polar(lax.rsqrt(z.modulus), -z.angle / 2),
    "exp": _exp,
    "expm1": lambda z: _shifted(_exp(z), -1),
    "log": _log,
    "log1p": lambda z: _log(_shifted(z, 1)),
    "sin": _sin,
    "cos": _cos,
    "tan": _tan,
    "sinh": _sinh,
    "cosh": _cosh,
    "tanh": _tanh,
    "eq": _equal,
    "ne": lambda a, b: ~_equal(a, b),
}


def _part(operands: Sequence[Operand], part: int) -> list[Operand]:
    """Take one field of each `Complex` operand, and leave the others as they are."""
    return [x[part] if isinstance(x, Complex) else x for x in operands]


def _copy(eqn: Equation, *operands: Operand) -> list[Complex]:
    """Apply an operation that only copies elements to each of the three parts."""

    def copy(part: int) -> list[Array]:
        params = eqn.params
        if (fill := params.get("fill_value")) is not None:
            z = complex(fill)
            params = params | {"fill_value": (z.real, z.imag, abs(z))[part]}
        return bind(eqn.primitive, params, _part(operands, part))

    copies = map(copy, range(3))
    return [Complex(*parts) for parts in zip(*copies, strict=True)]


def _sum(eqn: Equation, z: Complex) -> Complex:
    return Complex.of(*(eqn.primitive.bind(part, **eqn.params) for part in z[:2]))


def _scatter_add(eqn: Equation, *operands: Operand) -> Complex:
    options = {name: eqn.params[name] for name in ("dimension_numbers", "mode")}
    return Complex.of(*(lax.scatter_add(*_part(operands, part), **options) for part in (0, 1)))


def _product(eqn: Equation, z: Complex) -> Complex:
    for axis in sorted(eqn.params["axes"], reverse=True):
        factors = zip(*(jnp.unstack(part, axis=axis) for part in z), strict=True)
        z = functools.reduce(_multiply, (Complex(*parts) for parts in factors))
    return z


def _convert(eqn: Equation, x: Operand) -> Operand:
    dtype = eqn.outvars[0].aval.dtype
    if dtype.kind != "c":
        return x.re.astype(dtype)
    real = np.finfo(dtype).dtype
    if isinstance(x, Complex):
        return Complex(*(part.astype(real) for part in x))
    x = x.astype(real)
    return Complex(x, Complex.constant(0, x).im, abs(x))


def _dot(eqn: Equation, *operands: Operand) -> Complex:
    a, b = (_convert(eqn, x) for x in operands)
    dot = functools.partial(lax.dot_general, dimension_numbers=eqn.params["dimension_numbers"])
    return Complex.of(dot(a.re, b.re) - dot(a.im, b.im), dot(a.re, b.im) + dot(a.im, b.re))


# These functions take the equation as their first argument.
_WITH_EQUATION: dict[str, Callable[..., Operand]] = {
    **dict.fromkeys((*COPY_OPS, "select_n"), _copy),
    "integer_pow": lambda eqn, z: _integer_power(z, eqn.params["y"]),
    "convert_element_type": _convert,
    "reduce_sum": _sum,
    "cumsum": _sum,
    "scatter-add": _scatter_add,
    "reduce_prod": _product,
    "dot_general": _dot,
}


def in_reals(eqn: Equation) -> Callable[..., Operand] | None:
    """Return the equation as a function of `Complex` values, or None if it has no formula."""
    op = eqn.primitive.name
    if op in _WITH_EQUATION:
        return functools.partial(_WITH_EQUATION[op], eqn)
    return _ELEMENTWISE.get(op)
