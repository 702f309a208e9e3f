"""The one way from estimates to `NeuronFit` records, however they were found."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from attnfit.compute.trees import take
from attnfit.data.neurons import Neuron
from attnfit.inference.problem.noise import Gaussian
from attnfit.inference.problem.objective import Evaluation
from attnfit.inference.problem.space import FitBatch, Point
from attnfit.inference.problem.specification import ProblemSpec, nearest_turn
from attnfit.inference.records import Estimate, NeuronFit
from attnfit.inference.search.descent import Status
from attnfit.inference.search.multistart import Optimum, evaluate_at
from attnfit.inference.uncertainty.curvature import (
    Matrix,
    Points,
    diagonal,
    wald_estimates,
)
from attnfit.inference.uncertainty.fit_scores import (
    each_r_squared,
    fit_criteria,
)
from attnfit.inference.uncertainty.fit_warnings import (
    EXPLANATIONS,
    fit_warnings,
)
from attnfit.inference.uncertainty.scatter import (
    Errors,
    FittedNoise,
    describe,
    fitted_noises,
    quantile_95,
    wald_errors,
)

STATUS_NAMES = {int(status): str(status) for status in Status}
NO_NOISE = "no sem, and no spare point to estimate the noise from"


class Starts(NamedTuple):
    """The fields of `NeuronFit` on its search."""

    start_losses: list[float | None]
    start_statuses: list[str]
    starts_agreeing: int


def summarize_fits(
    problem: ProblemSpec,
    indices: Sequence[int],
    points: Points,
    *,
    status: str | Sequence[str] | None = None,
    evaluation: Evaluation | None = None,
    search: Optimum | None = None,
    covariance: Matrix | None = None,
    dof: ArrayLike | None = None,
    estimates: Sequence[Mapping[str, Estimate]] | None = None,
    n_fitted: ArrayLike | None = None,
    criteria: bool = True,
    precision: str = "float64",
    members: FitBatch | None = None,
) -> list[NeuronFit]:
    """A fit for each neuron, with its scores, noise, intervals and warnings all at `points`.

    Args:
        problem: What was fitted.
        indices: Which of its neurons. Every other argument has a row for each.
        points: The estimates, in the coordinates of the search.
        status: One for all, or one each. By default it is the `search`'s, or else `converged`.
        evaluation: That of `problem.objective` at `points`, if it is at hand.
        search: The starts that led to `points`. They are reported, and a rival optimum among them
            takes away the side of an interval that it contradicts.
        covariance: In place of the one from each neuron's own data, as under priors.
        dof: The degrees of freedom of that covariance, for each fit or for each of its parameters.
        estimates: The free parameters' values and intervals, in place of Wald intervals.
        n_fitted: Each fit's effective number of parameters; by default, all the free ones.
        criteria: False where a single neuron's AICc and BIC mean nothing, as in a joint fit.
        precision: That in which to make the `evaluation`.
        members: `problem.members(indices)`, if it is at hand.
    """
    members = problem.members(indices) if members is None else members
    if evaluation is None:
        evaluation = evaluate_at(problem.objective, members, points, precision)
    assert evaluation is not None
    statuses = _statuses(status, search, np.isfinite(evaluation.loss))
    used = np.broadcast_to(len(problem.space) if n_fitted is None else n_fitted, len(indices))
    if "not_finite" in statuses:  # summarize the others alone
        rows = [row for row, name in enumerate(statuses) if name != "not_finite"]
        fits = [unfitted(problem, problem.neurons[index], "not_finite") for index in indices]
        if rows:
            arrays = {"evaluation": evaluation, "search": search, "covariance": covariance}
            arrays |= {"n_fitted": used, "members": members}
            arrays["dof"] = None if dof is None else _for_each_parameter(dof, points)
            solved = summarize_fits(
                problem,
                [indices[row] for row in rows],
                points[rows],
                status=[statuses[row] for row in rows],
                estimates=estimates and [estimates[row] for row in rows],
                criteria=criteria,
                **take(arrays, rows),
            )
            for row, fit in zip(rows, solved, strict=True):
                fits[row] = fit
        return fits

    neurons, observed = [problem.neurons[index] for index in indices], members.data[1].rate
    predicted = np.asarray(evaluation.predicted, float)
    noises = fitted_noises(problem, neurons, predicted, evaluation.jacobian, used)
    if estimates is None:
        if covariance is None:
            curvature = np.asarray(evaluation.curvature)
            errors = wald_errors(noises, curvature, evaluation.jacobian, members.unit)
        else:
            errors = _given_errors(noises, covariance, dof)
        has_noise = [covariance is not None or noise.dof > 0 for noise in noises]
        wald = _wald(problem, members, points, errors, search)
        estimates, covariances = _where_supported(wald, errors.covariance, statuses, has_noise)
    else:
        covariances = [None] * len(indices) if covariance is None else covariance.tolist()

    measured = np.arange(predicted.shape[1]) < np.array([len(n) for n in neurons])[:, None]
    r2, residuals = each_r_squared(observed, predicted, measured), observed - predicted
    starts = _starts(search, noises, neurons)
    parameters = _all_parameters(problem, indices, estimates)
    losses, listed, fits = np.asarray(evaluation.loss, float).tolist(), predicted.tolist(), []
    for row, n_used in enumerate(used.tolist()):
        neuron, noise, loss = neurons[row], noises[row], losses[row]
        aicc = bic = None
        if criteria:
            aicc, bic = fit_criteria(problem.noise, neuron, noise, loss, n_used)
        chi2 = loss if isinstance(problem.noise, Gaussian) else noise.pearson
        fit = NeuronFit(
            neuron.name,
            statuses[row],
            parameters[row],
            n_points=len(neuron),
            r2=r2[row],
            loss=loss,
            chi2=chi2 if problem.noise.knows_scale(neuron) else None,
            aicc=aicc,
            bic=bic,
            predicted=listed[row][: len(neuron)],
            covariance=covariances[row],
            group=neuron.group,
            noise=describe(problem.noise, neuron, noise),
            **starts[row]._asdict(),
        )
        residual = residuals[row, : len(neuron)]
        fit.notices.extend(fit_warnings(problem, indices[row], fit, noise, residual, n_used))
        fits.append(fit)
    return fits


def summarize_search(
    problem: ProblemSpec, indices: Sequence[int], search: Optimum, members: FitBatch | None = None
) -> list[NeuronFit]:
    """`summarize_fits` at the best optimum that a search of `problem.objective` found."""
    best = search.best
    return summarize_fits(
        problem, indices, best.point, evaluation=best.best, search=search, members=members
    )


def unfitted(problem: ProblemSpec, neuron: Neuron, status: str) -> NeuronFit:
    """The record of a neuron that has no fit, for the reason that `status` names."""
    free = dict.fromkeys(problem.space.names, Estimate(None, True, (None, None), "not fitted"))
    parameters, notices = _given_parameters(problem) | free, [EXPLANATIONS[status]]
    return NeuronFit(
        neuron.name, status, parameters, len(neuron), notices=[*notices], group=neuron.group
    )


def _statuses(
    status: str | Sequence[str] | None, search: Optimum | None, solved: np.ndarray
) -> list[str]:
    if status is None:
        status = "converged" if search is None else _names(search.best.status)
    names = [status] * len(solved) if isinstance(status, str) else status
    return [name if ok else "not_finite" for name, ok in zip(names, solved.tolist(), strict=True)]


def _names(codes: np.ndarray) -> list[str]:
    return [STATUS_NAMES[code] for code in codes.tolist()]


def _for_each_parameter(dof: ArrayLike, like: Points) -> Points:
    dof = np.asarray(dof, float)
    return np.broadcast_to(dof[:, None] if dof.ndim == 1 else dof, like.shape)


def _given_errors(
    noises: Sequence[FittedNoise], covariance: Matrix, dof: ArrayLike | None
) -> Errors:
    dof = [noise.dof for noise in noises] if dof is None else dof
    quantiles = quantile_95(_for_each_parameter(dof, diagonal(covariance)))
    scale = np.array([noise.scale for noise in noises])
    return Errors(covariance, quantiles, scale[:, None] * quantiles**2)


def _wald(
    problem: ProblemSpec, members: FitBatch, points: Points, errors: Errors, search: Optimum | None
) -> list[dict[str, Estimate]]:
    space, rivals = problem.space, np.zeros_like(points)[:, None]
    if search is not None:
        excess = search.start_losses - search.best.best.loss[:, None]
        close = np.isfinite(excess) & (excess <= errors.rises.min(1, keepdims=True))
        some = close.any(0) | (np.arange(close.shape[1]) == 0)  # most starts were never needed
        offsets = shortest_offsets(problem, search.start_points[:, some] - points[:, None])
        rivals = np.where(close[:, some, None], offsets, 0)
    limits = space.limits(np.abs(members.data[1].rate).max(1))
    points = wrap_angles(problem, points)
    return wald_estimates(
        space, limits, points, errors.covariance, members.unit, errors.quantiles, rivals
    )


def _where_supported(
    wald: list[dict[str, Estimate]],
    covariance: Matrix,
    statuses: Sequence[str],
    has_noise: Sequence[bool],
) -> tuple[list[dict[str, Estimate]], list[list[list[float]] | None]]:
    """Intervals and covariances only at an optimum, and only if the noise's size is known."""
    estimates, covariances = list(wald), covariance.tolist()
    for row, (status, known) in enumerate(zip(statuses, has_noise, strict=True)):
        if status != "converged" or not known:
            reason = NO_NOISE if status == "converged" else "not converged"
            estimates[row], covariances[row] = _without_intervals(wald[row], reason), None
    return estimates, covariances


def _without_intervals(free: Mapping[str, Estimate], why: str) -> dict[str, Estimate]:
    return {name: Estimate(e.value, True, (None, None), why) for name, e in free.items()}


def _given_parameters(problem: ProblemSpec) -> dict[str, Estimate]:
    return {name: Estimate(value, False) for name, value in problem.given_values.items()}


def _all_parameters(
    problem: ProblemSpec, indices: Sequence[int], estimates: Sequence[Mapping[str, Estimate]]
) -> list[dict[str, Estimate]]:
    """The free parameters' `estimates`, with what was fixed for each neuron and why."""
    given = _given_parameters(problem)
    for name in problem.undeterminable:
        given[name] = replace(given[name], note="these conditions cannot determine it")
    parameters = [{**given, **free} for free in estimates]
    if problem.preferred is not None:
        for index, neuron_parameters in zip(indices, parameters, strict=True):
            taken, note = float(problem.preferred[index]), "the only or the stronger one shown"
            neuron_parameters["preferred"] = Estimate(taken, False, note=note)
    return parameters


def _starts(
    search: Optimum | None, noises: Sequence[FittedNoise], neurons: Sequence[Neuron]
) -> list[Starts]:
    """Starts agree if they end within 0.1 of χ², or within 0.1% of the loss if that is more."""
    if search is None:
        return [Starts([], [], 0) for _ in neurons]
    best, scale = search.best.best.loss, np.array([noise.scale for noise in noises])
    pairs = zip(noises, neurons, strict=True)
    rounding = 1e-12 * np.array([noise.weight @ neuron.rate**2 for noise, neuron in pairs])
    margin = np.max([0.1 * np.where(np.isfinite(scale), scale, 0), 1e-3 * best, rounding], 0)
    ran = search.start_statuses != Status.RUNNING
    agreeing = (ran & (search.start_losses <= (best + margin)[:, None])).sum(1).tolist()
    finite = np.isfinite(search.start_losses[ran])
    losses = np.where(finite, search.start_losses[ran], np.array(None)).tolist()
    statuses, edges = _names(search.start_statuses[ran]), [0, *ran.sum(1).cumsum().tolist()]
    return [
        Starts(losses[first:last], statuses[first:last], count)
        for (first, last), count in zip(pairwise(edges), agreeing, strict=True)
    ]


def shortest_offsets(problem: ProblemSpec, offsets: Point, centre: float = 0.0) -> Point:
    """Differences between points, the short way round for preferred features."""
    angle = [declared.scale == "angle" for declared in problem.space.declared]
    if not any(angle):
        return offsets
    return np.where(angle, nearest_turn(offsets, centre, problem.table.period), offsets)


def wrap_angles(problem: ProblemSpec, point: Point) -> Point:
    """Preferred features as the turn among the table's own, where their bounds allow."""
    space, turned = problem.space, shortest_offsets(problem, point, problem.middle)
    return np.where((space.lower <= turned) & (turned <= space.upper), turned, point)
