"""One proved draw from each row, by the cheapest of three ways that serves it.

Every attempt is exact under its own envelope and has fresh words, so a row may pass from one way to
the next after any number of rejections.
"""

import contextlib
import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxreject._density.family import Family, Row
from jaxreject._density.target import Target
from jaxreject._engine.devices import replicate, row_axes, shard_count
from jaxreject._engine.host import Pace
from jaxreject._engine.outcome import Outcome
from jaxreject._envelopes.cells.search.build import prove_envelope
from jaxreject._envelopes.cells.search.refinement import default_capacity
from jaxreject._envelopes.rows.alone import serve_alone, serve_in_full
from jaxreject._envelopes.rows.buckets import SAMPLED_ROWS, can_share, make_buckets
from jaxreject._envelopes.rows.output import NO_ROW, Concern, Sheet, Stage, Streams
from jaxreject._envelopes.rows.shared import concerns_of, serve_from_buckets
from jaxreject._envelopes.verdict import warn_if_marginal
from jaxreject._intervals import UnsupportedPrimitive
from jaxreject._jax.arrays import take, tree_where, tree_zeros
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

_GOLDEN = (math.sqrt(5) - 1) / 2


def draw_each(family: Family, key: Array, sharding: NamedSharding | None) -> Result:
    if family.size == 0:
        return _nothing(family)
    if sharding is not None:
        result, concern = _on_devices(family, key, sharding=sharding)
    elif is_eager():
        result, concern = _in_slices(jax.device_put(family), key)
    else:
        return _at_once(family, key)
    if is_eager() and np.asarray(concern.level) > 1:
        _warn_of_row(family, concern.row)
    return result


def _warn_of_row(family: Family, row: Array) -> None:
    """As `from_density` would, since the rows' own measurements are too rough to quote."""
    target = jax.device_get(_target_of(family, row))
    warn_if_marginal(target, prove_envelope(target, capacity=default_capacity(target))[1])


@compiled_with_low_effort
def _target_of(family: Family, row: Array) -> Target:
    return family.given(family.take(row))


def _in_slices(family: Family, key: Array) -> tuple[Result, Concern]:
    """Python gets a turn now and then, to answer Ctrl-C."""
    sheet = _begin(family, key)
    for serve, last, steps in ((_alone, Stage.MORE_CELLS, 16), (_in_full, Stage.FULL_BUILD, 1)):
        pace, is_open = Pace(steps), True
        while is_open:  # each program runs at least once, so that no later values compile it
            sheet = serve(family, key, sheet, np.int32(pace.steps))
            is_open = bool(_is_waiting(sheet.causes, np.int32(last)))
            pace.adjust(pace.steps)
    return _finished(family, sheet), sheet.concern


def _streams(key: Array, first_row: Any = 0) -> Streams:
    return Streams(HashKey.from_key(key), first_row)


@compiled_for_speed
def _begin(family: Family, key: Array) -> Sheet:
    return _shared(family, _streams(key), family.size, ())


@compiled_for_speed
def _alone(family: Family, key: Array, sheet: Sheet, steps: Array) -> Sheet:
    return serve_alone(family, _streams(key), sheet, steps)


@compiled_with_medium_effort
def _in_full(family: Family, key: Array, sheet: Sheet, steps: Array) -> Sheet:
    return serve_in_full(family, _streams(key), sheet, steps)


@compiled
def _is_waiting(causes: Array, last: Array) -> Array:
    return jnp.any((causes < 0) & (causes >= last))


@compiled_with_low_effort
def _nothing(family: Family) -> Result:
    return _result(family, Sheet.empty(family.target, 0), jnp.zeros(()))


@compiled
def _finished(family: Family, sheet: Sheet) -> Result:
    return _result(family, sheet, _value_at_fault(family, sheet))


@compiled
def _at_once(family: Family, key: Array) -> Result:
    sheet = _serve_all(family, _streams(key), family.size, ())
    return _result(family, sheet, _value_at_fault(family, sheet))


@compiled_for_speed
def _on_devices(family: Family, key: Array, *, sharding: NamedSharding) -> tuple[Result, Concern]:
    """Each device serves its own rows. All build the same buckets, from one sample of the rows."""
    axes, rows = row_axes(sharding), family.size
    split, everywhere = PartitionSpec(axes), PartitionSpec()

    def serve(columns: Row, rest: Family, key: Array) -> Any:
        own = dataclasses.replace(rest, columns=columns)
        first_row = lax.axis_index(axes) * (rows // shard_count(sharding))
        sheet = _serve_all(own, _streams(key, first_row), rows, axes)
        tallies, values = lax.all_gather((sheet.tally, _value_at_fault(own, sheet)), axes)
        first = jnp.argmax(tallies.fault.found)
        tally = tallies.total()._replace(fault=take(tallies.fault, first))
        concerns = lax.all_gather((sheet.concern.level, first_row + sheet.concern.row), axes)
        return sheet[:2], tally, take(values, first), Concern.none().including(*concerns)

    rest = replicate((dataclasses.replace(family, columns=()), key), sharding)
    columns = family.columns
    if sharding.mesh.explicit_axes:
        columns = jax.sharding.reshard(columns, NamedSharding(sharding.mesh, split))
    (samples, causes), tally, value, concern = jax.shard_map(
        serve,
        mesh=sharding.mesh,
        in_specs=(split, everywhere, everywhere),
        out_specs=(split, everywhere, everywhere, everywhere),
        check_vma=False,
    )(columns, *rest)
    return _result(
        family, Sheet(samples, causes, tally, jnp.asarray(NO_ROW), concern), value
    ), concern


def _serve_all(family: Family, streams: Streams, rows: int, axes: tuple[Any, ...]) -> Sheet:
    sheet = serve_alone(family, streams, _shared(family, streams, rows, axes), NO_ROW)
    return serve_in_full(family, streams, sheet, NO_ROW)


def _shared(family: Family, streams: Streams, rows: int, axes: tuple[Any, ...]) -> Sheet:
    """`rows` counts those on all devices."""
    sheet = Sheet.empty(family.target, family.size)
    if can_share(family, rows):
        # Work on the parameters alone may use any operation, but then they cannot be intervals.
        with contextlib.suppress(UnsupportedPrimitive):
            sample, places = _sample(family, streams, rows, axes)
            buckets = make_buckets(family, sample, rows)
            concern = sheet.concern.including(concerns_of(buckets, family, sample), places)
            return serve_from_buckets(buckets, family, streams, sheet._replace(concern=concern))
    return sheet


def _sample(
    family: Family, streams: Streams, rows: int, axes: tuple[Any, ...]
) -> tuple[Row, Array]:
    """Rows, and their places, which have no period. The ends are in, for sorted parameters."""
    places = (np.arange(SAMPLED_ROWS) + np.arange(SAMPLED_ROWS) * _GOLDEN % 1) / SAMPLED_ROWS
    places = np.append(places[:-1] * rows, rows - 1).astype(np.int32) - streams.first_row
    entries = take(family.columns, jnp.clip(places, 0, family.size - 1))
    if axes:
        is_own = (places >= 0) & (places < family.size)
        entries = lax.psum(tree_where(is_own, entries, tree_zeros(entries)), axes)
    return family.opened(entries), jnp.asarray(places, jnp.int32)


def _value_at_fault(family: Family, sheet: Sheet) -> Array:
    row = family.take(jnp.minimum(sheet.faulty_row, family.size - 1))
    return family.formula(sheet.tally.fault.point, row)


def _result(family: Family, sheet: Sheet, value: Array) -> Result:
    outcome = Outcome(sheet.samples, sheet.tally)
    result = make_result(outcome, Guarantee.PROVED, np.nan, value, causes=sheet.causes)
    return family.target.for_user(result)
