"""A plan's report for the terminal."""

import numpy as np
import pandas as pd
from rich.console import Group, RenderableType
from rich.text import Text

from attnfit.report.tables.terminal import grid, number
from attnfit.sensitivity.planning.plan import Plan

ROWS_SHOWN = 12
SOURCES = {
    "model": "the typical ranges",
    "fit": "the fit's uncertainty",
    "posterior": "the posterior",
    "population": "the fitted neurons",
}


def plan_title(plan: Plan) -> str:
    return (
        f"Plan for {plan.scenarios.model.label()}: {plan.budget:,} trials in "
        f"{np.count_nonzero(plan.trials)} of {len(plan.trials)} conditions"
    )


def varying_columns(plan: Plan) -> pd.DataFrame:
    """The columns in which the candidates differ, among those that the user gave."""
    frame = plan.candidates.describe().drop(columns="row")
    given = [name for name in frame if name in plan.candidates.table.headers]
    varying = [name for name in given or frame if len(frame.drop_duplicates(name)) > 1]
    return frame.loc[:, varying]


def plan_report(plan: Plan) -> Group:
    columns = varying_columns(plan)
    order = np.argsort(-plan.trials, stable=True)[: np.count_nonzero(plan.trials)]
    rows = [
        [int(plan.candidates.rows[i] + 1), *map(float, columns.iloc[i]), str(plan.trials[i])]
        for i in order[:ROWS_SHOWN]
    ]
    parts: list[RenderableType] = [Text(plan_title(plan), style="bold")]
    parts.append(grid(["Row", *map(str, columns), "Trials"], rows))
    more = f"plan.csv has {len(order) - ROWS_SHOWN} more. " if len(order) > ROWS_SHOWN else ""
    checks = (
        f"{plan.is_check.sum()} conditions are there to test the model."
        * plan.is_check.any().item()
    )
    parts += [Text(more + checks)] if more or checks else []
    parts += [*_errors(plan), *_needed(plan), *_discrimination(plan)]
    scenarios = plan.scenarios
    values = ", ".join(f"{name}={number(value, 3)}" for name, value in scenarios.assumed.items())
    lead = "Median values" if scenarios.source == "population" else "Best guess"
    assumed = (
        f"{lead}: {values}. Other scenarios come from {SOURCES[scenarios.source]}.\n"
        f"Assumed: {plan.noise}, in random order; and a fit with --free "
        f"{','.join(scenarios.space.names)}."
    )
    return Group(*parts, Text(assumed, style="dim"))


def _error(value: float | None) -> str:
    return "undetermined" if value is None else number(value, 2)


def _errors(plan: Plan) -> list[RenderableType]:
    rows = [
        [
            f"log {name}" if entry["log"] else name,
            _error(entry["se"]),
            _error(entry["se_even"]),
            " to ".join(map(_error, entry["se_range"])),
            "–" if entry["rms"] is None else number(entry["rms"], 2),
        ]
        for name, entry in plan.expected.items()
    ]
    header = [
        "Standard error",
        "Plan",
        "Even trials",
        "Plan, in 80% of scenarios",
        "Simulated fits",
    ]
    return [grid(header, rows)] if rows else []


def _needed(plan: Plan) -> list[RenderableType]:
    def count(value: int | None) -> str:
        return "out of reach" if value is None else f"{value:,}"

    if not plan.needed:
        return []
    rows = [
        [
            name,
            count(entry["trials"]),
            count(entry["neurons"]),
            f"{entry['between_sd']:.2g} ({entry['between_sd_source']})",
        ]
        for name, entry in plan.needed.items()
    ]
    wanted = next(iter(plan.needed.values()))["target_se"]
    header = [
        f"For an SE of {wanted:g}",
        "Trials, one neuron",
        "Neurons, their mean",
        "Between-neuron SD",
    ]
    caveat = f"Neurons are taken as independent, with {plan.budget:,} trials each."
    return [grid(header, rows), Text(caveat)]


def _discrimination(plan: Plan) -> list[RenderableType]:
    rows = [
        [
            entry["truth"],
            f"{entry['chi2']:.1f} ({entry['chi2_even']:.1f})",
            f"{entry['power']:.0%} ({entry['power_even']:.0%})",
        ]
        for entry in plan.discrimination
    ]
    header = [
        "If the truth is",
        "The other's excess χ² (even trials)",
        "Chance of ΔAIC > 4 (even trials)",
    ]
    return [grid(header, rows)] if rows else []
