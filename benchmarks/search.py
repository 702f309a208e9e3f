"""How often the default search finds what 128 other starts find, and at what cost.

python -m benchmarks.search TABLE [MODEL]
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.tools import run_python


def main(table: str, model: str = "microcircuit") -> None:
    with tempfile.TemporaryDirectory() as scratch:
        command = ["-m", "attnfit.fit", table, "--model", model, "--out", scratch, "--json"]
        thorough, usual = (
            run_python([*command, *more], Path(scratch) / "cache")
            for more in (["--starts", 128, "--seed", 1], [])
        )
    fits, best = (json.loads(run.output)["fits"] for run in (usual, thorough))
    ratios = np.array([fit["loss"] / other["loss"] for fit, other in zip(fits, best, strict=True)])
    starts = np.mean([len(fit["start_losses"]) for fit in fits])
    print(f"{(ratios <= 1.01).sum()} of {len(fits)} within 1%, from {starts:.0f} starts on average")
    print("{:.0f} CPU s, {:.0f} s, {:.0f} MB".format(*usual[:3]))


if __name__ == "__main__":
    main(*sys.argv[1:])
