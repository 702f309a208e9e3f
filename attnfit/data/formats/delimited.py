"""CSV, TSV and other delimited text. The first rows show the layout; pandas reads the rest."""

import csv
import io
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from attnfit.data import limits
from attnfit.data.cells import decimal_marks, is_number
from attnfit.data.checking.header_matching import no_known_column
from attnfit.data.checking.headers import is_spike_time, recognize, standard_name
from attnfit.data.formats import digitizer
from attnfit.data.formats.foreign import refuse_script
from attnfit.data.formats.grid import (
    SAMPLE_ROWS,
    Header,
    block_of,
    columns_text,
    error_rows,
    find_header_row,
    table_of_matrix,
    table_of_rows,
)
from attnfit.data.formats.text import open_text
from attnfit.data.options import ReadOptions
from attnfit.data.raw import RawTable, counted, listed
from attnfit.errors import InputError
from attnfit.notices import Notice

_MISSING = ["", "NA", "NaN", "nan", "N/A", "#N/A"]  # other blanks take the slower path for text


@dataclass(frozen=True)
class _Layout:
    delimiter: str
    header: Header
    header_lines: int
    """Lines of text before the data; a quoted cell may span several."""
    sample: list[list[str]]


def read(path: Path, options: ReadOptions) -> RawTable:
    origin, notices = str(path), []
    with open_text(path, options.encoding, notices, options.events is not None) as file:
        lines = io.StringIO(file.read(2**18)).readlines()[: 2 * SAMPLE_ROWS]
        if not any(line.strip() for line in lines):
            raise InputError(f"{origin} is empty. Put a header, then a row for each condition.")
        refuse_script(path, lines)
        layout = _find_layout(lines, options)
        if options.cells or options.array:
            raw = _read_block(file, _likely_delimiter(lines), origin, options)
        elif digitizer.is_export(lines, options, has_header=layout is not None):
            limits.check_bytes(path.stat().st_size, origin, figure=True)
            file.seek(0)
            raw = digitizer.read_export(file.readlines(), origin, options)
        elif layout:
            raw = _read_rows(file, layout, origin, options)
        else:
            first = next(line for line in lines if line.strip())
            raise no_known_column(origin, next(_split([first], _likely_delimiter(lines))), options)
    raw.notices[:0] = notices
    raw.used.add("encoding")
    return raw


def contents(path: Path, options: ReadOptions) -> list[str]:
    with open_text(path, options.encoding, []) as file:
        lines = io.StringIO(file.read(2**18)).readlines()[:2000]
    return columns_text(list(_split(lines, _likely_delimiter(lines))))


def _likely_delimiter(lines: list[str]) -> str:
    """The mark that splits most lines. Commas lose a tie, since they may be decimal."""
    counts = {mark: sum(mark in line for line in lines) for mark in "\t;|,"}
    return max(counts, key=lambda mark: counts[mark]) if any(counts.values()) else " "


def _read_block(
    file: io.TextIOWrapper, delimiter: str, origin: str, options: ReadOptions
) -> RawTable:
    file.seek(0)
    block, every = block_of(options.cells), list(_split(file, delimiter))
    rows, errors = list(block.cut(every)), error_rows(every, options)
    if options.array:
        return table_of_matrix(rows, block, origin, options, errors)
    if not (header := find_header_row(rows, options)):
        raise no_known_column(origin, [cell for row in rows[:1] for cell in row if cell], options)
    return table_of_rows(rows[header.end :], header, block, origin, errors)


def _find_layout(lines: list[str], options: ReadOptions) -> _Layout | None:
    def merit(layout: _Layout) -> tuple[bool, int, int, bool]:
        width = len(layout.header.names)
        whole = sum(len(row) >= width for row in layout.sample)
        return width > 1, layout.header.known, whole, layout.delimiter != "," and bool(options.wide)

    layouts = [found for mark in ",;\t|" if (found := _try_delimiter(lines, mark, options))]
    best = max(layouts, key=merit, default=None)
    if best is None or len(best.header.names) == 1:
        spaced = _try_delimiter(lines, " ", options)
        if spaced and len(spaced.header.names) > 1 and 2 * merit(spaced)[2] > len(spaced.sample):
            return spaced
    return best


def _split(lines: Iterable[str], delimiter: str, strict: bool = False) -> Any:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip().removeprefix("#").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _try_delimiter(lines: list[str], delimiter: str, options: ReadOptions) -> _Layout | None:
    rows, ends, reader = [], [], _split(lines, delimiter)
    try:
        for row in reader:
            rows.append(row[: limits.MAX_COLUMNS + 1])
            ends.append(reader.line_num)
    except csv.Error:  # an enormous cell, which reading the whole file will report
        pass
    if not (header := find_header_row(rows, options)):
        return None
    sample = [row for row in rows[header.end :] if any(row)]
    return _Layout(delimiter, header, ends[header.end - 1], sample)


def _read_rows(
    file: io.TextIOWrapper, layout: _Layout, origin: str, options: ReadOptions
) -> RawTable:
    names = layout.header.names
    if _has_row_names(layout):
        names = ["", *names]
    limits.check_shape(1, len(names), origin)
    meanings = {standard_name(name, options): place for place, name in enumerate(names)}
    neuron = meanings.pop("neuron", None)
    all_numeric = options.wide or options.reads_events or options.events is not None
    numeric = {
        place
        for name, place in meanings.items()
        if all_numeric or recognize(name) or is_spike_time(name)
    }
    marks = decimal_marks(
        cell for row in layout.sample for i, cell in enumerate(row) if i in numeric
    )
    decimal = options.decimal or "".join(sorted(marks)) or None

    # Under mixed decimal marks, each column stays text and is judged by itself.
    as_text = {neuron, *(numeric if len(marks) > 1 else ())} - {None}
    types: Any = dict.fromkeys(as_text, object) | _word_columns(layout)
    width = max([len(names), *map(len, layout.sample)])
    _rewind(file, layout)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            warnings.simplefilter("error", pd.errors.ParserWarning)
            frame = pd.read_csv(
                file,
                sep=r"\s+" if layout.delimiter == " " else layout.delimiter,
                header=None,
                names=range(width),
                index_col=False,
                dtype=types,
                decimal="," if decimal == "," else ".",
                keep_default_na=False,
                na_values={place: [""] if place == neuron else _MISSING for place in range(width)},
                skip_blank_lines=False,
                skipinitialspace=True,
            )
    except (pd.errors.ParserError, pd.errors.ParserWarning):
        _check_widths(file, layout, len(names), origin, strict=True)
        raise InputError(f"{origin} cannot be split into cells. Save it again as CSV.") from None
    limits.check_shape(*frame.shape, origin, are_spikes=options.events is not None)
    notices = layout.header.notices
    if width > len(names) or frame.iloc[:, -1].hasnans:
        notices += _check_widths(file, layout, len(names), origin)
    frame = frame.iloc[:, : len(names)].set_axis(names, axis="columns")
    frame.index = pd.RangeIndex(len(frame)) + layout.header.end + 1
    return RawTable(frame, origin, notices, decimal, typed=True, header_row=layout.header.first + 1)


def _word_columns(layout: _Layout) -> dict[int, str]:
    """Columns of a few repeated words, which are quickest to read as categories."""
    return {
        # As categories, `true` and `TRUE` would lose their spelling.
        place: "object" if {word.lower() for word in words} <= {"true", "false"} else "category"
        for place, cells in enumerate(zip(*layout.sample, strict=False))
        if 2 * len(words := set(cells) - set(_MISSING)) < len(cells)
        and not all(map(is_number, words))
    }


def _rewind(file: io.TextIOWrapper, layout: _Layout) -> None:
    file.seek(0)
    for _ in range(layout.header_lines):
        file.readline()


def _has_row_names(layout: _Layout) -> bool:
    """R's `write.table` numbers the rows, and gives that column no header cell at all."""
    rows, width = layout.sample, len(layout.header.names)
    numbered = all(
        len(row) == width + 1 and row[0] == str(number) for number, row in enumerate(rows, start=1)
    )
    # Between commas, the extra cell is more likely half of a number with a decimal comma.
    return numbered and any(row[-1] for row in rows) and layout.delimiter != ","


def _check_widths(
    file: io.TextIOWrapper, layout: _Layout, width: int, origin: str, strict: bool = False
) -> list[str]:
    """Refuse rows whose cells cannot be lined up with the header, and report short ones."""
    _rewind(file, layout)
    short, number = [], layout.header.end
    reader = _split(file, layout.delimiter, strict)
    try:
        for number, row in enumerate(reader, start=layout.header.end + 1):
            if len(row) == width or not any(row):
                continue
            if any(cell.strip() for cell in row[width:]):
                raise InputError(
                    f"{origin}, row {number}: {len(row)} cells, but the header has {width}. Name "
                    "every column, and quote any cell that holds the separator, as a decimal "
                    "comma may."
                )
            if len(row) < width:
                short.append(number)
    except csv.Error:
        raise InputError(
            f"{origin}, row {number + 1}: a quotation mark is misplaced or unclosed. Correct it."
        ) from None
    if short and layout.delimiter == " ":
        raise InputError(
            f"{origin}, row {short[0]}: fewer cells than the header, and spaces do not show which "
            "is missing. Write NA in its place."
        )
    if not short:
        return []
    rows = f"{counted(len(short), 'row')}: {listed(short, 8)}"
    return [Notice("short_rows", f"The last cells are missing, and taken as blank, in {rows}.")]
