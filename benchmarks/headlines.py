"""The main table of each hot path: a short run, to try another device."""

from collections.abc import Iterator

from benchmarks import drawing, given_proposal, per_row
from benchmarks.harness import Table
from benchmarks.set_up.first_draw import first_draw


def run() -> Iterator[Table]:
    yield from drawing.run()
    yield given_proposal.speed(2 / 3, 4_000_000)
    yield given_proposal.speed(0.01, 100_000)
    yield per_row.different_gammas()
    yield first_draw()
