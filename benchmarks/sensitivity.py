"""The microcircuit's Sobol indices against SALib, and its profiles against lmfit.

python -m benchmarks.sensitivity [sobol] [profiles]

Both peers run the NumPy model; lmfit runs the faster form, vectorized over conditions.
"""

import sys
from functools import partial
from typing import Any

import lmfit
import numpy as np
from SALib.analyze import sobol as salib_analysis
from SALib.sample import sobol as salib_sampling

from benchmarks.tools import cpu_seconds
from tests.models import numpy_microcircuit


def residuals(values: dict[str, float], problem: Any, vectorized: bool = True) -> np.ndarray:
    (neuron,) = problem.neurons
    return (
        numpy_microcircuit.predict(values, problem.conditions, 1e-4, vectorized) - neuron.rate
    ) / neuron.sem


def compare_sobol() -> None:
    from attnfit import Problem, Study, sobol

    problem = Problem("microcircuit", "williford2006")
    ranges = Study("microcircuit", "williford2006").ranges
    posed = {"num_vars": len(ranges), "names": list(ranges), "bounds": list(ranges.values())}

    def salib(vectorized: bool) -> int:
        samples = salib_sampling.sample(posed, 8, calc_second_order=False, seed=0)
        points = [dict(zip(ranges, row, strict=True)) for row in samples]
        losses = np.array([(residuals(p, problem, vectorized) ** 2).sum() for p in points])
        salib_analysis.analyze(posed, losses, calc_second_order=False, seed=0)
        return len(samples)

    peers = [np.divide(*cpu_seconds(partial(salib, vectorized))) for vectorized in (False, True)]
    print("SALib: {:.0f} CPU ms an evaluation, {:.0f} vectorized".format(*np.multiply(peers, 1e3)))
    for precision in ("float64", "float32"):
        study = Study("microcircuit", "williford2006", precision=precision)
        seconds, ours = cpu_seconds(partial(sobol, study))
        each = seconds / ours.evaluations
        print(f"{precision}: {each * 1e3:.2f} CPU ms, compilation included;", end=" ")
        print("{:.0f} times faster, {:.0f} vectorized".format(*np.divide(peers, each)), flush=True)


def compare_profiles() -> None:
    """Each is timed for the intervals alone, after its own fit. lmfit needs a well-posed case."""
    from attnfit import Problem

    problem = Problem("microcircuit", "reynolds2000")
    problem.fit()
    fitting, _ = cpu_seconds(problem.fit)
    both, result = cpu_seconds(lambda: problem.fit(intervals="profile"))
    parameters, (fit,) = lmfit.Parameters(), result.fits
    for name, (low, high) in zip(problem.space.names, problem.space.bounds, strict=True):
        parameters.add(name, fit.values[name], min=low, max=high)
    minimizer = lmfit.Minimizer(
        lambda p: residuals(p.valuesdict(), problem), parameters, epsfcn=1e-6, ftol=1e-4
    )
    found = minimizer.minimize()
    seconds, theirs = cpu_seconds(
        lambda: lmfit.conf_interval(minimizer, found, sigmas=[0.95], prob_func=chi2_probability)
    )
    for name in problem.space.names:
        sides = (*fit.parameters[name].ci95, theirs[name][0][1], theirs[name][-1][1])
        print(name, "ours {:.4g} to {:.4g}, lmfit {:.4g} to {:.4g}".format(*np.array(sides, float)))
    ours = both - fitting
    print(f"Profiles: {ours:.2f} CPU s; lmfit {seconds:.0f}: {seconds / ours:.0f} times faster")


def chi2_probability(best: Any, moved: Any) -> float:
    """lmfit's own F test estimates the noise; here the SEMs give it."""
    from scipy.stats import chi2

    return float(chi2.cdf(moved.chisqr - best.chisqr, 1))


if __name__ == "__main__":
    for part in sys.argv[1:] or ["sobol", "profiles"]:
        {"sobol": compare_sobol, "profiles": compare_profiles}[part]()
