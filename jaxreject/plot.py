"""Pictures of targets, envelopes and draws. Needs the `plot` extra."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._api.arguments import check_count
from jaxreject._api.sampler import Sampler
from jaxreject._density.target import Target
from jaxreject._envelopes.base import Envelope
from jaxreject._jax.arrays import is_float
from jaxreject._jax.random import check_key
from jaxreject._jax.xla.compiling import compiled
from jaxreject._result import Result

__all__ = ["cells", "envelope", "histogram"]

_TARGET, _ENVELOPE, _SQUEEZE, _DRAWS = "#222222", "#d55e00", "#009e73", "#0072b2"
_GRID_POINTS = 2001
_LARGEST_UNSCALED_LOG = 10.0


def envelope(
    sampler: Sampler,
    key: Array,
    n: int = 500,
    *,
    limits: tuple[float, float] | None = None,
    ax: Any = None,
) -> Any:
    """A scalar target under its envelope, with the squeeze and n proposals. Returns the axes.

    A default `from_density` envelope is too tight to see; lower `max_cells` to look at one. For
    `from_log_concave` this is the hull that sampling starts from.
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
    target, roof, floor = _log_curves(*pair, grid)
    peak = np.max(target[np.isfinite(target)], initial=-np.inf)
    shift = peak if _LARGEST_UNSCALED_LOG < abs(peak) < np.inf else 0.0

    ax.plot(grid, np.exp(roof - shift), color=_ENVELOPE, label="envelope")
    ax.plot(grid, np.exp(target - shift), color=_TARGET, label="target")
    if np.isfinite(floor).any():
        ax.plot(grid, np.exp(floor - shift), color=_SQUEEZE, linestyle="--", label="squeeze")
    value, height, _ = _log_curves(*pair, x)
    level = height + np.log(jax.random.uniform(height_key, x.shape))
    kept, y = level <= value, np.exp(level - shift)
    ax.scatter(x[kept], y[kept], s=7, color=_DRAWS, linewidths=0, label="accepted")
    ax.scatter(
        x[~kept], y[~kept], s=12, color=_ENVELOPE, marker="x", linewidths=0.7, label="rejected"
    )
    label = f"density / exp({shift:.5g})" if shift else "density"
    top = 1.08 * np.exp(min(np.max(roof), peak + 1.5) - shift)
    ax.set(xlim=(low, high), ylim=(0, top), xlabel="x", ylabel=label)
    ax.legend(loc="upper right", framealpha=0.9, edgecolor="none")
    return ax


def histogram(
    sampler: Sampler,
    result: Result,
    *,
    bins: int = 100,
    limits: tuple[float, float] | None = None,
    ax: Any = None,
) -> Any:
    """Scalar draws against the target, normalised by `result.log_normalizer`. Returns the axes."""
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
    ax.stairs(heights, edges, fill=True, color=_DRAWS, alpha=0.45, label=f"{len(draws):,} draws")
    logs = _log_target(
        sampler._parts().exact, points.ravel().astype(draws.dtype), result.log_normalizer
    )
    grid, density = points.mean(axis=1), np.exp(logs).reshape(points.shape).mean(axis=1)
    ax.plot(grid, density, style, color=_TARGET, markersize=3, label="target")
    ax.set(xlim=(edges[0], edges[-1]), ylim=(0, 1.25 * heights.max()), xlabel="x", ylabel="density")
    ax.legend(frameon=False)
    return ax


def cells(sampler: Sampler, result: Result, *, ax: Any = None) -> Any:
    """Two-dimensional draws over the cells of a `from_density` sampler. Returns the axes."""
    _require_shape(sampler, (2,), "cells", continuous=False)
    if (
        boxes := _boxes(sampler._parts().exact, sampler._envelope.traced(jax.random.key(0), 1))
    ) is None:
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
    corners = np.where(
        np.array([[0, 0], [1, 0], [1, 1], [0, 1]], bool), high[:, None], low[:, None]
    )
    ax.add_collection(
        PolyCollection(list(corners), facecolors="none", edgecolors=_ENVELOPE, linewidths=0.3)
    )
    ax.scatter(*draws.T, s=3, color=_DRAWS, linewidths=0, zorder=2)
    ax.set(xlim=view[:, 0], ylim=view[:, 1], xlabel="x[0]", ylabel="x[1]")
    return ax


def _axes(ax: Any) -> Any:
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


def _limits(values: Any, tail: float) -> tuple[float, float]:
    """A range that shows the bulk, even of a heavy-tailed target."""
    low, lower, upper, high = np.quantile(np.asarray(values, float), [tail, 0.05, 0.95, 1 - tail])
    low, high = max(low, 2 * lower - upper), min(high, 2 * upper - lower)
    margin = 0.04 * (high - low) or 0.5
    return low - margin, high + margin


@compiled
def _boxes(target: Target, envelope: Envelope) -> Any:
    return target.for_user(envelope.boxes())


@compiled
def _proposals(target: Target, envelope: Envelope, key: Array, *, n: int) -> Array:
    return target.for_user(envelope.propose(key, n))


@compiled
def _log_target(target: Target, x: Array, shift: Any = 0.0) -> Array:
    return target.for_user(jax.vmap(target.log_density)(x) - shift)


@compiled
def _log_heights(target: Target, envelope: Envelope, x: Array) -> tuple[Array, Array]:
    return target.for_user(envelope.log_heights(x.astype(target.point.dtype)))


def _log_curves(target: Target, envelope: Envelope, x: Any) -> list[np.ndarray]:
    """The target, the envelope and the squeeze."""
    return [
        np.asarray(y, float) for y in (_log_target(target, x), *_log_heights(target, envelope, x))
    ]
