"""From cells under a source's own headers to the standard table."""

from collections.abc import Container, Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from attnfit.data.cells import compact, parse_names, parse_numbers, speaks_of_attention, spread
from attnfit.data.checking.attention import doubt_about_cue
from attnfit.data.checking.choices import find_choices
from attnfit.data.checking.columns import Columns
from attnfit.data.checking.guesses import guess_responses
from attnfit.data.checking.header_matching import lookalike_error, match_headers
from attnfit.data.checking.headers import Column, find_header, recognize, standard_name
from attnfit.data.checking.recording import name_neurons, recording_headers
from attnfit.data.checking.responses import choose_response, drop_unanswered, read_responses
from attnfit.data.checking.stimuli import read_conditions
from attnfit.data.checking.timing import read_timing
from attnfit.data.layout.error_block import add_sem
from attnfit.data.layout.joining import label_rows
from attnfit.data.layout.selecting import select_and_recode
from attnfit.data.layout.sheets import name_columns, trim
from attnfit.data.layout.wide import stack_wide
from attnfit.data.options import ReadOptions
from attnfit.data.raw import RawTable, listed, quoted
from attnfit.data.table import PASSED_OVER, RECORDING, TIMING, Table
from attnfit.errors import InputError

_LONG = 100_000


def standardize(raw: RawTable, options: ReadOptions, name: str, label: str | None = None) -> Table:
    """`label` is the file's name, if it is one of several."""
    _arrange(raw, options, label)
    if options.neuron_id:
        options = name_neurons(raw, options)
    options = find_choices(raw, options)
    headers = list(raw.frame.columns)
    names = {h: {compact(h), compact(standard_name(h, options))} for h in headers}
    grouped = {h for h in headers if names[h] & set(map(compact, options.group_names))}
    found = match_headers(headers, options, raw.origin)
    chosen = {name: found.pop(name).header for name in RECORDING if name in found}
    columns = Columns(raw, found, options.decimal, grouped)
    choose_response(columns, {c.name for key in options.columns if (c := recognize(key))})
    empty_neurons = drop_unanswered(columns)
    kept = {find_header(header, headers, raw.origin) for header in options.keep}
    neuron, conditions = _neurons(columns), read_conditions(columns)
    timing = read_timing(columns, neuron, conditions, kept)
    responses = read_responses(columns, timing.columns.get("bin_ms"))
    read = {"neuron": neuron, **conditions, **timing.columns, **responses}
    free = [header for header in raw.frame.columns if header not in columns.headers | kept]
    recording = recording_headers(raw, free, chosen)
    raw.expected.update(recording.values())
    kept |= grouped | {header + PASSED_OVER for header in grouped}
    further = _further_columns(columns, kept, read, recording)
    doubts = dict(timing.doubts)
    for header in () if "attention" in columns else further.keys() & set(headers) - kept:
        if doubt := doubt_about_cue(raw.origin, header, raw.cells(header)):
            doubts[header] = doubt
    given = {key: column.header for key, column in columns.found.items()}
    numeric = [key for key, values in further.items() if isinstance(values, np.ndarray)]
    numeric = [key for key in numeric if key not in {*recording, *recording.values()}]
    guess = {} if responses else raw.guess or guess_responses(numeric, given)
    if "answer" in given:
        given["n_yes"] = given.pop("answer")
        del given["stimulus"]
    return Table(
        pd.DataFrame({k: _column(v) for k, v in (read | further).items()}, copy=False),
        name,
        tuple(raw.notices),
        _units(columns),
        headers=given | {key: key.removesuffix(PASSED_OVER) for key in further} | recording,
        empty_neurons=empty_neurons,
        has_annuli="inner_size" in conditions,
        is_time_course=bool(timing.columns),
        doubts={h: {"message": str(doubt), "guess": doubt.guess} for h, doubt in doubts.items()},
        reading={"guess": guess} if guess else {},
    )


def _arrange(raw: RawTable, options: ReadOptions, label: str | None) -> None:
    """Make the frame a long table of the wanted rows, still under the source's own headers."""
    if raw.typed:
        trim(raw, options)
    if options.wide and len(raw.frame):
        stack_wide(raw, options)
    elif raw.errors is not None:
        add_sem(raw, options)
    name_columns(raw, options)
    if not len(raw.frame):
        raise InputError(
            f"{raw.origin} has no rows of data. Put a row for each condition or trial."
        )
    _fill(raw, options)
    if label is not None:
        label_rows(raw, label, options)
    if options.where or options.recode:
        select_and_recode(raw, options)


def _column(values: Any) -> Any:
    """A long table's defaults stay views. Pandas copies a shared column before it writes to it."""
    if not isinstance(values, np.ndarray) or values.strides != (0,) or values.dtype != float:
        return values
    return _shared(str(values[0]))[: len(values)] if len(values) > _LONG else values.copy()


@cache
def _shared(value: str) -> pd.Series:
    return pd.Series(np.broadcast_to(float(value), 2**32), copy=False)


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


def _further_columns(
    columns: Columns, kept: set[str], read: Container[str], recording: Mapping[str, str]
) -> dict[str, np.ndarray | pd.Categorical]:
    """The columns that models do not read, as numbers where every cell is one."""
    raw, used = columns.raw, columns.headers
    if "answer" in columns:  # the side shown may be a stimulus column or a group as well
        used = {column.header for name, column in columns.found.items() if name != "stimulus"}
        raw.expected.add(columns.found["stimulus"].header)
    further: dict[str, np.ndarray | pd.Categorical] = {}
    varying: list[str] = []
    for header in raw.frame.columns:
        if header in used:
            continue
        cells, name = raw.cells(header), header
        settled = header in kept or header == "reference_attention"
        if "attention" not in columns and not settled and speaks_of_attention(cells):
            raise lookalike_error(raw.origin, header, "seems to hold attention", "attention")
        # A column that was passed over must not be taken for the standard one later.
        replaced = header in read or recording.get(header, header) != header
        if replaced or ((column := recognize(header)) and _would_be_taken(column, columns)):
            name = header + PASSED_OVER
        further[name] = values = _numbers_or_text(cells, columns)
        if header == "reference_contrast" and columns.has_choices:
            reference = replace(columns, found={"contrast": Column(header, "contrast")})
            further[name] = reference.numbers("contrast")
        if header not in kept | raw.expected and _varies(values):
            varying.append(header)
    # A synonym keeps its own name too, by which options and models may know it.
    for name, header in recording.items():
        if name not in further:
            own = further.get(header)
            further[name] = _numbers_or_text(raw.cells(header), columns) if own is None else own
    if varying:
        columns.note(
            "unread_columns", f"Kept, but not read by the built-in models: {listed(varying)}."
        )
    return further


def _numbers_or_text(cells: pd.Series, columns: Columns) -> np.ndarray | pd.Categorical:
    def numbers(part: pd.Series) -> np.ndarray | None:
        parsed = parse_numbers(part, columns.decimal, columns.raw.decimal)
        return (
            None if (parsed.unreadable | parsed.ambiguous | parsed.percent).any() else parsed.values
        )

    if columns.raw.place_of and isinstance(cells.dtype, pd.CategoricalDtype):
        levels = np.asarray(cells.cat.categories)
        if levels.dtype.kind == "i" and np.abs(levels).max() < 2**15 and not cells.hasnans:
            return spread(levels.astype(np.int16), cells.cat.codes.to_numpy())  # an axis's numbers
    # The first cells spare a long column of text from being parsed.
    if parse_numbers(cells.iloc[:20]).unreadable.any() or (values := numbers(cells)) is None:
        return parse_names(cells)
    return values


def _varies(values: np.ndarray | pd.Categorical) -> bool:
    if isinstance(values, pd.Categorical):
        return len(values.categories) > 1
    return any(np.fmin.reduce(part) < np.fmax.reduce(part) for part in (values[:1000], values))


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
