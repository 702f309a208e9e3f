"""The microcircuit's Sobol indices against SALib, and its profiles against lmfit.

python -m benchmarks.sensitivity

Both peers run the NumPy model, vectorized over conditions.
"""

from typing import Any

import lmfit
import numpy as np
from SALib.analyze import sobol as salib_analysis
from SALib.sample import sobol as salib_sampling

from benchmarks.tools import cpu_seconds
from tests.models import numpy_microcircuit


def residuals(values: dict[str, float], problem: Any) -> np.ndarray:
    (neuron,) = problem.neurons
    return (numpy_microcircuit.predict(values, problem.conditions, 1e-4) - neuron.rate) / neuron.sem


def compare_sobol() -> None:
    from attnfit import Problem, Study, sobol

    problem, study = (
        Problem("microcircuit", "williford2006"),
        Study("microcircuit", "williford2006"),
    )
    seconds, ours = cpu_seconds(lambda: sobol(study))
    posed = {"num_vars": len(study.names), "names": study.names, "bounds": [*study.ranges.values()]}

    def salib() -> int:
        samples = salib_sampling.sample(posed, 16, calc_second_order=False, seed=0)
        points = [dict(zip(study.names, row, strict=True)) for row in samples]
        losses = np.array([(residuals(point, problem) ** 2).sum() for point in points])
        salib_analysis.analyze(posed, losses, calc_second_order=False, seed=0)
        return len(samples)

    peer_seconds, count = cpu_seconds(salib)
    each, peer_each = seconds / ours.evaluations, peer_seconds / count
    print(
        f"Sobol: {each * 1e3:.2f} CPU ms an evaluation over {ours.evaluations}, compilation "
        f"included; SALib {peer_each * 1e3:.0f} over {count}: {peer_each / each:.0f} times faster",
        flush=True,
    )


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
    compare_sobol()
    compare_profiles()
