"""A spiking network's scores in a comparison, with the simulation's noise taken out of its loss."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from attnfit.compute.precision import computing_in
from attnfit.errors import InputError
from attnfit.inference.comparison_records import Row
from attnfit.inference.comparison_scores import add_residual_tests, criteria, first_row
from attnfit.inference.problem.options import FitOptions
from attnfit.inference.problem.specification import ProblemSpec
from attnfit.inference.uncertainty.scatter import PerCondition
from attnfit.progress import Progress

SEEDS = 8
"""On which a network is scored."""
STANDARD_ERRORS = 2.4
"""Of the simulation, by which a verdict's margin grows: Student's 95% for those seeds."""


def require_rankable(problems: Sequence[ProblemSpec]) -> None:
    """Refuse the comparisons of networks whose rate of false verdicts is not known."""
    for problem in (problem for problem in problems if problem.model.stochastic):
        if problem.is_coupled:
            needs = "without formulas"
        elif problem.table.is_time_course:
            needs = "on mean rates, not on time courses"
        elif not all(map(problem.noise.knows_scale, problem.neurons)):
            needs = "only where a sem or single trials give the size of the noise"
        else:
            continue
        raise InputError(
            f"{problem.model.label()} is a spiking network, which is ranked {needs}. Leave it out "
            f"of --models for {problem.table.name}, and run `attnfit fit` on it."
        )


def score_network(problem: ProblemSpec, options: FitOptions, progress: Progress) -> list[Row]:
    """The row of a problem's one neuron. A search that did not converge gets no score."""
    from attnfit.inference.spiking_fit import fit_network  # slow to import

    options = replace(options, starts=1, precision=problem.model.precision)
    found, neuron = (
        fit_network(problem, 0, options, progress, SEEDS, test=False),
        problem.neurons[0],
    )
    row, n_free = first_row(neuron, found.fit.status), len(problem.space)
    if not found.fit.converged or found.by_seed is None:
        return [row]

    def loss_of(rates: PerCondition) -> float:
        with computing_in():
            return float(np.sum(problem.noise.deviance(rates, problem.noise.observe(neuron))))  # pyright: ignore[reportArgumentType]

    loss, error = jackknife(loss_of, found.by_seed)
    # The estimate's own jitter raises the loss too, by an amount that scatters like a χ².
    loss, error = max(loss - found.excess_loss, 0), math.hypot(error, 2**0.5 * found.excess_loss)
    row |= {"r2": found.fit.r2, **criteria(problem, [neuron], loss, n_free)}
    row |= {"cv_r2": None, "unconverged": 0, "loss": loss, "simulation_se": error}
    row |= {"n_free": n_free, "predicted": found.fit.predicted}
    row["optimum_checked"] = found.fit.covariance is not None
    add_residual_tests(problem, [row])
    return [row | {"lack_of_fit_p": found.lack_of_fit_p}]


def jackknife(
    loss_of: Callable[[PerCondition], float], runs: Float[np.ndarray, "seeds conditions"]
) -> tuple[float, float]:
    """The loss that endless simulation would give, and its standard error.

    Noise in a mean of n runs raises the loss in proportion to 1/n, which is the bias that
    leaving out one run at a time removes.
    """
    n = len(runs)
    without_one = np.array([loss_of(rates) for rates in (runs.sum(0) - runs) / (n - 1)])
    unbiased = n * loss_of(runs.mean(0)) - (n - 1) * without_one.mean()
    return float(unbiased), float(np.sqrt((n - 1) * without_one.var()))


def simulation_se(row: Row) -> float:
    """The simulation's standard error in a row's AICc; 0 for a rate model."""
    return row.get("simulation_se", 0.0) / row.get("inflation", 1.0)


def simulation_margin(row: Row, other: Row) -> float:
    """How much of a difference between two rows' criteria the simulation could have made."""
    return STANDARD_ERRORS * math.hypot(simulation_se(row), simulation_se(other))


def describe_network(rows: Sequence[Row]) -> tuple[float, str]:
    """The simulation's standard error in the AICc of these scored rows together, and a note."""
    error = math.hypot(*map(simulation_se, rows))
    note = (
        f"simulated from one start, so its AICc is known to ±{error:.1f}, which "
        "widens the margin of its verdict, and it has no cross-validation or evidence"
    )
    if unchecked := sum(not row["optimum_checked"] for row in rows):
        which = f" in {unchecked} of {len(rows)} fits" * (len(rows) > 1)
        note += f"; finite differences could not confirm its optimum{which}, so it may fit better"
    return error, note
