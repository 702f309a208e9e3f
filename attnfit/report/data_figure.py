"""A table's mean responses, before any model is fitted."""

import math
from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from attnfit.data.neurons import Neuron
from attnfit.data.raw import printable
from attnfit.data.table import Table
from attnfit.errors import InputError, unknown
from attnfit.files import file_name, writable_folder
from attnfit.report import panels
from attnfit.report.layout import Layout, lay_out
from attnfit.report.style import HouseFigure, house_style, literal, save_figure

MOST_NEURONS = 12


@house_style()
def data_figure(table: Table, neurons: Sequence[Neuron], extra: Sequence[str] = ()) -> Figure:
    """One neuron in as many panels as it needs, or the first few with a panel each."""
    shown = [neuron for neuron in neurons if len(neuron)][:MOST_NEURONS]
    layouts = [lay_out(table, neuron.rows, extra) for neuron in shown]
    alone = len(shown) == 1
    titles = layouts[0].panels if alone else [printable(neuron.name)[:32] for neuron in shown]
    columns = math.ceil(len(titles) / math.ceil(len(titles) / 4))
    rows = math.ceil(len(titles) / columns)
    figure = HouseFigure(figsize=(max(5.5, 2.7 * columns), max(4.0, 2.3 * rows + 1)))
    axes: list[Axes] = []
    for i, title in enumerate(titles):
        shared = axes[0] if alone and axes else None
        axes.append(figure.add_subplot(rows, columns, i + 1, sharey=shared))
        axes[i].set_title(literal(title))
        axes[i].set_ylabel("" if i % columns else panels.response_label(table))
        panels.style_axis(axes[i], layouts[0 if alone else i], table)
    for i, (neuron, layout) in enumerate(zip(shown, layouts, strict=True)):
        panels.draw_data(axes if alone else [axes[i]] * len(layout.panels), layout, neuron)
    _add_legend(figure, axes, layouts)

    heading = printable(table.name)
    if alone and shown[0].name:
        heading += f", neuron {printable(shown[0].name)}"
    elif len(shown) < len(neurons):
        heading += f", {len(shown)} of {len(neurons):,} neurons"
    if table.provenance.get("kind") == "model-output":
        heading += " (simulated)"
    figure.suptitle(literal(heading), x=0.01, ha="left")
    return figure


def _add_legend(figure: Figure, axes: Sequence[Axes], layouts: Sequence[Layout]) -> None:
    """One legend, unless a colour means different things for different neurons."""
    looks = {(series.label, series.colour) for layout in layouts for series in layout.series}
    handles, labels = panels.legend_entries(axes)
    if len(looks) > min(len(set(part)) for part in zip(*looks, strict=True)):
        for panel in axes:
            if panel.get_legend_handles_labels()[1]:
                panel.legend(fontsize=6)
    elif labels:
        panels.legend_below(figure, handles, labels)


def save_data_figure(
    table: Table, neurons: Sequence[Neuron], only: str | None, extra: Sequence[str], folder: Path
) -> list[Path]:
    """Write the figure of all `neurons`, or of the one called `only`."""
    chosen = [neuron for neuron in neurons if only in (None, neuron.name)]
    if not chosen:
        raise unknown("neuron", str(only), [neuron.name for neuron in neurons[:50]])
    if not any(map(len, chosen)):
        raise InputError(f"Neuron '{only}' has no responses to draw. Choose another.")
    stem = "-".join([file_name(table.name), *([file_name(only)] if only else []), "data"])
    return save_figure(data_figure(table, chosen, extra), writable_folder(folder) / stem)
