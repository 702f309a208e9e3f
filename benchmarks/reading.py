"""Reading simulated trials, against what a user would write with NumPy and pandas alone.

python -m benchmarks.reading [RESPONSES ...]
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
from scipy.io import loadmat, savemat

from attnfit.data.read import read_table

CONTRASTS, STATES, TRIALS = [0, 0.03, 0.1, 0.3, 1], ["away", "in"], 100
AXES = ["neuron", "contrast", "attention", "trial"]
LEVELS = {"contrast": CONTRASTS, "attention": STATES}


def write(folder: Path, responses: int) -> None:
    shape = (responses // (10 * TRIALS), len(CONTRASTS), len(STATES), TRIALS)
    rates = np.random.default_rng(0).poisson(12, shape) / 0.5
    np.save(folder / "npy.npy", rates)
    np.save(folder / "nan.npy", np.where(np.arange(TRIALS) < 0.9 * TRIALS, rates, np.nan))
    savemat(folder / "mat.mat", {"rates": rates})
    with h5py.File(folder / "h5.h5", "w") as file:
        file["rates"] = rates
    # Every neuron has the same rows, which keeps writing quick.
    rows = long_frame(rates[:1]).assign(neuron="NAME").to_csv(index=False, header=False)
    with (folder / "csv.csv").open("w") as file:
        file.write(",".join([*AXES, "rate"]) + "\n")
        file.writelines(rows.replace("NAME", f"unit{neuron}") for neuron in range(len(rates)))


def long_frame(rates: np.ndarray) -> pd.DataFrame:
    """The quickest way that we know to a row for each response. It checks nothing."""
    levels = [np.arange(len(rates)), np.array(CONTRASTS), np.arange(2), np.arange(TRIALS)]
    grids = np.meshgrid(*levels, indexing="ij")
    columns = {name: grid.ravel() for name, grid in zip(AXES, grids, strict=True)}
    return pd.DataFrame(columns | {"rate": rates.ravel()}, copy=False)


def peer(path: Path) -> pd.DataFrame:
    if path.suffix == ".csv":
        return pd.read_csv(path)
    if path.suffix == ".h5":
        with h5py.File(path) as file:
            return long_frame(np.asarray(file["rates"]))
    frame = long_frame(np.load(path) if path.suffix == ".npy" else loadmat(path)["rates"])
    return frame.loc[frame["rate"].notna()] if path.stem == "nan" else frame


def cost(read: Callable[[Path], Any], path: Path) -> tuple[float, float]:
    """CPU seconds, the best of three, and the process's peak memory in GB."""
    seconds = []
    for _ in range(1 if path.suffix == ".csv" else 3):
        start = time.process_time()
        read(path)
        seconds.append(time.process_time() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return min(seconds), peak / (1e9 if sys.platform == "darwin" else 1e6)


def main(sizes: list[int]) -> None:
    print(f"{'responses':>12} {'file':>5} {'read_table':>18} {'peer':>18} {'time ratio':>11}")
    # A fresh process for each reading, so that each has a peak of its own.
    processes = multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1)
    with tempfile.TemporaryDirectory() as folder, processes:
        for size in sizes:
            processes.apply(write, (Path(folder), size))
            for name in ("npy.npy", "nan.npy", "mat.mat", "h5.h5", "csv.csv"):
                kind = Path(name).stem
                options = {} if kind == "csv" else {"axes": AXES, "levels": LEVELS}
                ours, theirs = (
                    processes.apply(cost, (read, Path(folder, name)))
                    for read in (partial(read_table, **options), peer)
                )
                cells = " ".join(f"{seconds:8.3f} s {gb:4.2f} GB" for seconds, gb in (ours, theirs))
                print(f"{size:12,} {kind:>5} {cells} {ours[0] / theirs[0]:11.2f}")


if __name__ == "__main__":
    main([int(float(size)) for size in sys.argv[1:]] or [10**6, 10**7])
