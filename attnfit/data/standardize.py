"""From cells under a source's own headers to the standard table."""

import re
from collections.abc import Container
from typing import Any

import numpy as np
import pandas as pd

from attnfit.data.cells import is_blank, parse_names, parse_numbers, speaks_of_attention
from attnfit.data.columns import Columns
from attnfit.data.headers import Column, find_header, lookalike_error, match_headers, recognize
from attnfit.data.options import ReadOptions
from attnfit.data.raw import RawTable, counted, listed, quoted
from attnfit.data.responses import choose_response, drop_unanswered, read_responses
from attnfit.data.stimuli import read_conditions
from attnfit.data.table import TIMING, Table
from attnfit.data.timing import read_timing
from attnfit.errors import InputError

_UNNAMED = re.compile(r"|Unnamed: \d+(\.\d+)?|\.\.\.\d+")
_PASSED_OVER = " as given"
_TOTAL = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)


def standardize(raw: RawTable, options: ReadOptions, name: str) -> Table:
    _name_columns(raw)
    if raw.typed:
        _drop_empty_rows(raw)
        _drop_total(raw)
    if not len(raw.frame):
        raise InputError(
            f"{raw.origin} has no rows of data. Put a row for each condition or trial."
        )
    _fill(raw, options)
    headers = list(raw.frame.columns)
    columns = Columns(raw, match_headers(headers, options, raw.origin), options.decimal)
    choose_response(columns, {c.name for key in options.columns if (c := recognize(key))})
    empty_neurons = drop_unanswered(columns)
    kept = {find_header(header, headers, raw.origin) for header in options.keep}
    neuron, conditions = _neurons(columns), read_conditions(columns)
    timing = read_timing(columns, neuron, conditions, kept)
    responses = read_responses(columns, timing.columns.get("bin_ms"))
    read = {"neuron": neuron, **conditions, **timing.columns, **responses}
    further = _further_columns(columns, kept, read)
    given = {key: column.header for key, column in columns.found.items()}
    return Table(
        pd.DataFrame(read | further, copy=False),
        name,
        tuple(raw.notices),
        _units(columns),
        headers=given | {key: key.removesuffix(_PASSED_OVER) for key in further},
        empty_neurons=empty_neurons,
        has_annuli="inner_size" in conditions,
        is_time_course=bool(timing.columns),
        time_fault=timing.fault,
    )


def _name_columns(raw: RawTable) -> None:
    """Give every column a header of its own, and drop empty ones and row numbers."""
    named: dict[str, pd.Series] = {}
    for place, (label, cells) in enumerate(raw.frame.items(), start=1):
        header = "" if label is None else str(label).strip().lstrip("\ufeff")
        if _UNNAMED.fullmatch(header):
            if is_blank(cells).all():
                continue
            if not named and _numbers_rows(cells):
                raw.notices.append(
                    "The first column has no header, and is left out as row numbers."
                )
                continue
            header = f"column {place}"
        if header in named:
            if recognize(header):
                raise InputError(
                    f"{raw.origin} has two columns called {quoted(header)}. Rename one; a second "
                    "stimulus's columns end in 2, as in contrast2."
                )
            header = f"{header} (column {place})"
        named[header] = cells
    raw.frame = pd.DataFrame(named, copy=False) if named else raw.frame.iloc[:0, :0]


def _numbers_rows(cells: pd.Series) -> bool:
    parsed = parse_numbers(cells)
    values = parsed.values[~np.isnan(parsed.values)]
    return not parsed.unreadable.any() and bool((values == np.rint(values)).all())


def _drop_empty_rows(raw: RawTable) -> None:
    """Drop rows that hold nothing, or that repeat the header, as joined files do."""
    # Numeric columns go first: they rule most rows out at little cost.
    columns = sorted(raw.frame.items(), key=lambda column: column[1].dtype.kind not in "biuf")
    rows = len(raw.frame)
    empty, repeated = np.ones(rows, bool), np.ones(rows, bool)
    for header, cells in columns:
        if empty.any():
            empty &= is_blank(cells)
        if cells.dtype.kind in "biuf":
            repeated[:] = False
        elif repeated.any():
            repeated &= cells.isin([header]).to_numpy()
    if (kept := ~(empty | repeated)).all():
        return
    empty[rows - kept[::-1].argmax() :] = False  # those at the end are not worth a notice
    for dropped, kind in ((empty, "empty row"), (repeated, "repeated header")):
        if dropped.any():
            numbers = listed(raw.frame.index[dropped], 8)
            raw.notices.append(f"Dropped {counted(int(dropped.sum()), kind)}: {numbers}.")
    raw.frame = raw.frame.loc[kept]


def _drop_total(raw: RawTable) -> None:
    """A spreadsheet's last row may sum up the others."""
    labels = raw.frame.iloc[-2:, :1].to_numpy().ravel()
    if [bool(_TOTAL.fullmatch(str(label).strip())) for label in labels] == [False, True]:
        raw.notices.append(f"Dropped row {raw.frame.index[-1]}, {quoted(labels[1])}, as a summary.")
        raw.frame = raw.frame.iloc[:-1]


def _fill(raw: RawTable, options: ReadOptions) -> None:
    def meaning(header: str) -> str:
        return column.name if (column := recognize(header)) else header

    present = {meaning(header) for header in (*raw.frame.columns, *options.columns)}
    for name, value in options.fill.items():
        if meaning(name) in present:
            raise InputError(f"{raw.origin} already gives {quoted(name)}. Leave it out of --fill.")
        raw.frame[name] = pd.Categorical.from_codes(np.zeros(len(raw.frame), np.int8), [str(value)])


def _neurons(columns: Columns) -> pd.Categorical:
    if "neuron" not in columns:
        return pd.Categorical.from_codes(np.zeros(len(columns), np.int8), pd.Index([""]))
    neurons = parse_names(columns.cells("neuron"))
    if len(neurons.categories) > 1:
        columns.refuse(
            np.asarray(neurons == ""), "neuron", "names no neuron. Name one in each row."
        )
    return neurons


def _further_columns(columns: Columns, kept: set[str], read: Container[str]) -> dict[str, Any]:
    """The columns that are not standard, as numbers where every cell is one."""
    raw, used = columns.raw, columns.headers
    further: dict[str, Any] = {}
    varying: list[str] = []
    for header in raw.frame.columns:
        if header in used:
            continue
        cells, name = raw.cells(header), header
        if "attention" not in columns and header not in kept and speaks_of_attention(cells):
            raise lookalike_error(raw.origin, header, "seems to hold attention", "attention")
        # A column that was passed over must not be taken for the standard one later.
        if header in read or ((column := recognize(header)) and _would_be_taken(column, columns)):
            name = header + _PASSED_OVER
        further[name] = values = _numbers_or_text(cells, columns)
        if header not in kept | raw.expected and _varies(values):
            varying.append(header)
    if varying:
        columns.note(f"Kept, but not read by the built-in models: {listed(varying)}.")
    return further


def _numbers_or_text(cells: pd.Series, columns: Columns) -> np.ndarray | pd.Categorical:
    def numbers(part: pd.Series) -> np.ndarray | None:
        parsed = parse_numbers(part, columns.decimal, columns.raw.decimal)
        return (
            None if (parsed.unreadable | parsed.ambiguous | parsed.percent).any() else parsed.values
        )

    # The first cells spare a long column of text from being parsed.
    if parse_numbers(cells.iloc[:20]).unreadable.any() or (values := numbers(cells)) is None:
        return parse_names(cells)
    return values


def _varies(values: np.ndarray | pd.Categorical) -> bool:
    if isinstance(values, pd.Categorical):
        return len(values.categories) > 1
    return bool(np.fmin.reduce(values) < np.fmax.reduce(values))


def _would_be_taken(column: Column, columns: Columns) -> bool:
    if column.name == "duration" and "count" not in columns:
        return False
    return column.is_exact or column.name not in columns


def _units(columns: Columns) -> dict[str, str]:
    converted = {"rad": "deg", "ms": "s"}
    units = {
        name: column.unit if name in TIMING else converted.get(column.unit, column.unit)
        for name, column in columns.found.items()
        if column.unit and column.quantity != "contrast"
    }
    return units | ({"duration": "s"} if "count" in columns else {})
