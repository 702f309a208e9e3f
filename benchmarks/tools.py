"""What the benchmarks of rate models share: timing, and simulated populations."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from attnfit.compute.process import configure_process

configure_process()


class Cost(NamedTuple):
    cpu: float
    wall: float
    peak_mb: float
    output: str


def run_python(arguments: Sequence[object], cache: Path) -> Cost:
    """The cost of a fresh process, imports included; an empty `cache` makes it compile."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_COMPILATION")}
    environment["ATTNFIT_CACHE"] = str(cache)
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        began = time.perf_counter()
        command = [sys.executable, *map(str, arguments)]
        process = subprocess.Popen(command, env=environment, stdout=output, stderr=errors)
        _, status, usage = os.wait4(process.pid, 0)
        wall = time.perf_counter() - began
        output.seek(0), errors.seek(0)
        if status:
            raise RuntimeError(f"{command} failed:\n{errors.read()}")
        megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
        return Cost(usage.ru_utime + usage.ru_stime, wall, megabytes, output.read())


def cpu_seconds(work: Callable[[], Any]) -> tuple[float, Any]:
    began = time.process_time()
    result = work()
    return time.process_time() - began, result


def simulated_population(
    model: str,
    design: pd.DataFrame,
    truths: Sequence[dict[str, float]],
    seed: int = 0,
    trials: int = 20,
    counts: bool = False,
) -> pd.DataFrame:
    """A simulated neuron for each truth, from `trials` one-second trials of each condition.

    Counts are Poisson totals; means have Gaussian noise of the same size, with a known SEM.
    """
    from attnfit import read_table, simulate

    rng, table, known = np.random.default_rng(seed), read_table(design), {}
    for truth in truths:
        if (key := repr(truth)) not in known:
            known[key] = simulate(model, table, truth)
    mean = np.concatenate([known[repr(truth)] for truth in truths])
    frame = design.iloc[np.tile(np.arange(len(design)), len(truths))]
    frame = frame.assign(neuron=[f"simulated {i // len(design)}" for i in range(len(frame))])
    if counts:
        return frame.assign(count=rng.poisson(mean * trials), duration=trials)
    sem = np.sqrt(np.maximum(mean, 1) / trials)
    return frame.assign(rate=rng.normal(mean, sem), sem=sem)


def varied(centre: dict[str, float], count: int, seed: int = 0) -> list[dict[str, float]]:
    """`count` sets of values, each within a factor of 1.3 of `centre`."""
    rng = np.random.default_rng(seed)
    return [{n: v * 1.3 ** rng.uniform(-1, 1) for n, v in centre.items()} for _ in range(count)]


def contrast_design() -> pd.DataFrame:
    """Eleven contrasts, attended and not."""
    contrast = np.append(0, np.geomspace(0.02, 1, 10))
    return pd.DataFrame({"contrast": np.tile(contrast, 2), "attention": np.repeat([0, 1], 11)})
