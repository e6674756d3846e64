"""Boxes to test on, and the check that sampled values lie within an enclosure."""

import contextlib

import jax
import numpy as np

from jaxreject._intervals import enclose

FLOATS = [np.float32, np.float64]


def precision(dtype):
    """Return a context in which JAX keeps arrays of this dtype."""
    return jax.enable_x64(True) if np.dtype(dtype).itemsize == 8 else contextlib.nullcontext()


def random_boxes(rng, dtype, shape=(), count=600, far=True):
    """Return the ends of narrow, wide and far boxes, some of them points or with round ends."""
    size = (count, *shape)
    kind = rng.integers(0, 7 if far else 5, (count,) + (1,) * len(shape))
    reach = np.finfo(dtype).maxexp - 2
    signs = rng.choice([-1.0, 1.0], (2, *size))
    near = np.where(rng.random(size) < 0.4, rng.random(size), rng.normal(0, 3, size))
    round_ends = rng.choice([-2, -1, -0.5, 0, 0, 0.5, 1, 1, 2, 3], (2, *size))
    scales = signs * 2.0 ** rng.uniform(-reach + 12, reach, (2, *size))
    middling = signs[0] * 10 ** rng.uniform(-3, 3, size)
    step = signs[1] * 10 ** rng.uniform(-8, 0, size)
    pairs = [
        (near, near + step),
        (near, near + step * 1e-1),
        (near, rng.normal(0, 3, size)),
        (round_ends[0], np.where(rng.random(size) < 0.5, round_ends[1], round_ends[0] + step)),
        (middling, middling * (1 + step)),
        (scales[0], scales[0] * (1 - abs(step))),
        (np.where(rng.random(size) < 0.3, round_ends[0], scales[0]), scales[1]),
    ]
    a, b = (np.choose(kind, ends).astype(dtype) for ends in zip(*pairs, strict=True))
    return np.minimum(a, b) + 0, np.maximum(a, b) + 0


def integer_boxes(rng, dtype, count=400, reach=1e4):
    """Return the ends of integer boxes, at all scales up to `reach`."""
    low = np.rint(rng.choice([-1, 1, 1], count) * reach ** rng.random(count)) - 1
    width = np.floor(reach ** rng.random(count) ** 3) - 1
    return low.astype(dtype), (low + width).astype(dtype)


def points_in(rng, low, high, count=24):
    """Return points of shape (boxes, count, ...): at corners, uniform, and at every scale."""
    size = (len(low), count, *low.shape[1:])
    a, b = low[:, None].astype(np.longdouble), high[:, None].astype(np.longdouble)
    points = a + (b - a) * rng.random(size)
    third = count // 3
    points[:, :third] = np.where(rng.random(size) < 0.5, a, b)[:, :third]
    points[:, 0], points[:, 1] = low, high
    scaled = np.sinh(np.arcsinh(a) + (np.arcsinh(b) - np.arcsinh(a)) * rng.random(size))
    points[:, -third:] = scaled[:, -third:]
    points[:, -1] = np.rint(points[:, -1]) + 0
    points = np.clip(points, a, b).astype(low.dtype)
    if low.dtype.kind == "f":
        points = np.where(abs(points) < np.finfo(low.dtype).tiny, low[:, None], points)
    return points


def enclosures(functions, low, high):
    """Return each function's `Enclosure` on every box, from one compilation."""
    run = jax.jit(jax.vmap(lambda a, b: [enclose(fn, a, b) for fn in functions]))
    return jax.device_get(run(low, high))


def violations(bounds, low, high, points, values):
    """Describe the first way in which the values break the bounds, or return None."""
    if any(np.isnan(field).any() for field in bounds) or not np.isfinite(bounds.slope).all():
        return "a field is NaN or a slope is infinite"
    a, b, x = (v.astype(np.longdouble) for v in (low[:, None], high[:, None], points))
    t = np.where(b > a, (x - a) / np.where(b > a, b - a, 1) - 0.5, 0)
    rest = values - (bounds.slope[:, None] * t).reshape(*values.shape, -1).sum(-1)
    # Next to the end of the float range, a fused multiply-add can escape an overflow.
    escaped = bounds.may_overflow[:, None] & np.isfinite(values)
    escaped &= np.isinf(bounds.upper)[:, None] & (abs(values) > np.finfo(values.dtype).max / 4)
    values, rest = (np.where(escaped, bounds.upper[:, None], v) for v in (values, rest))
    faults = {
        "flat": (values < bounds.lower[:, None]) | (values > bounds.upper[:, None]),
        "tilted": (rest < bounds.tilted_lower[:, None]) | (rest > bounds.tilted_upper[:, None]),
        "NaN": np.isnan(values) & ~bounds.may_be_nan[:, None],
        "order": np.broadcast_to((bounds.lower > bounds.upper)[:, None], values.shape),
    }
    for name, fault in faults.items():
        if fault.any():
            i, j = np.argwhere(fault)[0]
            return (
                f"{name} in {fault.any(1).sum()} boxes: f({points[i, j]}) = {values[i, j]} "
                f"on [{low[i]}, {high[i]}], {[field[i].tolist() for field in bounds]}"
            )
    return None


def assert_sound(functions, low, high, seed=0):
    """Check named functions on the boxes, and return their enclosures by name."""
    points = points_in(np.random.default_rng(seed), low, high)
    flat = points.reshape(-1, *low.shape[1:])
    bounds = dict(zip(functions, enclosures(list(functions.values()), low, high), strict=True))
    values = jax.jit(jax.vmap(lambda x: [fn(x) for fn in functions.values()]))(flat)
    faults = [
        f"{name}: {fault}"
        for (name, found), value in zip(bounds.items(), jax.device_get(values), strict=True)
        if (fault := violations(found, low, high, points, value.reshape(points.shape[:2])))
    ]
    assert not faults, "\n".join(faults)
    return bounds
