"""Reporting and saving a joint fit."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from rich.console import Group
from rich.text import Text

from attnfit.files import file_name, writable_folder, write_json
from attnfit.inference.population.joint import JointFit
from attnfit.progress import Progress, silent
from attnfit.report import BOOK_NEURONS, panels
from attnfit.report.curves import model_curves
from attnfit.report.fit_figure import layout_of, small_multiples
from attnfit.report.result_format import FORMAT, result_document
from attnfit.report.saving import write_result
from attnfit.report.style import house_style, literal, save_figure
from attnfit.report.tables import MOST_NEURONS_SHOWN, estimates_grid, grid

MOST_PANELS = 12


def joint_document(result: JointFit, with_data: bool = True) -> dict[str, Any]:
    parts = [result_document(part, with_data) for part in result.parts]
    return {
        "format": FORMAT,
        "model": parts[0]["model"],
        "status": result.status,
        "shared": {name: vars(estimate) for name, estimate in result.shared.items()},
        "joint": result.joint,
        "separate": result.separate,
        "notices": result.notices,
        "fits": [fit | {"dataset": part["dataset"]} for part in parts for fit in part["fits"]],
    } | ({"parts": parts} if with_data else {})


def joint_report(result: JointFit) -> Group:
    model = result.parts[0].problem.model
    fits = [(part.problem.table.name, fit) for part in result.parts for fit in part.fits]
    rows = [
        [f"{name} {fit.neuron}".strip(), fit.status, fit.r2, alone]
        for (name, fit), alone in zip(fits, result.separate["r2"], strict=True)
    ]
    totals = (
        [name, *(own[key] for key in ("n_free", "loss", "aicc", "bic"))]
        for name, own in (("joint", result.joint), ("separate", result.separate))
    )
    agree = f"{result.joint['starts_agreeing']} of {result.parts[0].options.starts} starts agree"
    return Group(
        Text(f"Joint fit of {model.label()}: {result.status}; {agree}", style="bold"),
        estimates_grid(model, result.shared, "curvature"),
        grid(["Data", "Status", "R² joint", "R² separate"], rows[:MOST_NEURONS_SHOWN]),
        grid(["Fit", "Parameters", "Loss", "AICc", "BIC"], totals),
    )


@house_style()
def joint_figure(result: JointFit) -> Figure:
    fitted = [(p, i) for p in result.parts for i, fit in enumerate(p.fits) if fit.predicted]
    figure, all_axes = small_multiples(min(len(fitted), MOST_PANELS), most_columns=3)
    for axes, (part, index) in zip(all_axes, fitted, strict=False):
        fit, table, layout = part.fits[index], part.problem.table, layout_of(part, index)
        together = [axes] * len(layout.panels)
        panels.style_axis(axes, layout, table)
        panels.draw_data(together, layout, part.problem.neurons[index])
        curves = model_curves(part, {index: layout}, 48)[index]
        panels.draw_model(together, layout, fit.predicted, curves)
        score = "" if fit.r2 is None else f": R² {fit.r2:.2f}"
        axes.set_title(literal(f"{table.name} {fit.neuron}".strip()[-30:] + score))
        axes.set_ylabel(panels.response_label(table))
        handles, labels = panels.legend_entries([axes])
        if 0 < len(labels) <= 4:
            low, high = axes.get_ylim()
            axes.set_ylim(low, high + 0.1 * len(labels) * (high - low))  # room for the legend
            axes.legend(handles, labels, loc="upper left", fontsize=6, borderpad=0, handletextpad=0)
    heading = f"{result.parts[0].problem.model.label()} with shared {', '.join(result.shared)}"
    figure.suptitle(literal(heading), x=0.01, ha="left", fontsize=9.5)
    return figure


def write_joint(
    result: JointFit, folder: Path, book_neurons: int = BOOK_NEURONS, progress: Progress = silent
) -> Path:
    """The whole in `result.json`, and a folder like a single fit's for each table."""
    write_json(writable_folder(folder) / "result.json", joint_document(result), indent=None)
    save_figure(joint_figure(result), folder / "fit")
    for number, part in enumerate(result.parts, 1):
        own = folder / f"{number}-{file_name(part.problem.name)}"
        write_result(part, own, book_neurons, progress)
    return folder
