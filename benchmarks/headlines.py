"""The main table of each hot path: a short run, to compare JAX versions or devices."""

from collections.abc import Iterator

from benchmarks import given_proposal, per_row, proved, set_up
from benchmarks.harness import Table


def run() -> Iterator[Table]:
    yield proved.against_scipy()
    yield given_proposal.speed(2 / 3, 4_000_000)
    yield given_proposal.speed(0.01, 100_000)
    yield per_row.different_gammas()
    yield set_up.first_draw()
