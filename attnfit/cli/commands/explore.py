"""`attnfit explore`"""

import contextlib
import sys
from typing import Annotated

import typer

from attnfit.cli import console, options
from attnfit.cli.reading import Read, reads_tables


@reads_tables
def command(
    data: Annotated[
        str, typer.Argument(metavar="DATA", help="A dataset, a file, or a saved fit's folder.")
    ],
    read: Read,
    model: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="By default the fit's model, or microcircuit."),
    ] = None,
    overlay: Annotated[
        str | None, typer.Option(metavar="NAME", help="A second model, drawn dashed.")
    ] = None,
    neuron: options.Neuron = None,
    free: options.Free = None,
    set_: options.Set = None,
    x: Annotated[
        str | None, typer.Option("--x", metavar="COLUMN", help="The column on the x axis.")
    ] = None,
    group: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Keep this column's values apart.")
    ] = None,
    port: Annotated[int, typer.Option(metavar="N", help="0 is any free one.")] = 0,
    browser: Annotated[bool, typer.Option(help="From a terminal, open the page at once.")] = True,
) -> None:
    """Move a model's parameters with sliders, and watch its curves against the data."""
    from attnfit.explore import explore, is_saved_fit

    posed = {"free": options.names(free), "set": options.assignments("--set", set_), "x": x}
    source = data if is_saved_fit(data) else read(data)
    with console.progress_bar() as progress:
        progress("Compiling the model", 0, 1)
        explorer = explore(
            source, model, overlay=overlay, neuron=neuron, group=group, port=port, **posed
        )
    with explorer:
        print(explorer.url, flush=True)
        console.notify(["The page is open to this computer alone. Ctrl-C stops it."])
        if browser and sys.stdout.isatty():
            import webbrowser

            webbrowser.open(explorer.url)
        with contextlib.suppress(KeyboardInterrupt):
            explorer.wait()
