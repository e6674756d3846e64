"""Complex arithmetic, written out in real numbers for the real rules to bound.

The formulas are XLA's own wherever the sign of a zero could choose a side of a branch cut.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive

from jaxreject._jax.tracing.jaxprs import bind


def _mark(name: str) -> Primitive:
    """An operation that has an interval rule and is never run. It is shaped like its operands."""
    primitive = Primitive(name)
    primitive.def_abstract_eval(lambda first, *_, **__: first)
    return primitive


_EITHER_ZERO, _FADDEEVA, _LEGENDRE = map(_mark, ("either_zero", "faddeeva", "legendre"))
_HYPOT = _mark("hypot")


def hypot(x: Array, y: Array) -> Array:
    """The root of the squares, with a rule for where they leave the range though it does not."""
    return _HYPOT.bind(jnp.sqrt(x * x + y * y), x, y)


class Complex(NamedTuple):
    """`size` is the modulus. It has a formula of its own, in which a phase plays no part."""

    re: Array
    im: Array
    size: Array

    @staticmethod
    def of(re: Array, im: Array) -> "Complex":
        return Complex(re, im, hypot(re, im))

    @staticmethod
    def polar(size: Array, angle: Array) -> "Complex":
        return Complex(size * jnp.cos(angle), size * jnp.sin(angle), size)

    @staticmethod
    def constant(value: Any, like: Array) -> "Complex":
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
    return Complex(-z.re, -z.im, z.size)


def _multiply(a: Complex, b: Complex) -> Complex:
    return Complex(a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re, a.size * b.size)


def _divide(a: Complex, b: Complex) -> Complex:
    """XLA scales first, so a zero in its result may have the other sign."""
    cos, sin = b.re / b.size, b.im / b.size
    re, im = a.re * cos + a.im * sin, a.im * cos - a.re * sin
    return Complex(re / b.size, _EITHER_ZERO.bind(im / b.size), a.size / b.size)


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
    return Complex.of(jnp.log(z.size), z.angle)


def _sqrt(z: Complex) -> Complex:
    """Unlike the other powers, it takes -0 to lie above the cut."""
    root = Complex.polar(jnp.sqrt(z.size), jnp.arctan2(abs(z.im), z.re) / 2)
    return root._replace(im=jnp.where(z.im < 0, -root.im, root.im))


def _power(z: Complex, w: Complex | Array) -> Complex:
    if not isinstance(w, Complex):
        return Complex.polar(z.size**w, w * z.angle)
    turn = w.im * jnp.log(z.size)
    return Complex.polar(z.size**w.re * jnp.exp(-w.im * z.angle), w.re * z.angle + turn)


def _shifted(z: Complex, by: float) -> Complex:
    return Complex.of(z.re + by, z.im)


def _half_difference(x: Array) -> Array:
    """sinh, with the cancellation that XLA's has here."""
    return (jnp.exp(x) - jnp.exp(-x)) / 2


def _sin(z: Complex) -> Complex:
    return Complex.of(jnp.sin(z.re) * jnp.cosh(z.im), jnp.cos(z.re) * _half_difference(z.im))


def _cos(z: Complex) -> Complex:
    return Complex.of(jnp.cos(z.re) * jnp.cosh(z.im), -jnp.sin(z.re) * _half_difference(z.im))


def _sinh(z: Complex) -> Complex:
    return Complex.of(_half_difference(z.re) * jnp.cos(z.im), jnp.cosh(z.re) * jnp.sin(z.im))


def _cosh(z: Complex) -> Complex:
    return Complex.of(jnp.cosh(z.re) * jnp.cos(z.im), _half_difference(z.re) * jnp.sin(z.im))


def _tanh(z: Complex) -> Complex:
    """Not sinh / cosh, which overflow where tanh is simply 1."""
    t, decay = jnp.tanh(z.re), jnp.exp(-2 * abs(z.re))
    sech_squared, sin, cos = 4 * decay / (1 + decay) ** 2, jnp.sin(z.im), jnp.cos(z.im)
    above, below = (t * t + sech_squared * x**2 for x in (sin, cos))
    im = _EITHER_ZERO.bind(sech_squared * sin * cos / below)
    return Complex(t / below, im, jnp.sqrt(above / below))


def _tan(z: Complex) -> Complex:
    turned = _tanh(Complex(z.im, z.re, z.size))
    return Complex(turned.im, _EITHER_ZERO.bind(turned.re), turned.size)


def faddeeva(*operands: Any) -> Complex:
    """`wofz`. Its rule is for the upper half-plane, and a reflection gives the rest."""
    z = operands[-1]
    x, y = jnp.where(z.im < 0, -z.re, z.re), abs(z.im)
    w = Complex.of(*(_FADDEEVA.bind(x, y, is_real=is_real) for is_real in (True, False)))
    twice = Complex.polar(2 * jnp.exp(y * y - z.re * z.re), -2 * z.re * z.im)
    parts = zip(_subtract(twice, w), w, strict=True)
    return Complex(*(jnp.where(z.im < 0, below, above) for below, above in parts))


def harmonic(call: Any, n: Array, m: Array, theta: Array, phi: Array) -> Complex:
    """`sph_harm_y`: its value at phi = 0, which is real, times a phase."""
    height = _LEGENDRE.bind(jnp.broadcast_to(theta, n.shape), n, m, call=call)
    return Complex(height * jnp.cos(m * phi), height * jnp.sin(m * phi), abs(height))


def _equal(a: Complex, b: Complex) -> Array:
    return (a.re == b.re) & (a.im == b.im)


_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "complex": Complex.of,
    "real": lambda z: z.re,
    "imag": lambda z: z.im,
    "abs": lambda z: z.size,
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
    "rsqrt": lambda z: Complex.polar(lax.rsqrt(z.size), -z.angle / 2),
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


def _part(operands: Any, part: int) -> list[Any]:
    return [x[part] if isinstance(x, Complex) else x for x in operands]


def _copy(eqn: Any, *operands: Any) -> list[Complex]:
    def copy(part: int) -> list[Array]:
        params = eqn.params
        if (fill := params.get("fill_value")) is not None:
            z = complex(fill)
            params = params | {"fill_value": (z.real, z.imag, abs(z))[part]}
        return bind(eqn.primitive, params, _part(operands, part))

    copies = map(copy, range(3))
    return [Complex(*parts) for parts in zip(*copies, strict=True)]


def _sum(eqn: Any, z: Complex) -> Complex:
    return Complex.of(*(eqn.primitive.bind(part, **eqn.params) for part in z[:2]))


def _scatter_add(eqn: Any, *operands: Any) -> Complex:
    options = {name: eqn.params[name] for name in ("dimension_numbers", "mode")}
    return Complex.of(*(lax.scatter_add(*_part(operands, part), **options) for part in (0, 1)))


def _product(eqn: Any, z: Complex) -> Complex:
    for axis in sorted(eqn.params["axes"], reverse=True):
        factors = zip(*(jnp.unstack(part, axis=axis) for part in z), strict=True)
        z = functools.reduce(_multiply, (Complex(*parts) for parts in factors))
    return z


def _convert(eqn: Any, x: Any) -> Any:
    dtype = eqn.outvars[0].aval.dtype
    if dtype.kind != "c":
        return x.re.astype(dtype)
    real = np.finfo(dtype).dtype
    if isinstance(x, Complex):
        return Complex(*(part.astype(real) for part in x))
    x = x.astype(real)
    return Complex(x, Complex.constant(0, x).im, abs(x))


def _dot(eqn: Any, *operands: Any) -> Complex:
    a, b = (_convert(eqn, x) for x in operands)
    dot = functools.partial(lax.dot_general, dimension_numbers=eqn.params["dimension_numbers"])
    return Complex.of(dot(a.re, b.re) - dot(a.im, b.im), dot(a.re, b.im) + dot(a.im, b.re))


_COPIES = "broadcast_in_dim reshape squeeze transpose rev slice tile split unstack concatenate"
_COPIES += " stack pad gather dynamic_slice dynamic_update_slice scatter select_n"
_GENERAL: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(_COPIES.split(), _copy),
    "integer_pow": lambda eqn, z: _integer_power(z, eqn.params["y"]),
    "convert_element_type": _convert,
    "reduce_sum": _sum,
    "cumsum": _sum,
    "scatter-add": _scatter_add,
    "reduce_prod": _product,
    "dot_general": _dot,
}


def in_reals(eqn: Any) -> Callable[..., Any] | None:
    """The equation as a function that takes and gives a `Complex` for each complex array."""
    op = eqn.primitive.name
    return functools.partial(_GENERAL[op], eqn) if op in _GENERAL else _ELEMENTWISE.get(op)
