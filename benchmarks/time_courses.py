"""Fitting the microcircuit to time courses.

python -m benchmarks.time_courses                         reynolds1999, beside a NumPy script
python -m benchmarks.time_courses scaling                 a Jacobian's cost, by bins and by duration
python -m benchmarks.time_courses fits FILE [MODEL]       the whole command, on PSTHs with `sem`

The peer has attnfit's shortcuts: the same cells, starts and fixed steps, square roots, one solve
for all bins, no solve for the latency, gain and baseline by least squares, and one accurate polish.
The points of its difference Jacobian go through the network in one array.
"""

import json
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicHermiteSpline
from scipy.optimize import least_squares

from benchmarks.tools import cpu_seconds, run_python

STARTS = 16
X4, X2, FEATURES = np.arange(-1, 2), np.arange(-2, 3, 2), np.arange(9)
APART = np.abs(X4[:, None] - X2)
FEEDBACK = np.exp(-(APART**2) / 2) * (APART <= 2)
SURROUND = np.interp(APART, [2, 4], [0, 1]) * 0.5 / 1.69
STEPS_APART = [np.abs(FEATURES[:, None] - FEATURES), 8 - np.abs(8 - FEATURES[:, None] - FEATURES)]
RIVALRY = sum((d - 2).clip(0) for d in STEPS_APART) / 6 * np.where(FEATURES % 8, 1, 0.5)[:, None]


class Peer:
    """One neuron of `reynolds1999`, whose two stimuli each cover one position."""

    def __init__(self, table: pd.DataFrame, names: list[str], steps: tuple[int, int]) -> None:
        stimuli = ["contrast", "orientation", "contrast2", "orientation2", "attention"]
        self.series, shown = pd.factorize(pd.MultiIndex.from_frame(table[stimuli]))
        first, turn, second, turn2, attended = np.array(shown.tolist()).T
        self.contrast = np.stack([first, 0 * first, second])[:, None, :, None]
        self.distance = np.abs(
            np.stack([turn, turn, turn2])[:, None, :, None] / 180 - FEATURES / 16
        )
        self.attended = (attended == np.array([1, -1, 2])[:, None])[:, None, :, None]
        self.edges = table["time"].to_numpy() + np.array([[-12.5], [12.5]])
        self.on_ms, self.rate = table["stimulus_ms"].iloc[0], table["rate"].to_numpy()
        self.names, self.steps = names, steps

    def courses(self, p: dict, exact: bool) -> Callable:
        """The recorded cell's integral, as a function of time, for each point and condition."""
        shape = 3, len(p["v_in"]), self.contrast.shape[2], 9
        p = {name: value[:, None, None] for name, value in p.items()}
        full = (p["v_in"] * self.contrast * np.exp(-p["tuning_decay"] * self.distance)) ** 2
        direct, rivalry = 1 + p["v_fef"] * self.attended, p["v_feat"] ** 2 / 1.69

        def across(weights: np.ndarray, rates: np.ndarray) -> np.ndarray:
            return (weights @ rates.reshape(3, -1)).reshape(shape)

        def layer4(r2: np.ndarray, t: float, on: bool) -> np.ndarray | float:
            if not on:
                return 0.0
            excitation = full * (1 + p["transient"] * np.exp(-t / p["transient_ms"])) ** 2
            total = 0.3 + excitation
            e, squared = excitation / total, np.sqrt(across(FEEDBACK, np.square(r2 * r2)))
            amplified = e * e * (direct + np.sqrt(squared))
            rivals = rivalry * (squared.reshape(-1, 9) @ RIVALRY).reshape(shape)
            divisor = e * 0.3 / total + amplified + across(SURROUND, r2) + rivals + 1e-100
            return 1.3 * amplified / divisor

        def layer23(r4: np.ndarray) -> np.ndarray:
            drive = np.sqrt(np.sqrt(across(FEEDBACK.T, np.square(r4 * r4))))
            return 3 * drive / (2 + drive)

        def change(t: float, y: np.ndarray, on: bool) -> np.ndarray:
            r4, r2 = y.reshape(2, *shape)
            return (np.stack([layer4(r2, t, on) - r4, layer23(r4) - r2]) / p["tau_ms"]).ravel()

        r4 = r2 = target = np.zeros(shape)
        times, rates, slopes = [0.0], [r2[1, ..., 0]], [r2[1, ..., 0]]
        marks = 0, self.on_ms, self.edges.max()
        for on, start, end, steps in zip((True, False), marks, marks[1:], self.steps, strict=False):
            if exact:
                options = {"args": (on,), "rtol": 2e-5, "atol": 2e-5}
                found = solve_ivp(change, (start, end), np.ravel([r4, r2]), **options)
                nodes, states = found.t, iter(found.y.T[1:].reshape(-1, 2, *shape))
            else:
                nodes = start + (end - start) * np.linspace(0, 1, steps + 1) ** 2
            for before, t in pairwise(nodes):
                if exact:
                    r4, r2 = next(states)
                    target, speed = layer23(r4), 1 / p["tau_ms"]
                else:
                    span = np.minimum((t - before) / p["tau_ms"], 1.25)
                    decay, speed = np.exp(-span / 2), span / (t - before)
                    r2 = target + decay * (r2 - target)
                    goal = layer4(r2, (before + t) / 2, on)
                    r4 = goal + decay**2 * (r4 - goal)
                    target = layer23(r4)
                    r2 = target + decay * (r2 - target)
                times.append(t), rates.append(r2[1, ..., 0])
                slopes.append((target - r2)[1, ..., 0] * speed[..., 0])
        return CubicHermiteSpline(times, rates, slopes).antiderivative()

    def residuals(self, values: np.ndarray, exact: bool) -> np.ndarray:
        """At each of these points, of which the last differs from the first in latency alone."""
        p = dict(zip(self.names, values[:-1].T, strict=True))
        area, rows = self.courses(p, exact), np.arange(len(self.rate))
        means = [
            np.diff(area((self.edges - latency).clip(0))[:, rows, :, self.series], axis=1)[:, 0]
            / 25
            for latency in values[[0, -1], -1]
        ]
        r = np.vstack([means[0].T, means[1].T[:1]])
        centred = r - r.mean(1, keepdims=True)
        slope = centred @ self.rate / ((centred**2).sum(1) + 1e-100)
        offset = self.rate.mean() - slope * r.mean(1)
        baseline = (offset / (offset + slope)).clip(0, 0.95)[:, None]
        curve = baseline + (1 - baseline) * r
        return curve * (curve @ self.rate / ((curve**2).sum(1) + 1e-100))[:, None] - self.rate

    def fit(self, starts: np.ndarray, log: np.ndarray, bounds: tuple, unit: np.ndarray) -> float:
        def descend(x: np.ndarray, exact: bool, tolerance: float, most: int) -> dict:
            latest = {}

            def residuals(x: np.ndarray) -> np.ndarray:
                points = x + 1e-6 * np.eye(len(x) + 1, len(x), -1)
                found = self.residuals(np.where(log, np.exp(points * log), points), exact)
                latest["slopes"] = (found[1:] - found[0]).T / 1e-6
                return found[0]

            options = {"bounds": bounds, "x_scale": unit, "ftol": tolerance, "max_nfev": most}
            return least_squares(residuals, x, lambda _: latest["slopes"], **options)

        best = min((descend(x, False, 1e-4, 80) for x in starts), key=lambda end: end.cost)
        return 2 * descend(best.x, True, 1e-6, 300).cost


def beside_the_peer() -> None:
    from attnfit import Problem
    from attnfit.inference.problem.options import FitOptions
    from attnfit.inference.search.multistart import optimize

    problem = Problem("microcircuit", "reynolds1999")
    print("R²:", *(f"{fit.r2:.3f}" for fit in problem.fit().fits), flush=True)
    members = problem.members([0, 1])
    every = problem.starts(members, STARTS, 0)
    ours, found = cpu_seconds(lambda: optimize(problem.objective, members, every, FitOptions()))
    names = [n for n in problem.space.names[2:] if n != "latency_ms"] + ["latency_ms"]
    at = [problem.space.names.index(n) for n in names]
    starts, log = every[..., at], np.array(problem.space.log)[at]
    steps, theirs = problem.objective.model.course_steps, 0.0
    for i, (name, table) in enumerate(problem.table.frame.groupby("neuron", sort=False)):
        peer, bounds = Peer(table, names, steps), (members.lower[i, at], members.upper[i, at])
        seconds, loss = cpu_seconds(partial(peer.fit, starts[i], log, bounds, members.unit[i, at]))
        theirs += seconds
        print(f"{name}: sum of squares {found.best.best.loss[i]:.1f}, the peer's {loss:.1f}")
    print(f"{STARTS} starts, compiled: {ours:.2f} CPU s, NumPy {theirs:.2f}: {theirs / ours:.1f}×")
    print(f"The default fit: {cpu_seconds(problem.fit)[0]:.1f} CPU s")


def scaling() -> None:
    from attnfit import Study, local

    for duration, width in ((400, 20), (400, 1), (1600, 20)):
        bins = pd.DataFrame({"time": np.arange(width / 2, duration, width)})
        table = pd.DataFrame({"size": [0.5, 1, 2, 4]}).merge(bins, how="cross")
        study = Study("microcircuit", table, set={"input_blur": 2, "transient": 1})
        local(study)
        seconds = min(cpu_seconds(partial(local, study))[0] for _ in range(5))
        print(f"{duration} ms in {len(bins)} bins: {1e3 * seconds:.0f} CPU ms")


def recordings(file: str, model: str = "microcircuit") -> None:
    """The ceiling is the R² that the true rates would reach, given each bin's `sem`."""
    with tempfile.TemporaryDirectory() as scratch:
        command = ["-m", "attnfit.fit", file, "--model", model, "--out", scratch, "--json"]
        cost = run_python(command, Path(scratch, "cache"))
    reached = [fit["r2"] for fit in json.loads(cost.output)["fits"]]
    units = pd.read_csv(file).groupby("neuron")
    ceilings = [1 - (own["sem"] ** 2).mean() / own["rate"].var(ddof=0) for _, own in units]
    print(f"Median R² {np.median(reached):.3f} of {np.median(ceilings):.3f}")
    print(f"{cost.cpu:.0f} CPU s, {cost.wall:.0f} s, {cost.peak_mb:.0f} MB")


if __name__ == "__main__":
    if len(sys.argv) == 1:
        beside_the_peer()
    elif sys.argv[1] == "scaling":
        scaling()
    else:
        recordings(*sys.argv[2:])
