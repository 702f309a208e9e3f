"""Drawing one neuron's responses, a model's curves and their residuals onto axes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, FuncFormatter, NullLocator

from attnfit.data.neurons import Neuron
from attnfit.data.table import Table
from attnfit.report.layout import Layout, Series
from attnfit.report.style import PALETTE, literal

MARKERS = "os^Dv<>"


class Curve(NamedTuple):
    x: Float[np.ndarray, " points"]
    rate: Float[np.ndarray, " points"]
    half_width: Float[np.ndarray, " points"] | None
    """Of the 95% band."""


def look(series: Series) -> dict[str, Any]:
    return {"color": PALETTE[series.colour], "marker": MARKERS[series.colour], "linestyle": "none"}


def draw_data(axes: Sequence[Axes], layout: Layout, neuron: Neuron) -> None:
    """Means with their SEM, on one axes for each of the layout's panels."""
    for series in layout.series:
        at = series.points
        axes[series.panel].errorbar(
            layout.x[at],
            neuron.rate[at],
            None if neuron.sem is None else neuron.sem[at],
            elinewidth=0.8,
            label=literal(series.label),
            **look(series),
        )


def draw_model(
    axes: Sequence[Axes], layout: Layout, predicted: Any, curves: Sequence[Curve | None]
) -> None:
    """Each series' curve and band; without a curve, a dash at each prediction."""
    for series, curve in zip(layout.series, curves, strict=True):
        panel, colour = axes[series.panel], PALETTE[series.colour]
        if curve is None:
            at = series.points
            panel.plot(layout.x[at], np.asarray(predicted)[at], "_", color=colour, markersize=14)
            continue
        panel.plot(curve.x, curve.rate, color=colour, linewidth=1.4)
        if curve.half_width is not None:
            limits = panel.dataLim.frozen()
            low, high = curve.rate - curve.half_width, curve.rate + curve.half_width
            panel.fill_between(curve.x, low, high, color=colour, alpha=0.15, linewidth=0)
            panel.dataLim.set(limits)  # a band that the data do not bound must not set the scale


def style_axis(axes: Axes, layout: Layout, table: Table, labelled: bool = True) -> None:
    """The x axis: logarithmic where the values call for it, with 0 kept at its left."""
    if layout.log:
        least, most = layout.x[layout.x > 0].min(), layout.x.max()
        if (layout.x == 0).any():
            axes.set_xscale("symlog", linthresh=least, linscale=0.3)
        else:
            axes.set_xscale("log")
        multiples = (1, 3) if most / least < 200 else (1,)
        ticks = [m * 10.0**p for p in range(-9, 10) for m in multiples]
        ticks = [0.0] * bool((layout.x == 0).any()) + [t for t in ticks if least <= t <= most]
        axes.xaxis.set_major_locator(FixedLocator(ticks))
        axes.xaxis.set_minor_locator(NullLocator())
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    if labelled:
        name = layout.column or "condition"
        unit = " (degrees)" if "direction" in name or "orientation" in name else ""
        axes.set_xlabel(literal(name[0].upper() + name[1:].replace("_", " ") + unit))


def response_label(table: Table) -> str:
    counted = "spikes/s" if "count" in table.frame else ""
    unit = table.provenance.get("unit") or table.units.get("rate") or counted
    return literal(f"Response ({unit})" if unit else "Response")


def legend_below(figure: Figure, handles: list[Any], labels: list[str]) -> None:
    """One legend under all panels, in as many columns as fit."""
    across = int(14 * figure.get_figwidth()) // (max(map(len, labels)) + 8)
    figure.legend(handles, labels, loc="outside lower center", ncols=max(1, across))


def legend_entries(axes: Sequence[Axes]) -> tuple[list[Any], list[str]]:
    """Each labelled series once, however many panels show it."""
    entries = {}
    for panel in axes:
        handles, labels = panel.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    return list(entries.values()), list(entries)
