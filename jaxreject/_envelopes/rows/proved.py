"""One draw from each row under a proved envelope, by the cheapest of three ways that serves it.

The search that `from_density` makes pays for itself over many draws, but here each target gives
only one. So each way takes the rows that the one before it left open:

1. Rows with similar parameters share an envelope (`buckets.py` and `bucket_draws.py`).
2. A row gets a few cells of its own (`row_by_row.py`).
3. A row gets the full build and the verdict of `from_density` (also in `row_by_row.py`).

Every attempt is exact under its own envelope and has fresh random words, so a row may pass from one
way to the next after any number of rejections.
"""

import contextlib
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxreject._density.family import Family, Row
from jaxreject._density.target import Target
from jaxreject._engine.devices import replicate, row_axes, shard_count
from jaxreject._engine.host import Pace
from jaxreject._engine.outcome import Outcome, Tally
from jaxreject._engine.queue import NO_INDEX
from jaxreject._envelopes.rows.bucket_draws import serve_from_buckets
from jaxreject._envelopes.rows.buckets import can_share
from jaxreject._envelopes.rows.row_by_row import full_build, serve_in_full, serve_under_own_cells
from jaxreject._envelopes.rows.state import RowRandomness, RowsOutput, Stage, WorstRounding
from jaxreject._envelopes.verdict import warn_if_marginal
from jaxreject._intervals import UnsupportedPrimitive
from jaxreject._jax.arrays import PyTree, take
from jaxreject._jax.random import HashKey
from jaxreject._jax.xla.compiling import (
    compiled,
    compiled_for_speed,
    compiled_with_low_effort,
    compiled_with_medium_effort,
    is_eager,
)
from jaxreject._result import Result, make_result
from jaxreject._status import Guarantee

# After the buckets: each program of an eager call, the last stage it serves, and its first steps.
_EAGER_WAYS = (
    (compiled_for_speed(serve_under_own_cells), Stage.MORE_CELLS, 16),
    (compiled_with_medium_effort(serve_in_full), Stage.FULL_BUILD, 1),
)


def draw_each(family: Family, key: Array, sharding: NamedSharding | None) -> Result:
    """Draw once from each row. An eager call also warns of the row whose rounding looks worst."""
    if family.size == 0:
        return _no_rows(family)
    if sharding is not None:
        result, rounding = _on_devices(family, key, sharding=sharding)
    elif is_eager():
        result, rounding = _in_slices(jax.device_put(family), key)
    else:
        return _at_once(family, key)
    if is_eager() and np.asarray(rounding.level) > 1:
        # The rows' own measurements are too rough to quote, so this row gets a full build.
        target = jax.device_get(_target_of(family, rounding.row))
        warn_if_marginal(target, full_build(target)[1])
    return result


@compiled_with_low_effort
def _target_of(family: Family, row: Array) -> Target:
    return family.target_of(family.take(row))


@compiled_with_low_effort
def _no_rows(family: Family) -> Result:
    return _result(family, *RowsOutput.empty(family.target, 0)[:3], jnp.zeros(()))


def _in_slices(family: Family, key: Array) -> tuple[Result, WorstRounding]:
    """Serve the rows in short calls, so that Python can answer Ctrl-C between them."""
    randomness, output = compiled_for_speed(_start)(family, key)
    for serve, last_stage, steps in _EAGER_WAYS:
        pace, is_open = Pace(steps), True
        while is_open:  # each program runs at least once, so that no later values compile it
            output = serve(family, randomness, output, np.int32(pace.steps))
            is_open = bool(_is_any_waiting(output.causes, np.int32(last_stage)))
            pace.adjust(pace.steps)
    return compiled(_finish)(family, output), output.rounding


@compiled
def _is_any_waiting(causes: Array, last_stage: Array) -> Array:
    return jnp.any((causes < 0) & (causes >= last_stage))


@compiled
def _at_once(family: Family, key: Array) -> Result:
    return _finish(family, _serve_the_rest(family, *_start(family, key)))


@compiled_for_speed
def _on_devices(
    family: Family, key: Array, *, sharding: NamedSharding
) -> tuple[Result, WorstRounding]:
    """Have each device serve its own rows. All build the same buckets, from one sample of rows."""
    axes = row_axes(sharding)
    split, everywhere = PartitionSpec(axes), PartitionSpec()

    def serve(columns: Row, rest: Family, key: Array) -> PyTree:
        own = dataclasses.replace(rest, columns=columns)
        randomness, output = _start(own, key, sharding)
        output = _serve_the_rest(own, randomness, output)
        tallies, values = lax.all_gather((output.tally, _value_at_fault(own, output)), axes)
        first = jnp.argmax(tallies.fault.found)
        tally = tallies.total()._replace(fault=take(tallies.fault, first))
        rounding = output.rounding._replace(row=randomness.first_row + output.rounding.row)
        roundings = lax.all_gather(rounding, axes)
        return output[:2], tally, take(values, first), take(roundings, jnp.argmax(roundings.level))

    rest = replicate((dataclasses.replace(family, columns=()), key), sharding)
    columns = family.columns
    if sharding.mesh.explicit_axes:
        columns = jax.sharding.reshard(columns, NamedSharding(sharding.mesh, split))
    (samples, causes), tally, value, rounding = jax.shard_map(
        serve,
        mesh=sharding.mesh,
        in_specs=(split, everywhere, everywhere),
        out_specs=(split, everywhere, everywhere, everywhere),
        check_vma=False,
    )(columns, *rest)
    return _result(family, samples, causes, tally, value), rounding


def _start(
    family: Family, key: Array, sharding: NamedSharding | None = None
) -> tuple[RowRandomness, RowsOutput]:
    """Serve the rows that can share envelopes. With `sharding`, `family` is one device's rows."""
    axes, rows = row_axes(sharding) if sharding else (), family.size * shard_count(sharding)
    first_row = lax.axis_index(axes) * family.size if axes else np.int32(0)
    randomness = RowRandomness(HashKey.from_key(key), first_row)
    if can_share(family, rows):
        # Work on the parameters alone may use any operation, but then they cannot be intervals.
        with contextlib.suppress(UnsupportedPrimitive):
            return randomness, serve_from_buckets(family, randomness, rows, axes)
    return randomness, RowsOutput.empty(family.target, family.size)


def _serve_the_rest(family: Family, randomness: RowRandomness, output: RowsOutput) -> RowsOutput:
    """Serve every open row, with no limit on the steps."""
    output = serve_under_own_cells(family, randomness, output, NO_INDEX)
    return serve_in_full(family, randomness, output, NO_INDEX)


def _finish(family: Family, output: RowsOutput) -> Result:
    return _result(family, *output[:3], _value_at_fault(family, output))


def _value_at_fault(family: Family, output: RowsOutput) -> Array:
    """Evaluate the log-density of the lowest row that failed at its fault, for the message."""
    row = family.take(jnp.minimum(output.faulty_row, family.size - 1))
    return family.formula(output.tally.fault.point, row)


def _result(family: Family, samples: Array, causes: Array, tally: Tally, value: Array) -> Result:
    result = make_result(Outcome(samples, tally), Guarantee.PROVED, np.nan, value, causes=causes)
    return family.target.to_user_dtypes(result)
