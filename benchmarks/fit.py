"""The main job, against a NumPy model with SciPy's `solve_ivp` and `least_squares`.

python -m benchmarks.fit [STARTS]

The peer takes about half a minute for each start.
"""

import json
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from benchmarks.tools import cpu_seconds, run_python
from tests.models import numpy_microcircuit

DATASET = "williford2006"
DIFFERENCE_STEP = 1e-3
"""Large enough to stand clear of the peer's solver tolerance, 1e-4."""


class Peer:
    """The same loss in the same coordinates, with forward differences."""

    def __init__(self, problem: Any, vectorized: bool) -> None:
        self.problem, self.vectorized, self.latest = problem, vectorized, {}

    def residuals(self, point: np.ndarray) -> np.ndarray:
        space, (neuron,) = self.problem.space, self.problem.neurons
        values = dict(zip(space.names, space.decode(point), strict=True))
        rate = numpy_microcircuit.predict(values, self.problem.conditions, 1e-4, self.vectorized)
        self.latest = {point.tobytes(): (rate - neuron.rate) / neuron.sem}
        return self.latest[point.tobytes()]

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        here = self.latest.get(point.tobytes())
        here = self.residuals(point) if here is None else here
        moved = [self.residuals(point + step) for step in DIFFERENCE_STEP * np.eye(len(point))]
        return (np.array(moved) - here).T / DIFFERENCE_STEP

    def fit(self, start: np.ndarray, unit: np.ndarray) -> float:
        bounds = self.problem.space.lower, self.problem.space.upper
        found = least_squares(self.residuals, start, self.jacobian, bounds, ftol=1e-4, x_scale=unit)
        return 2 * found.cost


def gradient_times(problem: Any) -> dict[str, float]:
    """CPU seconds for one loss and gradient, averaged over four starts."""
    from attnfit.compute.trees import take
    from attnfit.inference.search.multistart import evaluate_at

    members = problem.members([0])
    points = problem.starts(members, 4, 0)[0]
    many = take(members, np.zeros(256, int)), np.tile(points, (64, 1))
    times = {}
    for name, objective, precision in (
        ("exact solver", problem.objective, "float64"),
        ("search solver", problem.objective.draft(), "float32"),
    ):
        for _ in ("compiling", "timed"):
            seconds, _ = cpu_seconds(lambda o=objective, p=precision: evaluate_at(o, *many, p))
            times[name] = seconds / 256
    for name, vectorized in (("NumPy", False), ("NumPy, vectorized", True)):
        peer = Peer(problem, vectorized)
        times[name] = cpu_seconds(lambda p=peer: [p.jacobian(x) for x in points])[0] / len(points)
    return times


def main(starts: int = 32) -> None:
    from attnfit import Problem

    with tempfile.TemporaryDirectory() as scratch:
        command = ["-m", "attnfit.fit", DATASET, "--starts", starts, "--json", "--out", scratch]
        cold, warm = (run_python(command, Path(scratch) / "cache") for _ in range(2))
    for name, cost in (("first run", cold), ("warm cache", warm)):
        print(f"{name}: {cost.cpu:.1f} CPU s, {cost.wall:.1f} s, {cost.peak_mb:.0f} MB", flush=True)

    problem = Problem("microcircuit", DATASET)
    times = gradient_times(problem)
    for name, seconds in times.items():
        ratios = [times[peer] / seconds for peer in ("NumPy", "NumPy, vectorized")]
        print(f"loss and gradient, {name}: {seconds * 1e3:.1f} ms;", end=" ")
        print("{:.3g} times NumPy's speed, {:.3g} times vectorized".format(*ratios), flush=True)

    members, peer = problem.members([0]), Peer(problem, vectorized=False)
    points = problem.starts(members, starts, 0)[0]
    seconds, losses = cpu_seconds(lambda: [peer.fit(x, members.unit[0]) for x in points])
    ours = json.loads(cold.output)["fits"][0]["loss"]
    print(f"whole fit, {starts} starts: SciPy {seconds:.0f} CPU s, χ² {min(losses):.4f}")
    print(f"attnfit, first run: χ² {ours:.4f}, {seconds / cold.cpu:.0f} times faster")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
