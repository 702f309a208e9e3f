"""Reading simulated trials from CSV, against `pandas.read_csv` alone.

python -m benchmarks.reading [ROWS ...]
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from attnfit.data.read import read_table

TRIALS_PER_NEURON = 1000


def write_trials(path: Path, rows: int) -> None:
    """Every neuron has the same simulated trials, which keeps writing quick."""
    random = np.random.default_rng(0)
    contrast = random.choice([0, 0.03, 0.06, 0.125, 0.25, 0.5, 1], TRIALS_PER_NEURON)
    attention = random.choice(["in", "away"], TRIALS_PER_NEURON)
    trials = zip(contrast, attention, random.poisson(2 + 20 * contrast), strict=True)
    block = "".join(f"NAME,{c},{a},{count},0.5\n" for c, a, count in trials)
    with path.open("w") as file:
        file.write("neuron,contrast,attention,count,duration\n")
        for neuron in range(rows // TRIALS_PER_NEURON):
            file.write(block.replace("NAME", f"unit{neuron}"))


def cost(read: Callable[[Path], Any], path: Path) -> tuple[float, float]:
    """CPU seconds, and the process's peak memory in GB."""
    start = time.process_time()
    read(path)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return time.process_time() - start, peak / (1e9 if sys.platform == "darwin" else 1e6)


def main(sizes: list[int]) -> None:
    print(f"{'trials':>12} {'read_table':>18} {'pandas.read_csv':>18} {'time ratio':>11}")
    # A fresh process for each reading, so that each has a peak of its own.
    processes = multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1)
    with tempfile.TemporaryDirectory() as folder, processes:
        for rows in sizes:
            write_trials(path := Path(folder, "simulated.csv"), rows)
            ours, peer = (
                min(processes.apply(cost, (read, path)) for _ in range(2))
                for read in (read_table, pd.read_csv)
            )
            cells = " ".join(f"{seconds:8.2f} s {gb:4.2f} GB" for seconds, gb in (ours, peer))
            print(f"{rows:12,} {cells} {ours[0] / peer[0]:11.2f}")


if __name__ == "__main__":
    main([int(float(size)) for size in sys.argv[1:]] or [10**5, 10**6, 10**7])
