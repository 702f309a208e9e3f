"""Fitting all of a problem's neurons, piece by piece."""

from functools import partial
from typing import Any

from attnfit.compute.precision import computing_in
from attnfit.compute.work import Compute
from attnfit.inference.options import FitOptions
from attnfit.inference.problem import Problem
from attnfit.inference.result import NeuronFit
from attnfit.inference.search import optimize, take
from attnfit.inference.summary import summarize, unfitted
from attnfit.progress import Progress

MOST_DESCENTS = 4096
MOST_WORK = 2**29
"""Bytes that a piece's descents work through in one step each."""


def fit_problem(
    problem: Problem, options: FitOptions, compute: Compute, progress: Progress
) -> tuple[list[NeuronFit], list[str]]:
    """Each neuron's fit, and notices about the whole."""
    notices = check_own_model(problem)

    def piece(first: int, last: int) -> Any:
        return partial(_fit_piece, problem.part(first, last), options)

    spans = neuron_spans(problem, options.starts * (8 if options.intervals == "profile" else 1))
    pieces = [(last - first, partial(piece, first, last)) for first, last in spans]
    parts = compute.run("Fitting neurons", (problem.identity, options), pieces, progress, _as_fits)
    fits = [fit for part in parts for fit in part]
    if options.intervals == "bootstrap" and not problem.model.stochastic:
        from attnfit.inference.bootstrap import with_bootstrap

        fits = with_bootstrap(problem, fits, options, compute, progress)
    return fits, notices


def check_own_model(problem: Problem) -> list[str]:
    """Find the faults of a user's model before they show as a failed fit."""
    if problem.model.is_built_in():
        return []
    from attnfit.models.check import check_model

    with computing_in(problem.model.precision):
        some = problem.conditions[: problem.width]
        return check_model(problem.model, some, problem.space.names, problem.bounds)


def neuron_spans(problem: Problem, descents_each: int) -> list[tuple[int, int]]:
    """Runs of neurons: enough to keep the devices busy, and few enough that a stop loses seconds.

    They do not depend on the machine, so that any machine can resume the job.
    """
    size, total = 1, len(problem.neurons)
    if not problem.model.stochastic:
        cost = problem.objective.model.working_bytes(problem.conditions[: problem.width])
        most = min(MOST_DESCENTS, MOST_WORK // (cost * (1 + len(problem.space))))
        size = max(1, most // descents_each)
    return [(first, min(first + size, total)) for first in range(0, total, size)]


def _fit_piece(problem: Problem, options: FitOptions, progress: Progress) -> list[dict[str, Any]]:
    return [fit.to_dict() for fit in fit_neurons(problem, options, progress)]


def _as_fits(saved: list[dict[str, Any]]) -> list[NeuronFit]:
    return [NeuronFit.from_dict(fit) for fit in saved]


def fit_neurons(problem: Problem, options: FitOptions, progress: Progress) -> list[NeuronFit]:
    obstacles = [problem.obstacle(neuron) for neuron in problem.neurons]
    fits = {i: unfitted(problem, problem.neurons[i], why) for i, why in enumerate(obstacles) if why}
    fittable = [i for i, why in enumerate(obstacles) if why is None]
    if fittable and problem.model.stochastic:
        from attnfit.inference.stochastic import fit_stochastic

        return fit_stochastic(problem, options, progress)
    if fittable:
        members = problem.members(fittable)
        starts = problem.starts(members, options.starts, options.seed)
        found = optimize(problem.objective, members, starts, options, progress, every_start=True)
        for row, index in enumerate(fittable):
            fits[index] = summarize(problem, index, take(found, row), members.unit[row])
        if options.intervals == "profile":
            from attnfit.inference.profile import with_profiles

            optima = {row: take(found, row) for row, i in enumerate(fittable) if fits[i].covariance}
            fits |= with_profiles(problem, fittable, members, optima, options, progress)
    return [fits[index] for index in range(len(problem.neurons))]
