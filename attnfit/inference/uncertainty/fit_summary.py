"""From an optimum to the numbers and words that a user reads."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import chdtrc, stdtrit

from attnfit.compute.precision import computing_in
from attnfit.data.neurons import Neuron
from attnfit.inference.problem.noise import Gaussian
from attnfit.inference.problem.posed import Posed
from attnfit.inference.problem.space import Point
from attnfit.inference.records import Estimate, NeuronFit
from attnfit.inference.search.descent import Status
from attnfit.inference.search.multistart import Optimum
from attnfit.inference.uncertainty.curvature import covariance_from, curvature_estimates
from attnfit.models.kit.base import Model

Z95 = 1.959963984540054

EXPLANATIONS = {
    "no_data": "There are no responses to fit.",
    "silent": "Every response is 0, so there is nothing to fit.",
    "too_few_points": "There are fewer conditions than free parameters. Free fewer with --free.",
    "not_finite": "No start gave a finite loss. Check the values in --set and --bounds.",
    "step_limit": "The loss was still falling at the last step. Raise --max-steps, or free fewer.",
    "stuck": "The search stopped beside values where the model fails. Narrow the --bounds.",
}


def r_squared(observed: Any, predicted: Any) -> float | None:
    """The unweighted share of variance; None where the responses have none."""
    total = ((observed - observed.mean()) ** 2).sum()
    if not total > 1e-24 * (observed**2).sum():
        return None
    return float(1 - ((observed - predicted) ** 2).sum() / total)


def information_criteria(
    loss: float, n: int, n_free: int, knows_scale: bool
) -> tuple[float | None, float]:
    """AICc and BIC, less a constant that is the same for every model of the same data."""
    k = n_free + (not knows_scale)
    misfit = loss if knows_scale else n * math.log(max(loss, 1e-300) / n)
    aicc = misfit + 2 * k + 2 * k * (k + 1) / (n - k - 1) if n > k + 1 else None
    return aicc, misfit + k * math.log(n)


def error_scale(loss: float, spare_points: int, knows_scale: bool) -> tuple[float, float]:
    """The loss that equals one unit of χ², and the normal or t quantile of a 95% interval."""
    if knows_scale:
        return 1.0, Z95
    if spare_points < 1:
        return math.inf, Z95
    return max(loss, 1e-300) / spare_points, float(stdtrit(spare_points, 0.975))


def neuron_error_scale(problem: Posed, neuron: Neuron, loss: float) -> tuple[float, float]:
    return error_scale(loss, len(neuron) - len(problem.space), problem.noise.knows_scale(neuron))


def all_estimates(model: Model, free: Mapping[str, Estimate]) -> dict[str, Estimate]:
    """Every parameter of the model: the `free` ones' estimates, and the others' fixed values."""
    return {name: free.get(name) or Estimate(v, False) for name, v in model.values().items()}


def without_intervals(free: Mapping[str, Estimate], why: str) -> dict[str, Estimate]:
    return {name: Estimate(e.value, True, (None, None), why) for name, e in free.items()}


def unfitted(problem: Posed, neuron: Neuron, status: str) -> NeuronFit:
    free = dict.fromkeys(problem.space.names, Estimate(None, True, (None, None), "not fitted"))
    estimates = all_estimates(problem.model, free)
    return NeuronFit(neuron.name, status, estimates, len(neuron), notices=[EXPLANATIONS[status]])


def scores(problem: Posed, neuron: Neuron, predicted: Any, loss: float) -> dict[str, Any]:
    """The fields of `NeuronFit` that say how well `predicted` fits."""
    noise = problem.noise
    known = noise.knows_scale(neuron)
    aicc, bic = information_criteria(loss, noise.sample_size(neuron), len(problem.space), known)
    chi2 = loss
    if not isinstance(noise, Gaussian):
        rate, seconds, dispersion = noise.observe(neuron)
        mean = np.maximum(predicted, 1e-6)
        chi2 = float((seconds * (rate - mean) ** 2 / (mean * (1 + dispersion * mean))).sum())
    return {
        "n_points": len(neuron),
        "r2": r_squared(neuron.rate, predicted),
        "loss": loss,
        "chi2": chi2 if known else None,
        "aicc": aicc,
        "bic": bic,
        "predicted": np.asarray(predicted, float).tolist(),
    }


def starts_report(found: Optimum, variance: float) -> dict[str, Any]:
    """The fields of `NeuronFit` on the starts. They agree within 0.1 of χ², or 0.1% if more."""
    loss = float(found.best.best.loss)
    margin = max(0.1 * variance if math.isfinite(variance) else 0, 1e-3 * loss, 1e-9)
    return {
        "start_losses": [x if math.isfinite(x) else None for x in found.start_losses.tolist()],
        "start_statuses": [str(Status(status)) for status in found.start_statuses.tolist()],
        "starts_agreeing": int((found.start_losses <= loss + margin).sum()),
    }


def summarize(
    problem: Posed, index: int, found: Optimum, unit: Float[np.ndarray, " free"]
) -> NeuronFit:
    """One neuron's fit, with intervals from the curvature."""
    neuron, space, (point, best, code, _) = problem.neurons[index], problem.space, found.best
    status, loss = str(Status(int(code))), float(best.loss)
    if status == "not_finite":
        return unfitted(problem, neuron, status)
    variance, quantile = neuron_error_scale(problem, neuron, loss)
    point = wrap_angles(problem, point)
    covariance = covariance_from(best.curvature, unit, variance)
    rivals, _ = rival_offsets(problem, found, variance * quantile**2)
    free = curvature_estimates(space, point, covariance, unit, quantile, rivals)
    supported = status == "converged" and math.isfinite(variance)
    if status != "converged":
        free = without_intervals(free, "not converged")
    elif not supported:
        free = without_intervals(free, "no sem, and no spare point to estimate the noise from")
    fit = NeuronFit(
        neuron.name,
        status,
        all_estimates(problem.model, free),
        covariance=covariance.tolist() if supported else None,
        **scores(problem, neuron, best.predicted[: len(neuron)], loss),
        **starts_report(found, variance),
    )
    fit.notices.extend(fit_notices(fit, len(space)))
    if type(problem.model).notices is not Model.notices:
        with computing_in():
            fitted = problem.model.replace(**fit.values)
            fit.notices.extend(fitted.notices(problem.conditions_of(index)))
    return fit


def rival_offsets(problem: Posed, found: Optimum, margin: float) -> tuple[Point, Point]:
    """Where the starts that fit within `margin` ended, from the optimum, and their excess loss."""
    excess = np.maximum(found.start_losses - found.best.best.loss, 0)
    close = np.isfinite(excess) & (excess <= margin)
    return shortest_offsets(problem, found.start_points[close] - found.best.point), excess[close]


def shortest_offsets(problem: Posed, offsets: Point) -> Point:
    """Differences between points, the short way round for preferred features."""
    angle, period = [d.scale == "angle" for d in problem.space.declared], problem.table.period
    return np.where(angle, offsets - period * np.round(offsets / period), offsets)


def wrap_angles(problem: Posed, point: Point) -> Point:
    """Preferred features as the turn nearest 0, where their bounds allow."""
    space, turned = problem.space, shortest_offsets(problem, point)
    return np.where((space.lower <= turned) & (turned <= space.upper), turned, point)


def fit_notices(fit: NeuronFit, n_free: int) -> list[str]:
    notices = [] if fit.converged else [EXPLANATIONS[fit.status]]
    if failed := fit.start_losses.count(None):
        notices.append(f"{failed} of {len(fit.start_losses)} starts gave no finite loss.")
    notices += agreement_notices(fit.starts_agreeing, len(fit.start_losses))
    if fit.aicc is None:
        notices.append(f"{fit.n_points} points are too few for AICc with {n_free} parameters.")
    spare = fit.n_points - n_free
    if fit.r2 is not None and fit.r2 < 0:
        notices.append("The fit is worse than a constant. Free the parameter that sets the scale.")
    elif fit.chi2 is not None:
        notices += misfit_notices(fit.chi2, spare)
    return notices


def agreement_notices(agreeing: int, starts: int) -> list[str]:
    lone = "Only one start reached this optimum; more --starts may find a better one."
    return [lone] if agreeing == 1 < starts else []


def misfit_notices(chi2: float, spare_points: int) -> list[str]:
    if spare_points < 1 or chdtrc(spare_points, chi2) >= 1e-3:
        return []
    return [
        "The misfit is larger than the noise explains (p < 0.001), so the intervals, which "
        "assume that the model is right, are too narrow."
    ]
