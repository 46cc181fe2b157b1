"""Seconds for a bootstrap in a fresh process, whose heap is "kept" between batches or "freed"."""

import sys
from functools import partial

from benchmarks.memory import HAN, HAN_FORMULA
from benchmarks.timing import seconds
from mrformula import datasets, mr_glm
from mrformula.inference import refits

if __name__ == "__main__":
    if sys.argv[1] == "freed":
        refits.HEAP_TO_KEEP = 0
    data = datasets.simulate_han(2000, rng=1)
    print(*seconds(partial(mr_glm, HAN_FORMULA, data, **HAN, cov_type="bootstrap"), rounds=5))
