"""How often 95% intervals hold the truth, over simulated experiments.

python -m benchmarks.coverage [EXPERIMENTS]
"""

import sys

import numpy as np

from benchmarks.tools import contrast_design, simulated_population

TRUTH = {"r_max": 40, "spontaneous": 5, "c50": 0.15, "n": 2, "attention_gain": 1.6}


def coverage(method: str, counts: bool, experiments: int) -> dict[str, float]:
    """For each parameter, the share of intervals that are closed and hold the truth."""
    from attnfit import Problem

    cells = [TRUTH] * experiments
    frame = simulated_population("contrast-gain", contrast_design(), cells, trials=5, counts=counts)
    fits = Problem("contrast-gain", frame, list(TRUTH)).fit(intervals=method).fits
    shares = {}
    for name, truth in TRUTH.items():
        low, high = np.array([fit.parameters[name].ci95 for fit in fits], float).T
        shares[name] = float(((low <= truth) & (truth <= high)).mean())
    return shares


def main(experiments: int = 1000) -> None:
    for method in ("profile", "curvature", "bootstrap"):
        for counts in (False, True):
            shares = coverage(method, counts, experiments)
            listed = ", ".join(f"{name} {share:.1%}" for name, share in shares.items())
            print(f"{method}, {'Poisson' if counts else 'Gaussian'}: {listed}", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
