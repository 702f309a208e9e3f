"""Which further condition would best pin a parameter down."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from attnfit.data.conditions import Conditions
from attnfit.data.read import read_table
from attnfit.data.table import Table
from attnfit.errors import InputError, unknown
from attnfit.inference.records import Fitted
from attnfit.inference.uncertainty.bands import linearize
from attnfit.inference.uncertainty.scatter import scatter_of
from attnfit.models.kit.timing import series_numbers


def rank_conditions(
    result: Fitted, candidates: Any, parameter: str | None = None, neuron: str | None = None
) -> pd.DataFrame:
    """The rows of `candidates`, by the share of a parameter's variance that each would remove.

    Each is taken to be measured once, as precisely as the fitted conditions were, and the model
    to be linear round the fit. `parameter` is by default the least determined one, and is in the
    frame's `attrs`. For a time course, a candidate is a condition with all its bins, which are
    the fit's unless the table has its own.
    """
    problem, fit, table = result.problem, result.fit_of(neuron), read_table(candidates)
    if fit.covariance is None:
        raise InputError(
            "Design advice needs the curvature of a rate model's converged fit, and this fit has "
            f"none ({fit.status}). Choose another fit or neuron."
        )
    index, names = result.fits.index(fit), problem.space.names
    unit, recorded = problem.members([index]).unit[0], problem.conditions_of(index)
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

    table = table.for_columns(problem.columns)
    conditions, rows, candidate = _candidates(table, problem.columns, recorded)
    rate, slopes = linearize(result, conditions, np.full(len(conditions), index))
    scatter, order = scatter_of(problem, index, fit.predicted), np.argsort(fit.predicted)
    variance = np.interp(rate, np.array(fit.predicted)[order], scatter.variance[order])
    variance *= scatter.scale / scatter.dispersion  # neighbouring bins repeat each other
    if recorded.bin_ms is not None:
        variance *= np.median(recorded.bin_ms) / conditions.bin_ms
    pull = slopes * unit / np.sqrt(variance)[:, None]
    information = np.zeros((len(rows), len(unit), len(unit)))
    np.add.at(information, candidate, pull[:, :, None] * pull[:, None])
    sound = np.isfinite(information.sum((1, 2)))
    gained = covariance @ np.where(sound[:, None, None], information, 0)
    removed = np.linalg.solve(np.eye(len(unit)) + gained, gained @ covariance)[:, target, target]

    described = table.series_columns if table.is_time_course else table.condition_columns
    if recorded.time is not None and "stimulus_ms" in table.frame:
        described = dict.fromkeys([*described, "stimulus_ms"])
    ranked = table.frame.iloc[rows].loc[:, [*described, *problem.columns]]
    ranked = ranked.assign(
        predicted=np.bincount(candidate, rate) / np.bincount(candidate),
        variance_removed=np.where(sound, removed / covariance[target, target], np.nan),
    )
    ranked.insert(0, "row", rows + 1)
    ranked = ranked.sort_values("variance_removed", ascending=False, kind="stable")
    ranked.attrs["parameter"] = name
    return ranked.reset_index(drop=True)


def _candidates(
    table: Table, columns: tuple[str, ...], recorded: Conditions
) -> tuple[Conditions, np.ndarray, np.ndarray]:
    """What to predict, each candidate's first row in the table, and whose each prediction is."""
    conditions = table.conditions(columns)
    if conditions.time is not None and recorded.time is None:
        raise InputError(
            f"{table.name} holds time courses, and the fit is of mean rates. Leave out its time "
            "column, or fit time courses."
        )
    if conditions.time is not None or recorded.time is None:
        candidate = series_numbers(conditions)
        return conditions, np.unique(candidate, return_index=True)[1], candidate
    series, rows = series_numbers(recorded), np.arange(len(table))
    bins = recorded[np.tile(np.flatnonzero(series == np.bincount(series).argmax()), len(rows))]
    candidate = rows.repeat(len(bins) // len(rows))
    own = table.numbers("stimulus_ms")[candidate] if "stimulus_ms" in table.frame else np.nan
    lasting = np.where(np.isnan(own), np.asarray(bins.stimulus_ms), own)
    timed = replace(conditions[candidate], time=bins.time, bin_ms=bins.bin_ms, stimulus_ms=lasting)
    return timed, rows, candidate
