"""A NumPyro distribution made from any scalar log-density. It needs the `numpyro` extra."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxreject._api.constructors import from_density, from_log_concave
from jaxreject._api.each import prove_each
from jaxreject._api.sampler import Sampler
from jaxreject._autodiff.attach import Variation
from jaxreject._autodiff.draws import differentiable
from jaxreject._density.domain import DomainLike, domain_ends
from jaxreject._density.family import Columns
from jaxreject._density.precision import PRECISIONS, make_targets, with_tangents_of
from jaxreject._density.target import LogDensity, check_args
from jaxreject._density.tracing import Traced
from jaxreject._jax.arrays import PyTree, as_array, as_float, default_float, detach, is_traced, take
from jaxreject._jax.pytrees import Skeleton, is_array
from jaxreject._jax.random import check_key
from jaxreject._jax.tangent_rules import with_tangent_rule
from jaxreject._jax.tracing.ahead import built_ahead
from jaxreject._jax.x64.bridge import from_raw_bits
from jaxreject._jax.xla.debugging import with_checks_off

try:
    from numpyro.distributions import Distribution, constraints
    from numpyro.distributions.transforms import Transform, biject_to
    from numpyro.distributions.util import validate_sample
except ImportError as error:
    raise ImportError(
        "jaxreject.numpyro needs NumPyro. Install the extra by running "
        '`pip install ".[numpyro]"` in the checkout of jaxreject.'
    ) from error

__all__ = ["Density"]

_DEFAULT_CELLS = 256  # inference builds an envelope at every step, and quadrature needs few cells
# `sample_each` is faster than a sampler for each element of the batch when there are at least this
# many elements, and at most this many draws from each.
_LARGE_BATCH = 256
_FEW_DRAWS = 64


class Density(Distribution):
    """The distribution on an interval with density proportional to `exp(log_density(x, *args))`.

    It serves as a prior, a likelihood or a reparameterised guide. One envelope is built for each
    element of `batch_shape`, however many draws or observations share it. Up to 64 draws from each
    of 256 elements or more are made as by `sample_each`.

    Args:
        log_density: `log_density(x, *args)` takes one scalar point and one scalar from each array
            of `args`. Close over data and array parameters that the whole batch shares.
        domain: The open interval `(low, high)`. Ends may be infinite or traced.
        args: A tuple of arrays, or of pytrees of them. They and the ends broadcast to
            `batch_shape`.
        log_concave: Whether to use `from_log_concave`, which builds much faster than
            `from_density`.
        max_cells: As for `from_density`, but the default is 256.
        precision: As for `from_density`.
        validate_args: As for any NumPyro distribution.

    Raises:
        TypeError: Both `log_concave` and `max_cells` were given.
        ValueError: A concrete end is finite for some of the batch and infinite for the rest.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> from jaxreject.numpyro import Density
        >>> half_normal = Density(lambda x: -x**2 / 2, domain=(0, jnp.inf))
        >>> print(f"{half_normal.cdf(1.0):.3f}")
        0.683
        >>> half_normal.sample(jax.random.key(0), (5,)).shape
        (5,)
    """

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012
    has_rsample = True
    pytree_data_fields = ("_function", "_args", "_ends")
    pytree_aux_fields = ("_bounded", "_log_concave", "_max_cells", "_precision")

    @with_checks_off
    def __init__(
        self,
        log_density: LogDensity,
        domain: DomainLike = (-np.inf, np.inf),
        *,
        args: tuple[PyTree, ...] = (),
        log_concave: bool = False,
        max_cells: int | None = None,
        precision: str | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if log_concave and max_cells is not None:
            raise TypeError("max_cells does not apply with log_concave. Leave one of them out.")
        self._function, self._args, self._ends = _trace_inputs(log_density, domain, args, precision)
        self._bounded = tuple(None if is_traced(end) else _is_finite(end) for end in domain)
        self._log_concave = log_concave
        self._max_cells = _DEFAULT_CELLS if max_cells is None else max_cells
        self._precision = PRECISIONS[self._function[1].formula.x64]
        super().__init__(batch_shape=self._parameter_shape(), validate_args=validate_args)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        """The domain, as a NumPyro constraint."""
        (low, high), (has_low, has_high) = self._ends, self._bounded
        if None in self._bounded:
            return _TracedInterval(low, high)
        if has_low:
            return constraints.interval(low, high) if has_high else constraints.greater_than(low)
        return constraints.less_than(high) if has_high else constraints.real

    @with_checks_off
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Make independent, exact draws, which can be differentiated in the parameters.

        Args:
            key: A typed or legacy JAX key.
            sample_shape: The leading axes of the output.

        Returns:
            An array of shape `(*sample_shape, *batch_shape)`.
        """
        key, shape = check_key(key), (*sample_shape, *self.batch_shape)
        envelopes = math.prod(self._parameter_shape())
        is_large = envelopes >= _LARGE_BATCH and 0 < math.prod(shape) <= envelopes * _FEW_DRAWS
        if is_large and not self._log_concave:
            return with_tangent_rule(_tangent_of_draws, detach(self)._draw_each(key, shape), self)

        def draw(sampler: Sampler, key: Array, slots: Array) -> Array:
            return sampler.sample(key, len(slots)).samples

        return self._per_envelope(draw, jnp.zeros(shape), jax.random.split(key, envelopes))

    def _draw_each(self, key: Array, shape: tuple[int, ...]) -> Array:
        """Draw as `sample_each` does, with one row for each element of `shape`.

        Only what varies over the batch goes in the rows, since rows with few parameters share
        envelopes best.
        """
        skeleton, varying = Skeleton.of((self._args, self._ends), lambda leaf: leaf.size > 1)

        def parameters(row: tuple[Array, ...]) -> PyTree:
            return jax.tree.map(lambda leaf: leaf.reshape(()), skeleton.filled(row))

        def log_density(x: Array, *row: Array) -> Array:
            return _evaluate(x, *self._function, *parameters(row)[0])

        def ends(*row: Array) -> DomainLike:
            return parameters(row)[1]

        columns = Columns([jnp.broadcast_to(leaf, shape).ravel() for leaf in varying])
        ends_vary = any(end.size > 1 for end in self._ends)
        domain = ends if ends_vary else [end.reshape(()) for end in self._ends]
        result = prove_each(key, log_density, columns, domain, precision=self._precision)
        return result.samples.reshape(shape)

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        """Return the normalised log-density, as `Sampler.log_prob` does.

        Args:
            value: Points, in an array that broadcasts with `batch_shape`.

        Returns:
            An array of the broadcast shape.
        """
        return self._per_envelope(lambda sampler, _, x: sampler.log_prob(x), value)

    def cdf(self, value: ArrayLike) -> Array:
        """Return the probability that a draw is below `value`, as `Sampler.cdf` does.

        Args:
            value: Points, in an array that broadcasts with `batch_shape`.

        Returns:
            An array of the broadcast shape.
        """
        return self._per_envelope(lambda sampler, _, x: sampler.cdf(x), value)

    def icdf(self, q: ArrayLike) -> Array:
        """Return the quantile at probability `q`, as `Sampler.ppf` does.

        Args:
            q: Probabilities, in an array that broadcasts with `batch_shape`.

        Returns:
            An array of the broadcast shape.
        """
        return self._per_envelope(lambda sampler, _, u: sampler.ppf(u), q)

    def _parameter_shape(self) -> tuple[int, ...]:
        """Return the shape of the batch of envelopes, which `batch_shape` may broadcast beyond."""
        return jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves((self._args, self._ends))))

    def _sampler(self, args: tuple[PyTree, ...], ends: DomainLike) -> Sampler:
        """Build the sampler for one element of the batch, from its scalar args and ends."""
        args = (self._function[0].pinned(), self._function[1], *args)
        if self._log_concave:
            return from_log_concave(_evaluate, ends, args=args, precision=self._precision)
        return from_density(
            _evaluate, ends, args=args, max_cells=self._max_cells, precision=self._precision
        )

    @with_checks_off
    def _per_envelope(
        self, use: Callable[..., Array], value: ArrayLike, keys: Array | None = None
    ) -> Array:
        """Call `use(sampler, key, points)` once per envelope, on all the points that it serves."""
        parameter_shape = self._parameter_shape()
        shape = jnp.broadcast_shapes(jnp.shape(value), self.batch_shape, parameter_shape)
        padded = (1,) * (len(shape) - len(parameter_shape)) + parameter_shape
        # The axes over which the parameters vary go first, so that each envelope gets one row.
        order = sorted(range(len(shape)), key=lambda axis: padded[axis] == 1)
        points = jnp.broadcast_to(jnp.asarray(value), shape).transpose(order)
        if not points.size:
            return jnp.zeros(shape, default_float())
        lanes = (keys, points.reshape(math.prod(parameter_shape), -1))
        if math.prod(parameter_shape) == 1:  # it stays out of vmap, where a failure could not raise
            rows = use(_only_sampler(self), *take(lanes, 0))
        else:
            each = jax.tree.map(
                lambda x: jnp.broadcast_to(x, parameter_shape).ravel(), (self._args, self._ends)
            )
            rows = jax.vmap(lambda one, *lane: use(self._sampler(*one), *lane))(each, *lanes)
        return rows.reshape(points.shape).transpose(np.argsort(order).tolist())


@built_ahead
def _trace_inputs(
    log_density: LogDensity, domain: DomainLike, args: tuple[PyTree, ...], precision: str | None
) -> tuple[tuple[Traced, Traced], tuple[Array, ...], tuple[Array, ...]]:
    """Return the visible and the exact traced function, the arrays of `args`, and the ends.

    The function is traced here so that any tracers that it closes over become leaves of the pytree.
    """
    ends = tuple(as_float(end, "Each end of domain") for end in domain_ends(domain))
    skeleton, arrays = Skeleton.of(check_args(args), is_array)
    arrays = tuple(as_array(jnp.asarray(x)) for x in arrays)
    point = jax.ShapeDtypeStruct((), default_float())
    like = skeleton.filled([np.zeros((), leaf.dtype) for leaf in arrays])
    visible, exact = make_targets(log_density, point, like, None, precision)
    return (visible.function, exact.function), arrays, ends


@built_ahead
def _only_sampler(density: Density) -> Sampler:
    """Build the sampler of a batch with one element."""
    return density._sampler(*jax.tree.map(lambda x: x.reshape(()), (density._args, density._ends)))


def _tangent_of_draws(draws: Array, density: Density, tangents: list[Array | None]) -> list[Array]:
    """Differentiate `_draw_each`'s draws as if each element's own sampler had made them."""
    variation = Variation(density, tuple(tangent is not None for tangent in tangents))

    def moved(density: Density) -> Array:
        return density._per_envelope(lambda s, _, x: differentiable(x, s._parts()), draws)

    return [variation.derivative(moved, [t for t in tangents if t is not None])]


def _evaluate(x: Array, visible: Traced, exact: Traced, *args: Array) -> Array:
    """Evaluate the exact function, with any derivative that the visible one's values carry."""
    return with_tangents_of(visible, from_raw_bits(exact))(x, *args)


class _TracedInterval(constraints.interval):
    """An interval with traced ends, each of which may turn out to be infinite."""

    def __call__(self, x: Array) -> Array:
        return super().__call__(x) & jnp.isfinite(x)

    def feasible_like(self, prototype: Array) -> Array:
        return _IntervalTransform(self)(jnp.zeros_like(prototype))


@biject_to.register(_TracedInterval)
class _IntervalTransform(Transform):
    """NumPyro's map from the line onto an interval, a half-line or the line, chosen at run time."""

    def __init__(self, codomain: _TracedInterval) -> None:
        self._support = codomain

    @property
    def domain(self) -> constraints.Constraint:
        return constraints.real

    @property
    def codomain(self) -> _TracedInterval:
        return self._support

    def _ends(self) -> tuple[Array, Array, Array, Array]:
        """Return whether each end is finite, then the ends, with finite stand-ins if not."""
        low, high = self.codomain.lower_bound, self.codomain.upper_bound
        has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
        low = jnp.where(has_low, low, jnp.where(has_high, high, 1) - 1)
        return has_low, has_high, low, jnp.where(has_high, high, low + 1)

    def __call__(self, u: Array) -> Array:
        has_low, has_high, low, high = self._ends()
        distance = jnp.exp(jnp.where(has_low ^ has_high, u, 0))
        inside = jnp.where(has_high, low + (high - low) * jax.nn.sigmoid(u), low + distance)
        return jnp.where(has_low, inside, jnp.where(has_high, high - distance, u))

    def _inverse(self, x: Array) -> Array:
        has_low, has_high, low, high = self._ends()
        below = jnp.log(jnp.where(has_low, x - low, 1))
        above = jnp.log(jnp.where(has_high, high - x, 1))
        return jnp.where(has_low, below - above, jnp.where(has_high, above, x))

    def log_abs_det_jacobian(self, u: Array, x: Array, intermediates: object = None) -> Array:
        has_low, has_high, low, high = self._ends()
        inside = jnp.log(high - low) + jax.nn.log_sigmoid(u) + jax.nn.log_sigmoid(-u)
        return jnp.where(has_low & has_high, inside, jnp.where(has_low | has_high, u, 0))

    def tree_flatten(self) -> tuple[PyTree, PyTree]:
        return (self._support,), (("_support",), {})


def _is_finite(end: ArrayLike) -> bool:
    """Whether a concrete end is finite. It must be the same throughout the batch."""
    finite = np.isfinite(np.asarray(end))
    if finite.any() != finite.all():
        raise ValueError(
            "An end of domain must be finite throughout the batch, or infinite throughout: a "
            "NumPyro support is of one kind. Use a large finite number in place of infinity."
        )
    return bool(finite.all())
