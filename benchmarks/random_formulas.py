"""Is any random formula silently wrong?

`python -m benchmarks.random_formulas FIRST LAST` tries those seeds, prints each case that is not
right, and then the counts.
"""

import collections
import concurrent.futures
import multiprocessing
import os
import sys

from tests.effort import cheap_flags, spend_less
from tests.sweep.formulas import VARIANTS, outcome

if __name__ == "__main__":
    os.environ["XLA_FLAGS"] = cheap_flags()
    seeds, counts = range(*map(int, sys.argv[1:])), collections.Counter[str]()
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(
        mp_context=context, max_tasks_per_child=100, initializer=spend_less
    ) as pool:
        for seed, (found, text) in zip(
            seeds, pool.map(outcome, seeds, chunksize=VARIANTS), strict=True
        ):
            counts[found] += 1
            if found != "right":
                print(seed, found, text[:300], file=sys.stderr)
    print(dict(counts))
