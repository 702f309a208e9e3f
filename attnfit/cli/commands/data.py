"""`attnfit data`"""

from pathlib import Path
from typing import Annotated

import typer

from attnfit.cli import console, options
from attnfit.cli.reading import Read, reads_tables


@reads_tables
def command(
    data: options.Data,
    read: Read,
    plot: Annotated[
        bool, typer.Option("--plot", help="Draw the mean responses, as PNG and SVG.")
    ] = False,
    neuron: Annotated[
        str | None, typer.Option(metavar="NAME", help="Draw only this neuron.")
    ] = None,
    by: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="Further columns that tell conditions apart."),
    ] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the plot goes.")] = Path("fits"),
    json: options.Json = False,
) -> None:
    """Show how a file is read: its columns, units, conditions, neurons and dropped rows."""
    from attnfit.data.neurons import split_neurons
    from attnfit.report import data_summary

    table = read(data)
    table.check_bins()
    drawing, extra = plot or neuron is not None, options.names(by) or []
    neurons = split_neurons(table, extra) if table.has_responses or drawing else []
    console.notify(table.notices)
    figures = []
    if drawing:
        from attnfit.report.data_figure import save_data_figure

        figures = [str(path) for path in save_data_figure(table, neurons, neuron, extra, out)]
    if json:
        summary = data_summary.as_json(table, neurons) | {"figures": figures}
        for piece in data_summary.json_with_rows(summary, table):
            print(piece, end="")
        return
    console.show(
        data_summary.headline(table, neurons),
        data_summary.column_grid(table),
        *data_summary.provenance_lines(table),
        *(f"Saved {path}" for path in figures),
    )
