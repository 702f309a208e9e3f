"""The microcircuit's Sobol indices against SALib, and its profiles against lmfit.

python -m benchmarks.sensitivity

Both peers run the NumPy model that has all of our shortcuts. Ours is timed once compiled.
"""

from typing import Any

import lmfit
import numpy as np
from SALib.analyze import sobol as salib_analysis
from SALib.sample import sobol as salib_sampling
from scipy.stats import chi2

from benchmarks.peer_microcircuit import rates
from benchmarks.population import CELLS
from benchmarks.tools import contrast_design, cpu_seconds, simulated_population

SAMPLES, POINTS_A_SOLVE = 128, 16


def residuals(values: dict[str, Any], problem: Any, exact: bool) -> np.ndarray:
    (neuron,), c = problem.neurons, problem.conditions
    gain, baseline = (np.reshape(values[name], (-1, 1)) for name in ("gain", "baseline"))
    rate = rates(values, c.contrast[:, 0], c.attention, exact)
    return (gain * (baseline + (1 - baseline) * rate) - neuron.rate) / neuron.sem


def compare_sobol() -> None:
    from attnfit import Problem, Study, sobol

    problem, study = (
        Problem("microcircuit", "williford2006"),
        Study("microcircuit", "williford2006"),
    )
    names, bounds = list(study.ranges), list(study.ranges.values())
    posed = {"num_vars": len(names), "names": names, "bounds": bounds}

    def salib() -> int:
        samples = salib_sampling.sample(posed, SAMPLES, calc_second_order=False, seed=0)
        blocks = samples.reshape(-1, POINTS_A_SOLVE, len(names))
        misfits = [residuals(dict(zip(names, b.T, strict=True)), problem, True) for b in blocks]
        salib_analysis.analyze(posed, np.square(misfits).sum(-1).ravel(), False, seed=0)
        return len(samples)

    sobol(study, SAMPLES)
    (seconds, found), theirs = (
        cpu_seconds(lambda: sobol(study, SAMPLES)),
        np.divide(*cpu_seconds(salib)),
    )
    ours = seconds / found.evaluations
    print(f"Sobol: {ours * 1e3:.2f} CPU ms an evaluation: {theirs / ours:.1f} times SALib's speed")


def compare_profiles() -> None:
    """Each is timed for the intervals alone, after its own fit. lmfit needs a well-posed case."""
    from attnfit import Problem

    truth = CELLS["microcircuit"]
    frame = simulated_population("microcircuit", contrast_design(), [truth])
    problem = Problem("microcircuit", frame, list(truth))
    problem.fit()
    fitting, _ = cpu_seconds(problem.fit)
    both, result = cpu_seconds(lambda: problem.fit(intervals="profile"))
    parameters, (fit,) = lmfit.Parameters(), result.fits
    for name, (low, high) in zip(problem.space.names, problem.space.bounds, strict=True):
        parameters.add(name, fit.values[name], min=low, max=high)
    peer = lmfit.Minimizer(
        lambda p: residuals(p.valuesdict(), problem, False)[0], parameters, ftol=1e-5
    )
    found = peer.minimize()

    def probability(best: Any, moved: Any) -> float:
        """lmfit's own F test estimates the noise; here the SEMs give it."""
        return float(chi2.cdf(moved.chisqr - best.chisqr, 1))

    seconds, theirs = cpu_seconds(
        lambda: lmfit.conf_interval(peer, found, sigmas=[0.95], prob_func=probability)
    )
    for name in problem.space.names:
        sides = (*fit.parameters[name].ci95, theirs[name][0][1], theirs[name][-1][1])
        print(name, "ours {:.4g} to {:.4g}, lmfit {:.4g} to {:.4g}".format(*np.array(sides, float)))
    ours = both - fitting
    print(
        f"Profiles: {ours:.2f} CPU s: {seconds / ours:.1f} times lmfit's speed on the draft alone"
    )


if __name__ == "__main__":
    compare_sobol()
    compare_profiles()
