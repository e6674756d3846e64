"""Every family of the sweep against SciPy: is any case silently wrong?

`python -m benchmarks.exactness.sweep [NAME...]` prints each case that is not right, and then
the counts that docs/explanation/guarantees.md shows.
"""

import collections
import concurrent.futures
import multiprocessing
import os
import sys
from typing import Any
from unittest import mock

from benchmarks.harness import Table
from tests.effort import cheap_flags, spend_less
from tests.sweep.cases import DRAWS, sweep
from tests.sweep.families import DISCRETE, FAMILIES

OUTCOMES = ("right", "refused", "wrong")


def sweep_family(name: str) -> list[tuple[str, str, str]]:
    """Both forms alone. Every third family also has one of them times a normal coordinate."""
    rows, place = [], list(FAMILIES).index(name)
    products = [(place % 2 == 0, True)] * (place % 3 == 0)
    for is_naive, is_product in [(False, False), (True, False), *products]:
        form = "`log(pdf)`" if is_naive else "in logs"
        for case, outcome, evidence in sweep(name, is_naive, is_product):
            rows.append((case.kind, "times a normal" if is_product else form, outcome))
            if outcome != "right":
                print(
                    name, form, "2-D" * is_product, case, outcome, evidence[:150], file=sys.stderr
                )
    return rows


def counts(names: list[str]) -> Table:
    context = multiprocessing.get_context("spawn")
    with (
        mock.patch.dict(os.environ, XLA_FLAGS=cheap_flags()),
        concurrent.futures.ProcessPoolExecutor(mp_context=context, initializer=spend_less) as pool,
    ):
        found = collections.Counter(row for rows in pool.map(sweep_family, names) for row in rows)
    groups = dict.fromkeys(row[:2] for row in found)
    rows: list[list[Any]] = [[*group, *(found[*group, o] for o in OUTCOMES)] for group in groups]
    rows.append(["All", "", *(sum(row[2 + i] for row in rows) for i in range(3))])
    discrete = len(set(names) & set(DISCRETE))
    return Table(
        "SciPy's families",
        f"{len(names) - discrete} continuous and {discrete} discrete families through `rj.sample` "
        f"with its defaults, {DRAWS:,} draws for each case, compiled at XLA's lowest effort to "
        "save time. A case is wrong if it is not refused and fails a test against SciPy's "
        "distribution function, warning or no warning. An acceptance rate below a quarter "
        "counts as refused. Every third family is also multiplied by a normal coordinate.",
        ["Case", "Written", *map(str.capitalize, OUTCOMES)],
        rows,
    )


if __name__ == "__main__":
    print(counts(sys.argv[1:] or list(FAMILIES)).markdown())
