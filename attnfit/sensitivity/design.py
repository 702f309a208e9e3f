"""Which further condition would best pin a parameter down."""

from typing import Any

import numpy as np
import pandas as pd

from attnfit.data.read import read_table
from attnfit.errors import InputError, unknown
from attnfit.inference.problem.noise import Gaussian, Observed
from attnfit.inference.records import Fitted
from attnfit.inference.uncertainty.bands import linearize
from attnfit.inference.uncertainty.fit_summary import neuron_error_scale


def rank_conditions(
    result: Fitted, candidates: Any, parameter: str | None = None, neuron: str | None = None
) -> pd.DataFrame:
    """The rows of `candidates`, by the share of a parameter's variance that each would remove.

    Each is taken to be measured once, as precisely as the fitted conditions were, and the model
    to be linear round the fit. `parameter` is by default the least determined one, and is in the
    frame's `attrs`.
    """
    problem, fit, table = result.problem, result.fit_of(neuron), read_table(candidates)
    if fit.covariance is None:
        raise InputError(
            "Design advice needs the curvature of a rate model's converged fit, and this fit has "
            f"none ({fit.status}). Choose another fit or neuron."
        )
    index, names = result.fits.index(fit), problem.space.names
    unit, recorded = problem.members([index]).unit[0], problem.neurons[index]
    # Where the data say nothing, a parameter is still known to lie near its typical range.
    fitted = np.array(fit.covariance) / np.outer(unit, unit)
    covariance = np.linalg.solve(np.eye(len(unit)) + fitted, fitted)
    name = (
        names[np.diag(covariance).argmax()]
        if parameter is None
        else problem.model.resolve(parameter)
    )
    if name not in names:
        raise unknown("free parameter of this fit", name, names)
    target = names.index(name)

    rate, slopes = linearize(result, table.conditions(problem.columns), np.full(len(table), index))
    _, weight, dispersion = problem.noise.observe(recorded)
    if isinstance(problem.noise, Gaussian):  # SEMs grow with the rate, so follow them
        order = np.argsort(recorded.rate)
        scale, _ = neuron_error_scale(problem, recorded, fit.loss or 0.0)
        variance = scale * np.interp(rate, recorded.rate[order], 1 / weight[order])
    else:
        typical = Observed(rate, np.median(weight), dispersion[0])
        variance = 1 / np.asarray(problem.noise.information(rate, typical))  # pyright: ignore[reportArgumentType]
    reach = (slopes * unit) @ covariance
    removed = reach[:, target] ** 2 / (variance + (reach * slopes * unit).sum(1))
    ranked = table.frame.loc[:, [*table.condition_columns, *problem.columns]].assign(
        predicted=rate, variance_removed=removed / covariance[target, target]
    )
    ranked.insert(0, "row", np.arange(1, len(table) + 1))
    ranked = ranked.sort_values("variance_removed", ascending=False, kind="stable")
    ranked.attrs["parameter"] = name
    return ranked.reset_index(drop=True)
