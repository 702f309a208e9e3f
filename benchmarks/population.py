"""Simulated neurons with a closed-form model, against a loop over lmfit from the same starts.

python -m benchmarks.population [STARTS [NEURONS [PEER_NEURONS]]]

lmfit fits the first PEER_NEURONS, and its time is scaled up, since a loop is linear.
"""

import json
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import lmfit
import numpy as np

from benchmarks.tools import contrast_design, cpu_seconds, run_python, simulated_population, varied

OURS = """
import json, sys
from attnfit.compute.process import configure_process
configure_process()
from attnfit import Problem
print(json.dumps([fit.loss for fit in Problem(*sys.argv[1:4]).fit(int(sys.argv[4])).fits]))
"""


def contrast_gain(p: dict[str, float], c: Any) -> np.ndarray:
    contrast = c.contrast[:, 0] * (1 + (p["attention_gain"] - 1) * c.attended[:, 0])
    driven = contrast ** p["n"]
    return p["spontaneous"] + p["r_max"] * driven / (driven + p["c50"] ** p["n"])


def lee_maunsell(p: dict[str, float], c: Any) -> np.ndarray:
    """For a preferred and a null stimulus."""
    driven, s, blank = c.contrast ** p["n"], p["s"], p["spontaneous"] ** p["u"]
    peak = np.where(c.feature == 0, p["r_max"], p["r_null"])
    alone = p["spontaneous"] + peak * driven / (driven + p["c50"] ** p["n"])
    slope = p["alpha"] * c.contrast
    away = s - (1 - s) * np.expm1(-slope)
    weight = s - (1 - s) * np.expm1(-slope * (1 + (p["beta"] - 1) * c.attended))
    direct = (1 + s / away) * (alone ** p["u"] - blank)
    return (blank + (weight * direct).sum(1) / weight.sum(1)) ** (1 / p["u"])


def lmfit_loss(problem: Any, index: int, starts: int, model: Callable[..., np.ndarray]) -> float:
    space, neuron, conditions = problem.space, problem.neurons[index], problem.conditions_of(index)

    def residuals(parameters: lmfit.Parameters) -> np.ndarray:
        return (model(parameters.valuesdict(), conditions) - neuron.rate) / neuron.sem

    losses = []
    for start in space.values_at(problem.starts(problem.members([index]), starts, 0)[0]):
        parameters = lmfit.Parameters()
        for name, value, (low, high) in zip(space.names, start, space.bounds, strict=True):
            parameters.add(name, value, min=low, max=high)
        found = lmfit.minimize(residuals, parameters, ftol=1e-6, max_nfev=300 * (len(space) + 1))
        losses.append(found.chisqr)
    return min(losses)


def main(starts: int = 32, neurons: int = 1000, peer_neurons: int = 50) -> None:
    from attnfit import Problem
    from attnfit.papers.lee_maunsell.neurons import thirty_conditions

    cell = {"r_max": 50, "spontaneous": 5, "c50": 0.15, "n": 2}
    pair = {"r_null": 12, "u": 2, "s": 0.05, "alpha": 1, "beta": 5}
    for name, model, design, centre in (
        ("lee-maunsell", lee_maunsell, thirty_conditions(), cell | pair),
        ("contrast-gain", contrast_gain, contrast_design(), cell | {"attention_gain": 1.6}),
    ):
        frame = simulated_population(name, design, varied(centre, neurons))
        with tempfile.TemporaryDirectory() as scratch:
            frame.to_csv(file := Path(scratch) / "simulated.csv", index=False)
            cost = run_python(
                ["-c", OURS, name, file, ",".join(centre), starts], Path(scratch) / "cache"
            )
        problem = Problem(name, frame, list(centre))
        with np.errstate(all="ignore"):
            seconds, theirs = cpu_seconds(
                lambda p=problem, m=model: [
                    lmfit_loss(p, i, starts, m) for i in range(peer_neurons)
                ]
            )
        seconds *= neurons / peer_neurons
        excess = np.array(json.loads(cost.output)[:peer_neurons]) - theirs
        print(
            f"{name}, {len(centre)} parameters, {neurons} neurons: {cost.cpu:.1f} CPU s with "
            f"imports and compilation, lmfit {seconds:.0f}: {seconds / cost.cpu:.0f} times faster. "
            f"Of {peer_neurons} neurons, χ² is lower by 0.01 for {(excess < -0.01).sum()} and "
            f"higher for {(excess > 0.01).sum()} (by at most {excess.max():.2g}).",
            flush=True,
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
