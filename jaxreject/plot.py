"""Pictures of targets, envelopes and draws, made with Matplotlib. They need the `plot` extra."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._api.arguments import check_count
from jaxreject._api.sampler import Sampler
from jaxreject._density.target import Target
from jaxreject._envelopes.base import Envelope
from jaxreject._jax.aliases import Numeric
from jaxreject._jax.arrays import is_float
from jaxreject._jax.random import check_key
from jaxreject._jax.xla.compiling import compiled
from jaxreject._result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["cells", "envelope", "histogram"]

_BLACK = "#222222"
_ORANGE = "#d55e00"
_GREEN = "#009e73"
_BLUE = "#0072b2"
_GRID_POINTS = 2001  # on a curve
_LARGEST_UNSCALED_LOG = 10.0  # if the log of the peak is further from zero, curves are rescaled


def envelope(
    sampler: Sampler,
    key: Array,
    n: int = 500,
    *,
    limits: tuple[float, float] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot a scalar target, its envelope and any lower bound, with accepted and rejected points.

    A default `from_density` envelope is too tight to see, so lower `max_cells` to look at one. For
    `from_log_concave` the picture shows the tangents that sampling starts from.

    Args:
        sampler: A sampler of continuous scalars.
        key: A typed or legacy JAX key, for the points.
        n: The number of points to propose.
        limits: The range `(low, high)` of x to show. By default it holds the bulk of the points.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: The sampler's points are not continuous scalars.

    Examples:
        >>> import jax
        >>> import jaxreject as rj
        >>> from jaxreject import plot
        >>> sampler = rj.from_proposal(lambda x: -x**2 / 2, rj.proposals.Cauchy(), 1.34)
        >>> ax = plot.envelope(sampler, jax.random.key(0), limits=(-4, 4))
        >>> [line.get_label() for line in ax.lines]
        ['envelope', 'target']
    """
    _require_shape(sampler, (), "envelope", continuous=True)
    ax = _axes(ax)
    position_key, height_key = jax.random.split(key := check_key(key))
    n = check_count(n, "n", least=1)
    parts = sampler._parts()
    pair = parts.exact, parts.envelope.traced(key, n)
    x = np.asarray(_proposals(*pair, position_key, n=n))
    low, high = _limits(x, 0.002) if limits is None else map(float, limits)
    grid = jnp.linspace(low, high, _GRID_POINTS)
    target, upper, squeeze = _log_curves(*pair, grid)
    peak = np.max(target[np.isfinite(target)], initial=-np.inf)
    shift = peak if _LARGEST_UNSCALED_LOG < abs(peak) < np.inf else 0.0

    ax.plot(grid, np.exp(upper - shift), color=_ORANGE, label="envelope")
    ax.plot(grid, np.exp(target - shift), color=_BLACK, label="target")
    if np.isfinite(squeeze).any():
        ax.plot(grid, np.exp(squeeze - shift), color=_GREEN, linestyle="--", label="squeeze")
    value, height, _ = _log_curves(*pair, x)
    level = height + np.log(jax.random.uniform(height_key, x.shape))
    kept, y = level <= value, np.exp(level - shift)
    ax.scatter(x[kept], y[kept], s=7, color=_BLUE, linewidths=0, label="accepted")
    ax.scatter(
        x[~kept], y[~kept], s=12, color=_ORANGE, marker="x", linewidths=0.7, label="rejected"
    )
    label = f"density / exp({shift:.5g})" if shift else "density"
    top = 1.08 * np.exp(min(np.max(upper), peak + 1.5) - shift)
    ax.set(xlim=(low, high), ylim=(0, top), xlabel="x", ylabel=label)
    ax.legend(loc="upper right", framealpha=0.9, edgecolor="none")
    return ax


def histogram(
    sampler: Sampler,
    result: Result,
    *,
    bins: int = 100,
    limits: tuple[float, float] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot a histogram of scalar draws against the target, normalised by `result.log_normalizer`.

    Args:
        sampler: A sampler of scalars, which may be integers.
        result: A result from that sampler.
        bins: The number of bars. For integers it is approximate, since each bar holds a whole
            number of values.
        limits: The range `(low, high)` of x to show. By default it holds the bulk of the points.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: The sampler's points are not scalars.
        SamplingError: The result's status is not `OK`.

    Examples:
        >>> import jax
        >>> import jaxreject as rj
        >>> from jaxreject import plot
        >>> sampler = rj.from_density(lambda x: -x**2 / 2)
        >>> ax = plot.histogram(sampler, sampler.sample(jax.random.key(0), 10_000), bins=50)
        >>> ax.get_ylabel()
        'density'
    """
    _require_shape(sampler, (), "histogram", continuous=False)
    ax, draws = _axes(ax), _draws(result)
    low, high = _limits(draws, 0.001) if limits is None else map(float, limits)
    if is_float(draws):
        edges, style = np.linspace(low, high, bins + 1), "-"
        points = np.linspace(low, high, _GRID_POINTS)[:, None]
    else:
        step, style = max(int(high - low) // bins, 1), "o"
        starts = np.arange(np.ceil(low), np.floor(high) + 1, step)
        edges = np.append(starts, starts[-1] + step) - 0.5
        # A bar shows the mean over its integers, so the curve does too.
        points = starts[:, None] + np.linspace(0, step - 1, min(step, _GRID_POINTS)).round()
    heights = np.histogram(draws, edges)[0] / (len(draws) * np.diff(edges))
    ax.stairs(heights, edges, fill=True, color=_BLUE, alpha=0.45, label=f"{len(draws):,} draws")
    logs = _log_target(
        sampler._parts().exact, points.ravel().astype(draws.dtype), result.log_normalizer
    )
    grid, density = points.mean(axis=1), np.exp(logs).reshape(points.shape).mean(axis=1)
    ax.plot(grid, density, style, color=_BLACK, markersize=3, label="target")
    ax.set(xlim=(edges[0], edges[-1]), ylim=(0, 1.25 * heights.max()), xlabel="x", ylabel="density")
    ax.legend(frameon=False)
    return ax


def cells(sampler: Sampler, result: Result, *, ax: "Axes | None" = None) -> "Axes":
    """Plot two-dimensional draws over the cells of their envelope.

    Args:
        sampler: A sampler from `from_density`, with points of shape `(2,)`.
        result: A result from that sampler.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: The sampler's points have another shape, or its envelope has no cells.
        SamplingError: The result's status is not `OK`.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import jaxreject as rj
        >>> from jaxreject import plot
        >>> box = ([-3, -3], [3, 3])
        >>> sampler = rj.from_density(lambda x: -jnp.sum(x**2) / 2, box, max_cells=64)
        >>> ax = plot.cells(sampler, sampler.sample(jax.random.key(0), 500))
        >>> ax.get_xlabel()
        'x[0]'
    """
    _require_shape(sampler, (2,), "cells", continuous=False)
    boxes = _boxes(sampler._parts().exact, sampler._envelope.traced(jax.random.key(0), 1))
    if boxes is None:
        raise ValueError("plot.cells needs a sampler from from_density: this one has no cells.")
    ax, draws = _axes(ax), _draws(result)
    from matplotlib.collections import PolyCollection

    view = np.array([_limits(column, 0.0) for column in draws.T]).T
    (low, high, used), half = jax.device_get(boxes), 0.0 if is_float(draws) else 0.5
    margin = view[1] - view[0]
    low, high = (
        np.clip(end, view[0] - margin, view[1] + margin)
        for end in (low[used] - half, high[used] + half)
    )
    is_high = np.array([[0, 0], [1, 0], [1, 1], [0, 1]], bool)
    corners = np.where(is_high, high[:, None], low[:, None])
    ax.add_collection(
        PolyCollection(list(corners), facecolors="none", edgecolors=_ORANGE, linewidths=0.3)
    )
    ax.scatter(draws[:, 0], draws[:, 1], s=3, color=_BLUE, linewidths=0, zorder=2)
    ax.set(xlim=view[:, 0], ylim=view[:, 1], xlabel="x[0]", ylabel="x[1]")
    return ax


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            'jaxreject.plot needs matplotlib, from the "plot" extra: in the jaxreject checkout, '
            'run pip install ".[plot]".'
        ) from error
    return pyplot.subplots(figsize=(6.4, 3.8), layout="constrained")[1]


def _require_shape(sampler: Sampler, shape: tuple[int, ...], name: str, continuous: bool) -> None:
    if not isinstance(sampler, Sampler):
        raise TypeError(f"plot.{name} takes a Sampler first, got {type(sampler).__name__}.")
    point = sampler._target.drawn
    if getattr(point, "shape", None) != shape or (continuous and not is_float(point)):
        kind = "continuous points" if continuous else "points"
        raise ValueError(f"plot.{name} needs {kind} of shape {shape}, but they are {point}.")


def _draws(result: Result) -> np.ndarray:
    if not isinstance(result, Result):
        raise TypeError("Pass the Result of sampler.sample(key, n), not only its samples.")
    return np.asarray(result.check().samples)


def _limits(values: np.ndarray, tail: float) -> tuple[float, float]:
    """Return a range that leaves out a share `tail` on each side, or more if tails are heavy."""
    low, lower, upper, high = np.quantile(np.asarray(values, float), [tail, 0.05, 0.95, 1 - tail])
    low, high = max(low, 2 * lower - upper), min(high, 2 * upper - lower)
    margin = 0.04 * (high - low) or 0.5
    return low - margin, high + margin


@compiled
def _boxes(target: Target, envelope: Envelope) -> tuple[Array, Array, Array] | None:
    return target.to_user_dtypes(envelope.boxes())


@compiled
def _proposals(target: Target, envelope: Envelope, key: Array, *, n: int) -> Array:
    return target.to_user_dtypes(envelope.propose(key, n))


@compiled
def _log_target(target: Target, x: Array, shift: Numeric = 0.0) -> Array:
    return target.to_user_dtypes(jax.vmap(target.log_density)(x) - shift)


@compiled
def _log_heights(target: Target, envelope: Envelope, x: Array) -> tuple[Array, Array]:
    return target.to_user_dtypes(envelope.log_heights(x.astype(target.point.dtype)))


def _log_curves(target: Target, envelope: Envelope, x: Numeric) -> list[np.ndarray]:
    """Return the logs of the target, the envelope and the squeeze at the points x."""
    curves = _log_target(target, x), *_log_heights(target, envelope, x)
    return [np.asarray(curve, float) for curve in curves]
