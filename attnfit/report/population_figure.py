"""A population's summary figure, and its book of fits."""

from collections import Counter
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from attnfit.files import atomic
from attnfit.inference.records import Fitted
from attnfit.progress import Progress
from attnfit.report import panels
from attnfit.report.curves import model_curves
from attnfit.report.fit_figure import layout_of, small_multiples
from attnfit.report.style import BLUE, house_style, literal, plain_log_ticks
from attnfit.report.tables import title

ROWS, COLUMNS = 4, 3


@house_style()
def population_figure(result: Fitted) -> Figure:
    """The distributions of R² and of each free parameter, over the neurons that converged."""
    space, fits = result.problem.space, [fit for fit in result.fits if fit.converged]
    figure, axes = small_multiples(len(space) + 1)
    r2 = [fit.r2 for fit in fits if fit.r2 is not None]
    axes[0].hist(np.clip(r2, 0, 1), bins=np.linspace(0, 1, 21).tolist(), color=BLUE)
    axes[0].set(xlabel="R² (below 0 is drawn at 0)", ylabel="Neurons")
    axes[0].set_title(f"median {np.median(r2):.3f}" if r2 else "")
    for panel, name, log in zip(axes[1:], space.names, space.log, strict=True):
        panel.set_xlabel(literal(name))
        if not fits:
            continue
        values = np.array([fit.values[name] for fit in fits])
        bounded = np.array([None not in (fit.parameters[name].ci95 or [None]) for fit in fits])
        log = log and values.max() > 10 * values.min()
        edges = np.histogram_bin_edges(np.log(values) if log else values, 20)
        edges = np.exp(edges) if log else edges
        values = np.clip(values, edges[0], edges[-1])
        panel.hist(
            [values[bounded], values[~bounded]],
            bins=edges.tolist(),
            stacked=True,
            color=[BLUE, "0.8"],
            label=["95% interval bounded on both sides", "open, at a bound or not determined"],
        )
        panel.set_title(f"median {np.median(values):.3g}")
        if log:
            panel.set_xscale("log")
            plain_log_ticks(panel.xaxis)
    for panel in axes:
        panel.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    if fits:
        figure.legend(*panels.legend_entries(axes), loc="outside lower center", ncols=2)
    counts = Counter(fit.status.replace("_", " ") for fit in result.fits)
    statuses = ", ".join(f"{count} {status}" for status, count in counts.most_common())
    figure.suptitle(literal(f"{title(result)}: {statuses}"), x=0.01, ha="left")
    return figure


@house_style()
def write_book(result: Fitted, path: Path, most: int, progress: Progress) -> None:
    """A PDF with the data and curves of the first `most` neurons."""
    shown = range(min(most, len(result.fits)))
    layouts = {i: layout_of(result, i) for i in shown if len(result.problem.neurons[i])}
    curves = model_curves(result, layouts, 36)
    per_page = ROWS * COLUMNS
    with atomic(path) as file, PdfPages(file, metadata={"CreationDate": None}) as book:
        for first in range(0, len(shown), per_page):
            progress("Drawing", first, len(shown))
            # Fixed margins: a layout engine would take most of the time.
            page = Figure(figsize=(8.3, 11.7))
            page.set_layout_engine("none")
            grid = page.add_gridspec(
                ROWS, COLUMNS, left=0.08, right=0.97, top=0.93, bottom=0.12, wspace=0.3, hspace=0.45
            )
            for slot, index in enumerate(shown[first : first + per_page]):
                axes, fit = page.add_subplot(grid[slot]), result.fits[index]
                score = "" if fit.r2 is None else f"R² {fit.r2:.2f} "
                status = "" if fit.converged else fit.status.replace("_", " ")
                axes.set_title(literal(f"{fit.neuron[:32]}\n{score}{status}"), fontsize=8, y=1)
                if index not in layouts:
                    axes.set_axis_off()
                    continue
                layout = layouts[index]
                together = [axes] * len(layout.panels)
                panels.style_axis(axes, layout, result.problem.table)
                panels.draw_data(together, layout, result.problem.neurons[index])
                if fit.predicted:
                    panels.draw_model(together, layout, fit.predicted, curves[index])
                if slot % COLUMNS == 0:
                    axes.set_ylabel(panels.response_label(result.problem.table))
            handles, labels = panels.legend_entries(page.axes)
            if labels:
                page.legend(handles[:8], labels[:8], loc="lower center", ncols=2, fontsize=7)
            last = min(first + per_page, len(shown))
            page.suptitle(literal(f"{title(result)}: {first + 1} to {last} of {len(result.fits)}"))
            book.savefig(page)
