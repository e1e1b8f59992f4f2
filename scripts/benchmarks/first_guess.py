"""How often the default first guess reaches the minimum that a solve from the truth reaches."""

import argparse
import statistics
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from _common import CASE_1, OPTIONS, header, row, summary


def compare(options: list[object], seed: int) -> tuple[bool, bool, bool, float]:
    with tempfile.TemporaryDirectory() as folder:
        grown = summary(*options, "-twin_seed", seed, "-twin_output", folder)
        best = summary(*options, "-twin_seed", seed, "-first_guess", Path(folder, "truth.csv"))
    return grown["cost"] <= 1.01 * best["cost"], grown["converged"], bool(grown["warnings"]), grown["seconds"]["total"]


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seeds", type=int, default=20)
seeds = range(parser.parse_args().seeds)
header("case", "within 1% of the solve from the truth", "converged", "warned", "median seconds")
for case, options in (1, CASE_1), (2, [*CASE_1, "-options_file", OPTIONS / "state-case2.opts"]):
    with ThreadPoolExecutor(2) as pool:
        *counts, seconds = zip(*pool.map(partial(compare, options), seeds), strict=True)
    row([case, *(f"{sum(count)} of {len(seeds)}" for count in counts), f"{statistics.median(seconds):.1f}"])
