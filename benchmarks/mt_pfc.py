"""The MT–PFC loop against Brian2: CPU time per simulated second, and the rates of both.

    python -m benchmarks.mt_pfc [--trials 32] [--fine]

The first run installs Brian2 into .venv-brian2; it needs a C++ compiler and make. Both simulators
run on one core. Neither's compilation is timed.
"""

import argparse
import os
import subprocess
import tempfile
import time
import venv
from pathlib import Path
from typing import Any

import numpy as np

from attnfit.compute.process import configure_process

HERE = Path(__file__).parent
ENVIRONMENT = HERE.parent / ".venv-brian2"
PYTHON = ENVIRONMENT / "bin" / "python"
TRIAL_S, BIN_MS = 4.3, 100
POPULATIONS = ("mt_e", "mt_i", "pfc_e", "pfc_i")
PERIODS = {"delay": slice(25, 33), "test": slice(35, 43)}

Counts = dict[str, Any]
"""For each population, spikes by trial, bin and cell."""


def in_brian2(trials: int) -> Counts:
    if not PYTHON.exists():
        venv.create(ENVIRONMENT, with_pip=True)
    if subprocess.run([PYTHON, "-c", "import brian2"], capture_output=True).returncode:
        packages = ["brian2==2.9.0", "numpy==2.2.6", "setuptools"]
        subprocess.run([PYTHON, "-m", "pip", "install", "--quiet", *packages], check=True)
    with tempfile.TemporaryDirectory() as folder:
        result = Path(folder) / "result.npz"
        subprocess.run([PYTHON, HERE / "mt_pfc_brian2.py", str(trials), result], check=True)
        return dict(np.load(result))


def in_attnfit(trials: int, **settings: Any) -> Counts:
    from attnfit.models.spiking.mt_pfc.model import MtPfc
    from attnfit.models.spiking.mt_pfc.recording import record

    began = time.process_time()
    recording = record(MtPfc(trials=trials, **settings), bin_ms=BIN_MS)
    cpu_s = time.process_time() - began
    return {name: recording.spikes(name)[0] for name in POPULATIONS} | {"cpu_s": cpu_s}


def statistics(counts: Counts) -> dict[str, tuple[float, float]]:
    """Means and their standard errors, over the trials in which PFC held a bump."""
    from attnfit.models.spiking.mt_pfc.model import holds_bump
    from attnfit.models.spiking.ring import first_harmonic

    def rates(name: str, period: str) -> Any:
        return counts[name][:, PERIODS[period]].mean(1) * 1000 / BIN_MS

    held, found = holds_bump(rates("pfc_e", "delay")), {}
    for period in PERIODS:
        for name in POPULATIONS:
            found[f"{period}, {name} mean"] = rates(name, period)[held].mean(-1)
            if name.endswith("e"):
                found[f"{period}, {name} cosine"] = abs(first_harmonic(rates(name, period)[held]))
    print(f"  a bump in {held.sum()} of {len(held)} trials")
    return {key: (x.mean(), x.std(ddof=1) / np.sqrt(len(x))) for key, x in found.items()}


def compare(ours: Counts, theirs: Counts, name: str) -> float:
    """Print both sets of rates, and give their largest difference in standard errors."""
    print(f"\nattnfit, then {name}:")
    a, b, largest = statistics(ours), statistics(theirs), 0.0
    print(f"{'Spikes/s, ± standard error':28}{'attnfit':>14}{name:>16}{'gap in errors':>16}")
    for key in a:
        gap = (a[key][0] - b[key][0]) / np.hypot(a[key][1], b[key][1])
        largest = max(largest, abs(gap))
        cells = "".join(f"{mean:9.2f} ± {error:.2f}" for mean, error in (a[key], b[key]))
        print(f"{key:26}{cells}{gap:16.1f}")
    return largest


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=32, help="of 4.3 s, in each simulator")
    parser.add_argument("--fine", action="store_true", help="also compare with a 0.02 ms step")
    arguments = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    configure_process()

    trials, short = arguments.trials, {"settle_ms": 0, "cue_ms": 0, "delay_ms": 0, "onset_ms": 0}
    for batch in (trials, 1):
        in_attnfit(batch, count_ms=BIN_MS, **short)
    ours, theirs, alone = in_attnfit(trials), in_brian2(trials), in_attnfit(1)
    # Timed on both sides of Brian2's run, so that a change in the machine's load shows in both.
    ours["cpu_s"] = (ours["cpu_s"] + in_attnfit(trials)["cpu_s"]) / 2
    peer = theirs["cpu_s"] / (trials * TRIAL_S)
    print(f"{'':22}{'CPU s per simulated s':>22}{'times faster':>14}")
    for name, cost in (
        ("Brian2", peer),
        (f"attnfit, {trials} trials", ours["cpu_s"] / (trials * TRIAL_S)),
        ("attnfit, 1 trial", alone["cpu_s"] / TRIAL_S),
    ):
        print(f"{name:22}{cost:22.3f}{peer / cost:14.1f}")

    largest = compare(ours, theirs, "Brian2")
    if arguments.fine:
        compare(ours, in_attnfit(trials, seed=1, dt_ms=0.02, nmda_dt_ms=0.02), "0.02 ms step")
    if not largest < 3:
        raise SystemExit("The two simulators differ by 3 standard errors or more.")


if __name__ == "__main__":
    main()
