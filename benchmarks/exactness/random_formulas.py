"""Is any random formula silently wrong?

`python -m benchmarks.exactness.random_formulas FIRST LAST` tries those seeds, prints each case
that is not right, and the counts so far after every 500.
"""

import collections
import concurrent.futures
import multiprocessing
import os
import sys

from tests.effort import cheap_flags, spend_less
from tests.sweep.formulas import VARIANTS, outcome

SEEDS_PER_POOL = 50 * VARIANTS  # then new workers take over, before compiled programs pile up

if __name__ == "__main__":
    os.environ["XLA_FLAGS"] = cheap_flags()
    seeds, counts = range(*map(int, sys.argv[1:])), collections.Counter[str]()
    context = multiprocessing.get_context("spawn")
    for start in range(0, len(seeds), SEEDS_PER_POOL):
        batch = seeds[start : start + SEEDS_PER_POOL]
        with concurrent.futures.ProcessPoolExecutor(None, context, spend_less) as pool:
            outcomes = pool.map(outcome, batch, chunksize=VARIANTS)
            for seed, (found, text) in zip(batch, outcomes, strict=True):
                counts[found] += 1
                if found != "right":
                    print(seed, found, text[:300], file=sys.stderr)
        print(dict(counts), flush=True)
