"""The options for reading files, which `@reads_tables` adds to a command."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

import typer

from attnfit.cli.options import assignments, group, names, ranges
from attnfit.errors import InputError

if TYPE_CHECKING:
    from attnfit.data.table import Table

Read = Callable[[str], "Table"]
"""Reads one DATA argument, with the options that the user gave."""


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="Reading files")


def _reader(
    column: Annotated[
        list[str] | None,
        _option("NAME=HEADER", "Read a header as a standard column, as in rate=FR. Repeatable."),
    ] = None,
    keep: Annotated[
        list[str] | None,
        _option("HEADER", "Do not take this header for a standard column. Repeatable."),
    ] = None,
    fill: Annotated[
        list[str] | None,
        _option("NAME=VALUE", "Add a column that the file lacks, as in duration=0.5. Repeatable."),
    ] = None,
    sheet: Annotated[
        str | None,
        _option("NAME", "A workbook's sheet, a MATLAB struct, or a table of NWB intervals."),
    ] = None,
    encoding: Annotated[
        str | None, _option("NAME", "A text file's encoding, such as cp1251.")
    ] = None,
    decimal: Annotated[
        str | None, _option("MARK", "The decimal mark, a point or a comma, where it is ambiguous.")
    ] = None,
    window: Annotated[
        str | None,
        _option("START:STOP", "NWB: count spikes in this window, in seconds after --align."),
    ] = None,
    align: Annotated[
        str, _option("COLUMN", "NWB: the trials' column of times that --window starts from.")
    ] = "start_time",
    axes: Annotated[
        str | None, _option("X,Y", "WebPlotDigitizer: what the axes are, as in contrast,rate.")
    ] = None,
    series: Annotated[
        list[str] | None,
        _option(
            "NAME:COLUMN=VALUE,...",
            "WebPlotDigitizer: a series to read and its conditions, as in red:attention=in. "
            "Repeatable.",
        ),
    ] = None,
) -> Read:
    options: dict[str, Any] = {
        "columns": assignments("--column", column),
        "keep": keep or (),
        "fill": assignments("--fill", fill),
        "sheet": sheet,
        "encoding": encoding,
        "decimal": decimal,
        "window": _window(window),
        "align": align,
        "axes": names(axes) or (),
        "series": _series(series or []),
    }

    def read(data: str) -> "Table":
        from attnfit.data.read import read_table

        return read_table(data, **options)

    return read


def _window(text: str | None) -> tuple[float, float] | None:
    try:
        return None if text is None else ranges("--window", [f"window={text}"])["window"]
    except InputError:
        raise InputError(f"--window {text}: write two times in seconds, as in 0.05:0.5.") from None


def _series(items: list[str]) -> dict[str, dict[str, str]]:
    found: dict[str, dict[str, str]] = {}
    for item in items:
        name, colon, conditions = item.rpartition(":")
        if not (colon and "=" in conditions):
            name, conditions = item, ""
        found.setdefault(name.strip(), {}).update(assignments("--series", names(conditions)))
    return found


reads_tables = group("read", _reader)
