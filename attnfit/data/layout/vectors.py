"""Named arrays as a table: what MATLAB variables, NWB columns and Python mappings share."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from attnfit.data import limits
from attnfit.data.checking.header_matching import match_headers
from attnfit.data.checking.headers import (
    count_known,
    is_spike_time,
    recognize,
    recognize_event,
    recognize_timing,
    spike_time_header,
    split_time_unit,
)
from attnfit.data.layout.variables import Stored, Variable
from attnfit.data.options import ReadOptions
from attnfit.data.raw import RawTable, listed, quoted
from attnfit.errors import InputError

Vector = np.ndarray | str
"""A one-dimensional array, or else a description of what stands in its place."""


def as_vector(array: np.ndarray) -> Vector:
    if sum(length > 1 for length in array.shape) > 1:
        return describe_matrix(array.shape)
    if array.dtype.kind == "S":
        return np.char.decode(array.ravel(), "utf-8", "replace")
    return array.ravel().astype(array.dtype.newbyteorder("="), copy=False)


def describe_matrix(shape: tuple[int, ...]) -> str:
    size = " × ".join(map(str, shape))
    return f"a {size} array. Reshape it to a vector with one value for each row"


def table_of_vectors(
    vectors: Mapping[str, Vector], origin: str, options: ReadOptions, all_needed: bool = False
) -> RawTable:
    """A single value holds for every row. What is not needed and does not fit is left out."""
    spikes = spike_time_header(list(vectors), options)
    if spikes is not None and options.reads_events:  # one file may hold both spikes and trials
        vectors = {name: v for name, v in vectors.items() if len(v) != len(vectors[spikes])}
        spikes = None
    standard = [spikes] if spikes else _standard_headers(list(vectors), origin, options)
    all_needed = all_needed and (spikes is None or options.events is None)
    needed = list(vectors) if all_needed else standard
    for name in needed:
        if isinstance(vector := vectors[name], str):
            otherwise = "" if all_needed else f", or set it aside with --keep {quoted(name)}"
            raise InputError(f"{origin}: {quoted(name)} is {vector}{otherwise}.")
    arrays = {name: vector for name, vector in vectors.items() if not isinstance(vector, str)}
    lengths = {name: len(arrays[name]) for name in needed if len(arrays[name]) != 1}
    if len(set(lengths.values())) > 1:
        each = ", ".join(f"{quoted(name)} has {length:,}" for name, length in lengths.items())
        raise InputError(
            f"{origin}: the columns differ in length ({each}). Give each one a value for every "
            "row, or a single value."
        )
    rows = max(lengths.values() or map(len, arrays.values()), default=0)
    arrays = {name: array for name, array in arrays.items() if len(array) in (1, rows)}
    limits.check_shape(rows, len(arrays), origin, are_spikes=spikes is not None)
    columns = {name: np.broadcast_to(array, rows) for name, array in arrays.items()}
    raw = RawTable(pd.DataFrame(columns, pd.RangeIndex(1, rows + 1), copy=False), origin)
    if left_out := [name for name in vectors if name not in arrays]:
        message = f"Left out, as not one value for each row: {listed(left_out)}."
        raw.note("variables_left_out", message)
    return raw


def _standard_headers(headers: list[str], origin: str, options: ReadOptions) -> list[str]:
    if not options.reads_events:
        return [column.header for column in match_headers(headers, options, origin).values()]
    return [header for header in headers if count_known([header], options)]


def with_unit(name: str, variable: Variable | None, is_named: bool = False) -> str:
    """A standard column's name with the unit that its file states, as in `duration (ms)`."""
    column = recognize(name) or recognize_timing(name)
    is_time = is_spike_time(name) or recognize_event(name)
    has_unit = column.unit if column else split_time_unit(name)[1]
    if isinstance(variable, Stored) and variable.unit and (column or is_time or is_named):
        return name if has_unit else f"{name} ({variable.unit})"
    return name
