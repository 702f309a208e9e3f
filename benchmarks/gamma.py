"""The gamma network against NEURON: CPU time per simulated second, and the rates of both.

    python -m benchmarks.gamma [--skip-rates] [--all-cores]

The first run installs NEURON into .venv-neuron and compiles its mechanisms, which needs a C++
compiler and make. Both simulators run on one core, in turns, so that they meet the same load.
"""

import argparse
import json
import os
import subprocess
import time
import venv
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from attnfit.compute.process import configure_process

HERE = Path(__file__).parent
ENVIRONMENT = HERE.parent / ".venv-neuron"
PYTHON, BUILD = ENVIRONMENT / "bin" / "python", ENVIRONMENT / "mechanisms"
REPEATS = 5


def set_up_neuron() -> None:
    if not PYTHON.exists():
        venv.create(ENVIRONMENT, with_pip=True)
    if subprocess.run([PYTHON, "-c", "import neuron, scipy"], capture_output=True).returncode:
        packages = ["neuron==9.0.2", "scipy", "setuptools"]
        subprocess.run([PYTHON, "-m", "pip", "install", "--quiet", *packages], check=True)
    BUILD.mkdir(exist_ok=True)
    path = f"{PYTHON.parent}{os.pathsep}{os.environ['PATH']}"
    subprocess.run(
        [PYTHON.parent / "nrnivmodl", os.path.relpath(HERE / "gamma_mechanisms", BUILD)],
        cwd=BUILD,
        env=os.environ | {"PATH": path},
        stdout=subprocess.DEVNULL,
        check=True,
    )


def in_neuron(model: Any, conditions: Any, seconds: float, output_cells: int) -> list[Any]:
    """NEURON's rates and CPU time for each condition."""
    wiring, (mean, depth) = model.wiring(conditions), model.drive(conditions)
    runs = [
        {
            "seed": i + 1,
            "seconds": seconds,
            "dt_ms": model.dt_ms,
            "output_cells": output_cells,
            "input_trains": model.input_trains,
            "to_interneurons": [float(g) for g in wiring.to_interneurons],
            "to_output": [float(g) for g in wiring.to_output],
            "inhibition": float(wiring.inhibition[i]),
            "tau_inhibition": float(wiring.tau_inhibition),
            "mean": mean[:, i].tolist(),
            "depth": depth[:, i].sum(-1).tolist(),
        }
        for i in range(len(conditions))
    ]
    done = subprocess.run(
        [PYTHON, HERE / "gamma_neuron.py"],
        input=json.dumps(runs),
        cwd=BUILD,
        env=os.environ | {"NEURON_MODULE_OPTIONS": "-nogui"},
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return json.loads(done.stdout.splitlines()[-1])


def speed(model: Any, conditions: Any) -> None:
    import jax

    def timer(rows: Any, trials: int) -> Callable[[], float]:
        sized = model.replace(trials=trials, output_cells=1, settle_ms=200, duration_ms=1800)
        chosen = conditions[rows]

        def cost() -> float:
            began = time.process_time()
            jax.block_until_ready(sized.run(chosen))
            return (time.process_time() - began) / (2 * trials * len(chosen))

        first = cost()
        print(f"First call, with compilation: {first * 2 * trials * len(chosen):.1f} CPU s")
        return cost

    both = slice(5, 6)
    contenders = {
        "NEURON": lambda: in_neuron(model, conditions[both], 9.8, 1)[0]["cpu_s"] / 10,
        "attnfit, 1 trial": timer(both, 1),
        "attnfit, 64 trials of one condition": timer(both, 64),
        "attnfit, 32 trials of 7 conditions": timer(slice(0, 7), 32),
    }
    costs = np.array([[cost() for cost in contenders.values()] for _ in range(REPEATS)])
    print(f"\nCPU s per simulated s, and times faster than NEURON: median (range) of {REPEATS}")
    for name, cost, ratio in zip(contenders, costs.T, (costs[:, :1] / costs).T, strict=True):
        spread = f"({ratio.min():.1f} to {ratio.max():.1f})"
        print(f"{name:38}{np.median(cost):8.4f}{np.median(ratio):7.1f} {spread}")


def rates(label: str, model: Any, conditions: Any, names: list[str]) -> float:
    """Print both simulators' rates, and give the largest difference."""
    ours, largest = model.replace(trials=256).run(conditions), 0.0
    for row, theirs in enumerate(in_neuron(model, conditions, 240, 16)):
        for cell in ("output", "interneuron"):
            trials = np.asarray(getattr(ours, cell)[row])
            largest = max(largest, abs(trials.mean() - theirs[cell]))
            print(
                f"{label:9}{names[row]:36}{cell:13}"
                f"{trials.mean():6.2f} ± {trials.std(ddof=1) / np.sqrt(len(trials)):.2f}"
                f"{theirs[cell]:9.2f} ± {theirs[f'{cell}_error']:.2f}",
                flush=True,
            )
    return largest


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skip-rates", action="store_true", help="measure only the speed")
    parser.add_argument("--all-cores", action="store_true", help="do not pin to one core")
    arguments = parser.parse_args()
    set_up_neuron()
    if hasattr(os, "sched_setaffinity") and not arguments.all_cores:
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    configure_process()
    from attnfit.models.spiking.gamma_feedforward.model import GammaFeedforward
    from attnfit.papers.gamma_feedforward.experiments import CONDITIONS, table_1

    conditions, _ = table_1()
    speed(GammaFeedforward(), conditions)
    if arguments.skip_rates:
        return
    names = [f"{name}{regime}" for regime in ("", ", deep") for name in CONDITIONS]
    print(f"\n{'Spikes/s, ± standard error':59}{'attnfit':16}NEURON")
    cases = [
        ("printed", GammaFeedforward(), [0, 2, 5]),
        ("fitted", GammaFeedforward.fitted(), [5, 8, 11]),
        ("shared", GammaFeedforward(input_trains="shared"), [0, 5]),
    ]
    largest = max(
        rates(label, model, conditions[np.array(rows)], [names[row] for row in rows])
        for label, model, rows in cases
    )
    print(f"Largest difference: {largest:.2f} spikes/s")
    if largest > 0.5:
        raise SystemExit("The two simulators differ by more than 0.5 spikes/s.")


if __name__ == "__main__":
    main()
