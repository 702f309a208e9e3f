"""Time and peak memory of `attnfit fit` as the number of simulated neurons grows.

python -m benchmarks.scaling [NEURONS ...]
"""

import sys
import tempfile
from pathlib import Path

from benchmarks.tools import contrast_design, run_python, simulated_population, varied

CELL = {"r_max": 50, "spontaneous": 5, "c50": 0.15, "n": 2, "attention_gain": 1.6}


def main(sizes: list[int]) -> None:
    truths = varied(CELL, 100)
    with tempfile.TemporaryDirectory() as scratch:
        file, cache = Path(scratch) / "simulated.csv", Path(scratch) / "cache"
        command = ["-m", "attnfit.fit", file, "--model", "contrast-gain", "--out", scratch]
        for number, size in enumerate([2, *sizes]):
            cells = [truths[i % len(truths)] for i in range(size)]
            simulated_population("contrast-gain", contrast_design(), cells).to_csv(
                file, index=False
            )
            cost = run_python([*command, "--pdf-neurons", 0], cache)
            if number:  # the first run only fills the compilation cache
                print("{} neurons: {:.1f} CPU s, {:.1f} s, {:.0f} MB".format(size, *cost[:3]))


if __name__ == "__main__":
    main([int(size) for size in sys.argv[1:]] or [100, 1000, 10_000])
