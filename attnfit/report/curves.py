"""A fitted model's smooth curves between the measured conditions, with their bands."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from attnfit.inference.methods import method_for
from attnfit.inference.records import Fitted
from attnfit.inference.uncertainty.bands import predict_with_spread
from attnfit.inference.uncertainty.fit_summary import neuron_error_scale
from attnfit.report.layout import Layout
from attnfit.report.panels import Curve


def model_curves(
    result: Fitted, layouts: dict[int, Layout], points: int
) -> dict[int, Sequence[Curve | None]]:
    """For each neuron's index, a curve or None for each of its series."""
    problem, frame = result.problem, result.problem.table.frame
    curves: dict[int, list[Curve | None]] = {i: [None] * len(layouts[i].series) for i in layouts}
    wanted, frames = [], []
    for index, layout in layouts.items():
        for number, series in enumerate(layout.series):
            x = layout.grid(series, points)
            if len(x) and result.fits[index].loss is not None and method_for(problem.model).exact:
                rows = frame.iloc[np.full(len(x), problem.neurons[index].rows[series.points[0]])]
                moving = {str(layout.column): 0.0} | series.followers
                frames.append(rows.assign(**{name: x + shift for name, shift in moving.items()}))
                wanted.append((index, number, x))
    if wanted:
        conditions = replace(problem.table, frame=pd.concat(frames)).conditions(problem.columns)
        owner = np.concatenate([np.full(len(x), index) for index, _, x in wanted])
        rate, spread = predict_with_spread(result, conditions, owner)
        edges = np.cumsum([len(x) for *_, x in wanted])[:-1]
        parts = zip(wanted, np.split(rate, edges), np.split(spread, edges), strict=True)
        for (index, number, x), own_rate, own_spread in parts:
            fit = result.fits[index]
            _, quantile = neuron_error_scale(problem, problem.neurons[index], fit.loss or 0.0)
            band = None if fit.covariance is None else quantile * own_spread
            curves[index][number] = Curve(x, own_rate, band)
    return dict(curves)
