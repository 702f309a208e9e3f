"""A file of variables as a table: its vectors are the columns, or `--array` names an array."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from attnfit.data import limits
from attnfit.data.checking.guesses import is_named_like_response
from attnfit.data.checking.header_matching import no_known_column
from attnfit.data.checking.headers import (
    count_known,
    is_spike_time,
    recognize,
    spike_time_header,
    standard_name,
)
from attnfit.data.layout.array_guesses import guess_array
from attnfit.data.layout.arrays import table_of_arrays
from attnfit.data.layout.levels import meaning_of
from attnfit.data.layout.ragged import spike_cells
from attnfit.data.layout.variables import (
    DEEPEST,
    Stored,
    Variable,
    find,
    first_leaf,
    length_of,
    long_axes,
    opened,
    path_of,
    shape_text,
    walk,
)
from attnfit.data.layout.vectors import (
    Vector,
    as_vector,
    describe_matrix,
    table_of_vectors,
    with_unit,
)
from attnfit.data.options import ASK, ReadOptions, has_gaps
from attnfit.data.raw import RawTable, UnsaidError, listed, quoted
from attnfit.errors import InputError, unknown

_AXES = (
    "Say what its axes are, as in --axes neuron,contrast,trial, and give a stimulus's values, as "
    "in --levels contrast=0,0.1,1."
)
_NESTED = "neither numbers nor text with one value for each row. Save it as a plain vector"


def table_of_variables(root: dict[str, Variable], origin: str, options: ReadOptions) -> RawTable:
    if options.array or (options.axes and "rate" not in options.axes):  # else a figure's axes
        return _table_of_array(root, origin, options)
    groups = {name: _with_parts(group, options) for name, group in _groups("", root, 0)}
    known = {
        name: count_known([key for key in group if not isinstance(group[key], dict)], options)
        for name, group in groups.items()
    }
    if options.sheet is None:
        name = max(groups, key=lambda name: known[name])
    elif (name := str(options.sheet).strip("/").replace("/", ".")) not in groups:
        raise unknown(f"struct of {origin}", name, filter(None, groups))
    where = f"{origin}, struct {quoted(name)}" if name else origin
    vectors = _vectors(groups[name], where, options)
    spikes = spike_time_header(list(vectors), options)
    responses = [
        v for key, v in vectors.items() if standard_name(key, options) in ("rate", "count")
    ]
    is_table = any(not isinstance(v, str) for v in (*responses, vectors.get(spikes or "", "")))
    guess = {} if is_table or options.reads_events else guess_array(root)
    if "spike_time" in guess.get("array", {}) and not options.columns:
        raise _spike_times_found(origin, guess)
    if not known[name] and not options.wide:
        raise _nothing_known(where, vectors, options, guess)
    try:
        raw = table_of_vectors(vectors, where, options)
    except InputError:
        if options.columns or not (len(guess.get("axes", ())) > 1 or has_gaps(guess.get("array"))):
            raise
        if has_gaps(guess) or "levels" in guess:
            raise _axes_needed(origin, root, guess) from None
        return table_of_arrays(root, guess["array"], origin, replace(options, axes=guess["axes"]))
    raw.used.add("sheet")
    raw.guess = guess
    if others := [other for other in groups if other != name and known[other]]:
        elsewhere = listed(other or "(outside any struct)" for other in others)
        raw.note(
            "variables_left_out",
            f"Columns elsewhere are not read: {elsewhere}. --sheet chooses a struct.",
        )
    return raw


def _with_parts(struct: dict[str, Variable], options: ReadOptions) -> dict[str, Variable]:
    """The struct, and the parts of its variables that the options name, such as `events.3`."""
    parts = {}
    for name in (*options.columns.values(), *options.keep):
        if name not in struct and len(steps := path_of(name)) > 1 and steps[0] in struct:
            parts[name] = find(struct, name, "The file")
    return struct | parts


def _vectors(struct: dict[str, Variable], origin: str, options: ReadOptions) -> dict[str, Vector]:
    spikes = spike_time_header(list(struct), options)
    most = limits.MAX_ROWS if spikes is None else limits.MAX_SPIKES
    named = {*options.columns.values(), *(options.keep if options.reads_events else ())}
    vectors = {}
    for key, variable in struct.items():
        header = with_unit(key, variable, key in named)
        if key == spikes and not isinstance(variable, dict | str):
            if variable.dtype == object:
                vectors[header] = as_vector(spike_cells(variable, f"{origin}: {quoted(key)}"))
                continue
            limits.check_spikes(math.prod(variable.shape), origin)
        vectors[header] = _vector(variable, most)
    return vectors


def _groups(name: str, struct: dict[str, Variable], depth: int) -> Iterator[tuple[str, Any]]:
    """The workspace and each struct in it, by dotted name."""
    yield name, struct
    for key, value in struct.items():
        if isinstance(value, Stored) and length_of(value) and len(long_axes(value.shape)) < 2:
            value = opened(value) if depth < 2 else value  # its cells may be structs
        if isinstance(value, dict) and depth < DEEPEST:
            yield from _groups(f"{name}.{key}" if name else key, value, depth + 1)


def _vector(variable: Variable, most_rows: int) -> Vector:
    if isinstance(variable, np.ndarray | Stored):
        if len(long_axes(variable.shape)) > 1 and 0 not in variable.shape:
            return describe_matrix(variable.shape)
        if math.prod(variable.shape) > most_rows:
            return f"over the limit of {most_rows:,} rows. Split it by neuron"
    if not isinstance(value := opened(variable), np.ndarray):
        return value if isinstance(value, str) else _NESTED
    if value.dtype != object:
        return as_vector(value)
    cells = []
    for cell in value.flat:  # an empty cell is a blank
        if isinstance(cell, dict | str) or math.prod(cell.shape) > 1:
            return cell if isinstance(cell, str) else _NESTED
        if isinstance(cell := _vector(cell, most_rows), str):
            return cell
        cells.append(cell.item() if len(cell) else None)
    return np.array(cells, object)


def _nothing_known(
    origin: str, vectors: dict[str, Vector], options: ReadOptions, guess: dict[str, Any]
) -> InputError:
    lengths = {k: len(v) for k, v in vectors.items() if not isinstance(v, str) and len(v) > 1}
    longest = [key for key in lengths if lengths[key] == max(lengths.values())]
    error = no_known_column(origin, list(vectors), options, longest if longest[1:] else [])
    unread = [key for key, v in vectors.items() if isinstance(v, str) and "object" in v]
    more = f" {quoted(unread[0])} is {vectors[unread[0]]}." if unread else ""
    if guess and not any(map(is_named_like_response, longest[1:] and longest)):
        return UnsaidError(
            f"{origin} has no column with a standard name, such as contrast, attention, rate or "
            f"count. It has {listed(vectors)}.{more} Name the array of responses with --array "
            f"rate=NAME, and its axes in order. {_AXES}",
            guess,
        )
    return UnsaidError(f"{error}{more}", error.guess, error.assumes)


def _table_of_array(root: dict[str, Variable], origin: str, options: ReadOptions) -> RawTable:
    names = dict(options.array)
    if not any(names.values()):  # a lone array, or the one that is called rate or count
        called = [key for key in root if (c := recognize(key)) and c.name in ("rate", "count")]
        if len(lone := list(root) if len(root) == 1 else called) != 1:
            raise UnsaidError(
                f"{origin} has several variables: {listed(root)}. Name the one with the responses, "
                "as in --array rate=NAME.",
                {"array": guess_array(root).get("array", {})},
            )
        kind = column.name if lone == called and (column := recognize(lone[0])) else "rate"
        names = dict.fromkeys(names or [kind], lone[0])
    if not options.axes and not any(map(is_spike_time, names)):
        raise _axes_needed(
            origin, root, guess_array(root, names) or {"array": names, "axes": [ASK]}
        )
    return table_of_arrays(root, names, origin, options)


def _axes_needed(origin: str, root: dict[str, Variable], guess: dict[str, Any]) -> InputError:
    responses = [
        path for name, path in guess["array"].items() if meaning_of(name) in ("rate", "count")
    ]
    name = next(iter(responses or guess["array"].values())).removeprefix("abs:")
    if name == ASK:
        return UnsaidError(
            f"{origin} has several arrays. Name one with --array rate=NAME. {_AXES}", guess
        )
    shape = next((first_leaf(v)[0] for path, v, _ in walk(root) if path == name), None)
    size = "an" if shape is None else f"a {shape_text(shape)}"
    return UnsaidError(f"{origin}: {quoted(name)} is {size} array. {_AXES}", guess)


def _spike_times_found(origin: str, guess: dict[str, Any]) -> InputError:
    name = guess["array"]["spike_time"]
    return UnsaidError(
        f"{origin}: {'an array' if name == ASK else quoted(name)} seems to hold spike times. Say "
        "what each list of them is, as in --axes trial or --axes neuron; their unit; and the "
        "window to count in. Give each trial's stimulus with --events, or as in --levels "
        "direction=NAME.3 for the third column of a matrix.",
        guess,
    )
