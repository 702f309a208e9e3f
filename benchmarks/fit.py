"""The main job, against an expert's NumPy script with the same shortcuts and the same starts.

python -m benchmarks.fit [REPEATS]

The two take turns, and each figure is the median of the repeats.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.tools import cpu_seconds, run_python, write_starts

DATASET = "williford2006"


def main(repeats: int = 5) -> None:
    from attnfit import Problem
    from attnfit.inference.search.multistart import optimize

    problem, rows = Problem("microcircuit", DATASET), []
    (fit,), members, options = problem.fit().fits, problem.members([0]), problem.options()
    search = problem.objective, members, problem.starts(members, options.starts, 0), options
    with tempfile.TemporaryDirectory() as scratch:
        starts = write_starts(problem, [len(fit.start_losses)], options.starts, Path(scratch))
        ours = ["-m", "attnfit.fit", DATASET, "--out", scratch]
        peer = ["-m", "benchmarks.peer_microcircuit", f"datasets/{DATASET}.csv", starts, scratch]
        for repeat in range(repeats):
            cache = Path(scratch) / f"cache {repeat}"
            cold, theirs, warm = (run_python(command, cache) for command in (ours, peer, ours))
            searching, _ = cpu_seconds(lambda: optimize(*search, every_start=True))
            found = json.loads(theirs.output)
            rows.append([warm.cpu, cold.cpu, searching, theirs.cpu, theirs.cpu, found["seconds"]])
    print(f"{len(fit.start_losses)} starts; χ² {fit.loss:.4f}, the peer's {found['losses'][0]:.4f}")
    names = "Whole process, warm", "Whole process, cold", "The search alone, compiled"
    for name, (mine, other) in zip(names, np.median(rows, 0).reshape(2, 3).T, strict=True):
        print(f"{name}: {mine:.2f} CPU s, the peer {other:.2f}: {other / mine:.2f} times its speed")
    print(f"Peak memory: {warm.peak_mb:.0f} MB warm, {cold.peak_mb:.0f} cold")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
