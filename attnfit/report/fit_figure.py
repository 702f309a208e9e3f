"""The figure of one neuron's fit: data and curves, residuals, and the starts' losses."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from attnfit.errors import InputError
from attnfit.inference.records import Fitted, NeuronFit
from attnfit.report import panels
from attnfit.report.curves import model_curves
from attnfit.report.layout import Layout, lay_out
from attnfit.report.style import BLUE, GREY, RED, HouseFigure, house_style, literal, plain_log_ticks
from attnfit.report.tables import loss_name, title


def layout_of(result: Fitted, index: int) -> Layout:
    problem = result.problem
    return lay_out(problem.table, problem.neurons[index].rows, problem.columns)


@house_style()
def fit_figure(result: Fitted, index: int) -> Figure:
    fit, table = result.fits[index], result.problem.table
    if fit.loss is None:
        raise InputError(f"Neuron '{fit.neuron}' has no fit to draw ({fit.status}).")
    layout = layout_of(result, index)
    count, has_sem = len(layout.panels), result.problem.neurons[index].sem is not None
    columns = count if count <= 2 else 3 if count != 4 else 2
    rows = math.ceil(count / columns)
    width = 5.0 if count == 1 else 2.8 * columns
    figure = HouseFigure(figsize=(width + 2.9, max(4.3, 2.6 * rows)))
    outer = figure.add_gridspec(2, 2, width_ratios=[width, 2.6])
    grid = outer[:, 0].subgridspec(rows, columns)
    axes: list[Axes] = []
    for i, name in enumerate(layout.panels):
        axes.append(figure.add_subplot(grid[divmod(i, columns)], sharey=axes[0] if axes else None))
        axes[i].set_title(literal(name))
        axes[i].set_ylabel(panels.response_label(table) if i % columns == 0 else "")
        panels.style_axis(axes[i], layout, table)
    panels.draw_data(axes, layout, result.problem.neurons[index])
    curves = model_curves(result, {index: layout}, 60)[index]
    panels.draw_model(axes, layout, fit.predicted, curves)
    if count == 1:
        band = " with 95% band" if any(curves) and fit.covariance is not None else ""
        marks = "Lines" if any(curves) else "Dashes"
        key = f"Points: data{' ± SEM' * has_sem}. {marks}: model{band}."
        axes[0].set_title(key, fontsize=8, color=GREY)
    handles, labels = panels.legend_entries(axes)
    if count == 1 and 0 < len(labels) <= 3 and max(map(len, labels)) < 25:
        axes[0].legend(handles, labels)
    elif labels:
        panels.legend_below(figure, handles, labels)
    _draw_residuals(figure.add_subplot(outer[0, 1]), result, index, layout)
    _draw_starts(figure.add_subplot(outer[1, 1]), fit, loss_name(result, index))
    score = "" if fit.r2 is None else f": R² = {fit.r2:.3f}"
    status = "" if fit.converged else f" ({fit.status.replace('_', ' ')})"
    joint = " in a joint fit" if result.shared else ""
    figure.suptitle(literal(f"{title(result, fit)}{joint}{score}{status}"), x=0.01, ha="left")
    return figure


def _draw_residuals(axes: Axes, result: Fitted, index: int, layout: Layout) -> None:
    problem = result.problem
    neuron, predicted = problem.neurons[index], np.array(result.fits[index].predicted)
    residual, scaled = neuron.rate - predicted, problem.noise.knows_scale(neuron)
    if scaled:
        information = problem.noise.information(predicted, problem.noise.observe(neuron))  # pyright: ignore[reportArgumentType]
        residual = residual * np.sqrt(np.asarray(information))
        axes.axhspan(-2, 2, color="0.94", linewidth=0)
    axes.axhline(0, color="0.6", linewidth=0.8)
    for series in layout.series:
        at = series.points
        axes.plot(layout.x[at], residual[at], markersize=3, **panels.look(series))
    panels.style_axis(axes, layout, problem.table)
    axes.set(title="Residuals", ylabel="Data − model" + (" (SEs)" if scaled else ""))


def _draw_starts(axes: Axes, fit: NeuronFit, loss: str) -> None:
    losses = np.sort([value for value in fit.start_losses if value is not None])
    rank = np.arange(1, len(losses) + 1)
    axes.scatter(rank, losses, s=12, c=np.where(rank <= fit.starts_agreeing, BLUE, GREY).tolist())
    if len(losses) and 0 < 10 * losses[0] < losses[-1]:
        axes.set_yscale("log")
        plain_log_ticks(axes.yaxis)
    elif len(losses):
        span = (
            max(losses[-1] - losses[0], 0.05 * losses[0]) or 1
        )  # rounding must not look like spread
        axes.set_ylim(losses[0] - 0.15 * span, losses[0] + 1.15 * span)
    failed = len(fit.start_losses) - len(losses)
    agree = f"{fit.starts_agreeing} of {len(fit.start_losses)} starts agree"
    agree = agree if len(fit.start_losses) > 1 else "The only start"
    axes.set(title=agree + (f", {failed} failed" if failed else ""), xlabel="Start, best first")
    axes.set_ylabel(loss[0].upper() + loss[1:] if loss.isascii() else loss)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def small_multiples(count: int, most_columns: int = 4) -> tuple[Figure, Sequence[Axes]]:
    """A figure with `count` small axes."""
    rows = math.ceil(count / most_columns)
    columns = math.ceil(count / rows)
    figure = HouseFigure(figsize=(max(4.5, 2.6 * columns), 2.2 * rows + 0.5))
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


@house_style()
def profile_figure(result: Fitted, fit: NeuronFit) -> Figure:
    figure, axes = small_multiples(len(fit.profiles))
    space = result.problem.space
    for panel, (name, points) in zip(axes, fit.profiles.items(), strict=True):
        # The root of the rise is nearly straight between the points, so join them in that.
        value, rise = np.array(points).T
        between = np.linspace(value[:-1], value[1:], 12).T.ravel()
        panel.plot(between, np.interp(between, value, rise**0.5) ** 2, color=BLUE)
        panel.plot(value, rise, ".", color=BLUE)
        for side in fit.parameters[name].ci95 or ():
            if side is not None:
                panel.axvline(side, color=RED, linewidth=0.8, linestyle="--")
        if space.log[space.names.index(name)] and points[-1][0] > 10 * points[0][0]:
            panel.set_xscale("log")
            plain_log_ticks(panel.xaxis)
        panel.set(xlabel=literal(name), ylabel="Rise in χ²", ylim=(-0.2, 7))
    heading = f"Profiles of {title(result, fit)}; dashes mark the 95% limits"
    figure.suptitle(literal(heading), x=0.01, ha="left")
    return figure
