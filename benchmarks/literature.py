"""The targets of "Pliable Rejection Sampling" (Erraqabi et al., ICML 2016), in its own measure."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxreject as rj
from benchmarks.harness import Table
from jaxreject._density.splits import make_root_box
from jaxreject._envelopes.cells.search.refinement import refine
from jaxreject._jax.eager.hosting import compiled_or_interpreted
from tests import targets
from tests.checks import assert_mean

# Target, domain, mean, budget of evaluations, and the paper's figures for A* and for itself.
ROWS = [
    ("sinusoid, 2-D", targets.sinusoid, ([0, 0], [1, 1]), 0.5, 10**6, 0.761, 0.664),
    ("clutter, 1-D", targets.clutter, (-np.inf, np.inf), 0.88103, 10**5, 0.894, 0.795),
    ("clutter, 2-D", targets.clutter, targets.whole_space(2), 1.87219, 10**5, 0.561, 0.510),
]
CELLS = 512
CHUNK = 10_000


@compiled_or_interpreted
def boxes_bounded(target: Any) -> Any:
    return refine(target, make_root_box(target.domain, target.drawn.dtype), CELLS).boxes_bounded


def cost_of_a_box(dimension: int) -> int:
    """Two ends, an offset, a radius and a slope per coordinate; and two ordinary probes."""
    return 4 + dimension + 2


def draws_within(budget: int, log_density: Any, domain: Any, mean: float) -> tuple[int, int]:
    sampler = rj.from_density(log_density, domain, max_cells=CELLS)
    boxes = int(boxes_bounded(sampler._exact_target))
    spent = set_up = boxes * cost_of_a_box(sampler._target.dimension)
    draws = 0
    for result in sampler.stream(jax.random.key(0), 10**10, chunk_size=CHUNK):
        if draws == 0:
            assert_mean(result.samples, mean)
        spent += result.num_evaluations
        if spent > budget:
            break
        draws += CHUNK
    return set_up, draws


def run() -> Iterator[Table]:
    rows = []
    for name, log_density, domain, mean, budget, *published in ROWS:
        set_up, draws = draws_within(budget, log_density, domain, mean)
        rows.append([name, f"{budget:,}", f"{set_up:,}", draws / budget, *published])
    yield Table(
        "Draws per density evaluation",
        f"With `max_cells={CELLS}`, until the budget is spent, set-up included. Bounding one box "
        "in d dimensions counts as d + 6 evaluations: it carries d + 4 numbers through the formula "
        "where an evaluation carries one, and each box is probed twice. Every box that a wanted "
        "cut tries is counted, kept or not. While sampling, a proposal counts if the squeeze left "
        "it open, which is why the figure exceeds 1. Idle lanes of a vectorised step do not count. "
        "The published figures are Tables 1 and 2 of Erraqabi, Valko, Carpentier and Maillard, "
        '"Pliable Rejection Sampling" (ICML 2016), whose clutter data may differ from ours point '
        "by point.",
        ["Target", "Budget", "Of which set-up", "jaxreject", "A* sampling", "Pliable"],
        rows,
    )
