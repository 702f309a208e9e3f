"""A plan's figure: where the trials go, and what they buy."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from attnfit.report.figures.style import (
    BLUE,
    GREY,
    ORANGE,
    HouseFigure,
    house_style,
    literal,
    plain_log_ticks,
)
from attnfit.report.tables.plan import plan_title, varying_columns
from attnfit.sensitivity.planning.plan import Plan

MOST_BARS = 32


@house_style()
def plan_figure(plan: Plan) -> Figure:
    bars = min(np.count_nonzero(plan.trials), MOST_BARS)
    figure = HouseFigure(figsize=(9, max(3.4, 1.3 + 0.15 * bars)))
    figure.set_layout_engine("constrained", w_pad=0.15)
    panels = [_draw_errors] * bool(plan.expected) + [_draw_power] * bool(plan.discrimination)
    layout = figure.add_gridspec(len(panels), 2)
    _draw_trials(figure.add_subplot(layout[:, 0]), plan)
    for row, draw in enumerate(panels):
        draw(figure.add_subplot(layout[row, 1]), plan)
    figure.suptitle(literal(plan_title(plan)), x=0.01, ha="left")
    return figure


def _draw_trials(axes: Axes, plan: Plan) -> None:
    columns, count = varying_columns(plan), np.count_nonzero(plan.trials)
    ranked = np.argsort(-plan.trials, stable=True)[:count]
    largest = ranked[~plan.is_check[ranked]][: max(MOST_BARS - plan.is_check.sum(), 1)]
    order = np.append(largest, np.flatnonzero(plan.is_check))
    for checks, colour, label in (
        (False, BLUE, "to estimate"),
        (True, ORANGE, "to test the model"),
    ):
        if (places := np.flatnonzero(plan.is_check[order] == checks)).size:
            axes.barh(places, plan.trials[order[places]], color=colour, label=label)
    labels = [", ".join(f"{value:.3g}" for value in columns.iloc[i]) for i in order]
    axes.set_yticks([])
    for place, label in enumerate(labels):  # so many ticks would be slow to draw
        at = {"transform": axes.get_yaxis_transform(), "ha": "right", "va": "center"}
        axes.text(-0.015, place, label, fontsize=7, **at)
    axes.set_ylim(len(order) - 0.4, -0.6)
    hidden = count - len(order)
    axes.set_xlabel(f"Trials (plan.csv has {hidden} more conditions)" if hidden else "Trials")
    axes.set_title(literal(f"Conditions: {', '.join(map(str, columns))}"))
    axes.legend(loc="center right")


def _draw_errors(axes: Axes, plan: Plan) -> None:
    places = np.arange(len(plan.expected))
    for key, shift, colour, label in (
        ("se", -0.1, BLUE, "plan"),
        ("se_even", 0.1, GREY, "even trials"),
    ):
        errors = np.array([entry[key] for entry in plan.expected.values()], float)
        ranges = np.array([entry[f"{key}_range"] for entry in plan.expected.values()], float)
        axes.vlines(places + shift, *ranges.T, color=colour, linewidth=1)
        axes.plot(places + shift, errors, "o", color=colour, label=label, markersize=6)
    simulated = np.array([entry["rms"] for entry in plan.expected.values()], float)
    if np.isfinite(simulated).any():
        axes.plot(
            places - 0.1, simulated, "_", color="black", label="simulated fits", markersize=14
        )
    names = [f"log {name}" if entry["log"] else name for name, entry in plan.expected.items()]
    axes.set_xticks(places, list(map(literal, names)), rotation=45 if len(names) > 5 else 0)
    axes.set(yscale="log", ylabel="Expected standard error", xlim=(-0.5, len(names) - 0.5))
    axes.set_title("Lines span 80% of the scenarios")
    plain_log_ticks(axes.yaxis)
    axes.legend()


def _draw_power(axes: Axes, plan: Plan) -> None:
    places = np.arange(len(plan.discrimination))
    for key, shift, colour, label in (
        ("power", -0.17, BLUE, "plan"),
        ("power_even", 0.17, GREY, "even trials"),
    ):
        chances = [entry[key] for entry in plan.discrimination]
        axes.bar(places + shift, chances, 0.32, color=colour, label=label)
    axes.set_xticks(places, [literal(entry["truth"]) for entry in plan.discrimination])
    axes.set(xlabel="True model", ylabel="Chance that it wins by ΔAIC > 4", ylim=(0, 1.12))
    axes.set_yticks(np.linspace(0, 1, 6))
    axes.legend(ncols=2, loc="upper center")
