"""Excel workbooks, through openpyxl."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from decimal import Decimal
from functools import cache
from itertools import islice
from pathlib import Path
from typing import IO, Any

import openpyxl
from openpyxl.utils import coordinate_to_tuple, range_boundaries

from attnfit.data.checking.header_matching import no_known_column
from attnfit.data.formats.grid import (
    SAMPLE_ROWS,
    Block,
    Header,
    block_of,
    columns_text,
    error_rows,
    find_header_row,
    table_of_matrix,
    table_of_rows,
)
from attnfit.data.layout.sheets import column_letters
from attnfit.data.options import ReadOptions
from attnfit.data.raw import RawTable, counted, listed, quoted
from attnfit.errors import InputError, unknown
from attnfit.notices import Notice

_EXCEL_ROWS = 2**20
_MERGED = re.compile(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')
_HIDDEN = re.compile(rb'<(?:\w+:)?(?:row|col) [^<>]*\b(?:hidden="(?:1|true)"|ht="0")[^<>]*>')
_PLACE = re.compile(rb' (r|min|max)="(\d+)"')
_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/")
_TRANSITIONAL = rb"http://schemas.openxmlformats.org/\1/2006/"
_UNCOMPUTED = re.compile(
    rb'<c r="(\w+)"(?![^<>]*t="str")[^<>]*><f[^<>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)
_FORMULA = re.compile(rb'<c r="(([A-Z]+)\d+)"[^<>]*><f[^<>]*(?:/>|>[^<]*</f>)<v>([^<]*)</v>')


def read(path: Path, options: ReadOptions) -> RawTable:
    block = block_of(options.cells)
    with _open(path) as book:
        sheet, header, notices = _choose_sheet(book.worksheets, block, str(path), options)
        origin = f"{path}, sheet {quoted(sheet.title)}"
        merged, hidden, zeros = _survey(sheet, block, origin)
        notices += _check_zeros(zeros, path, origin)
        errors = error_rows(_rows(sheet), options)
        if options.sem_cells:
            zeros = _survey(sheet, block_of(options.sem_cells), origin)[2]
            notices += _check_zeros(zeros, path, origin)
        rows = list(islice(block.cut(_rows(sheet)), header.end, None))
    if options.array:
        raw = table_of_matrix(rows, block, origin, options, errors)
    else:
        _spread_merged(rows, merged, block.top + header.end, block)
        raw = table_of_rows(rows, header, block, origin, errors)
    raw.notices[:0] = notices + _hidden_notices(rows, hidden, block.top + header.end)
    raw.used.add("sheet")
    return raw


def contents(path: Path, options: ReadOptions) -> list[str]:
    lines = []
    with _open(path) as book:
        for sheet in book.worksheets:
            rows = list(islice(_rows(sheet), SAMPLE_ROWS))
            state = "" if sheet.sheet_state == "visible" else ", hidden"
            lines.append(f"sheet {quoted(sheet.title)}{state}{'' if any(rows) else ', empty'}")
            lines += [f"  {line}" for line in columns_text(rows)[:12]] if any(rows) else []
    return lines


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about styles and extensions it skips
        usual = _from_strict(file) or file
        with closing(openpyxl.load_workbook(usual, read_only=True, data_only=True)) as book:
            yield book


def _from_strict(file: IO[bytes]) -> io.BytesIO | None:
    """Excel's Strict format has other namespaces, in which openpyxl finds no sheets."""
    with zipfile.ZipFile(file) as strict:
        if not _STRICT.search(strict.read("xl/workbook.xml")):
            return None
        with zipfile.ZipFile(copy := io.BytesIO(), "w") as usual:
            for name in strict.namelist():
                usual.writestr(name, _STRICT.sub(_TRANSITIONAL, strict.read(name)))
    return copy


def _choose_sheet(
    sheets: list[Any], block: Block, origin: str, options: ReadOptions
) -> tuple[Any, Header, list[str]]:
    if options.sheet is None:
        sheets = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    else:
        wanted = str(options.sheet)
        named = [sheet for sheet in sheets if sheet.title.strip().casefold() == wanted.casefold()]
        if not named and not (wanted.isdecimal() and 1 <= int(wanted) <= len(sheets)):
            raise unknown(f"sheet of {origin}", wanted, (sheet.title for sheet in sheets))
        sheets = named or [sheets[int(wanted) - 1]]
    samples = [list(islice(block.cut(_rows(sheet)), SAMPLE_ROWS)) for sheet in sheets]
    tables = [
        (sheet, header)
        for sheet, sample in zip(sheets, samples, strict=True)
        if (header := _header(sample, options))
    ]
    if not tables:
        first = next((row for sample in samples for row in sample if any(row)), [])
        raise no_known_column(origin, [str(cell) for cell in first if cell is not None], options)
    # A lone word such as "Neuron" on a sheet of notes is no table.
    (sheet, header), *others = [table for table in tables if table[1].known > 1] or tables
    notice = (
        f"Read the sheet {quoted(sheet.title)}. To read another, add --sheet: "
        f"{listed(other.title for other, _ in others)}."
    )
    return sheet, header, [Notice("sheet_chosen", notice)] if others else []


def _header(rows: list[list[Any]], options: ReadOptions) -> Header | None:
    if options.array:  # bare numbers have none
        return Header([], 0, 0, 0) if any(map(any, rows)) else None
    return find_header_row(rows, options)


def _rows(sheet: Any) -> Iterator[list[Any]]:
    sheet.reset_dimensions()  # some programs state them wrongly
    for cells in islice(sheet.iter_rows(), _EXCEL_ROWS):
        row = [_value(cell) for cell in cells]
        while row and row[-1] is None:
            row.pop()
        yield row


def _value(cell: Any) -> Any:
    """What the user sees: a cell shown as 25% holds 0.25."""
    value = cell.value
    if type(value) in (int, float) and _shows_percent(cell.number_format):
        return f"{Decimal(repr(value)).scaleb(2):f}%"
    return value


@cache
def _shows_percent(number_format: str) -> bool:
    return "%" in re.sub(r'"[^"]*"|\\.', "", number_format)


def _spread_merged(rows: list[list[Any]], merged: set[Any], above: int, block: Block) -> None:
    """A cell merged down a column, such as one neuron's name, holds for each of its rows."""
    for column, top, _, bottom in merged:
        spanned = rows[top - above - 1 : bottom - above] if top > above else []
        if spanned and block.holds(top - 1, column - 1) and column <= len(spanned[0]):
            for row in spanned[1:]:
                row.extend([None] * (column - len(row)))
                row[column - 1] = spanned[0][column - 1]


def _survey(sheet: Any, block: Block, origin: str) -> tuple[set[Any], set[bytes], list[str]]:
    """Merged ranges, the tags of hidden rows and columns, and the formulas in columns where every
    formula gives 0. Formulas need saved results. openpyxl's streaming reader reports none of these.
    """
    merged, hidden, tail = set(), set(), b""
    zeros: dict[bytes, dict[str, bool]] = {}
    with sheet._get_source() as xml:
        while chunk := xml.read(2**20):
            text = tail + chunk
            for cell in map(bytes.decode, _UNCOMPUTED.findall(text)):
                if block.holds(*(place - 1 for place in coordinate_to_tuple(cell))):
                    raise InputError(
                        f"{origin}, cell {cell}: a formula was saved without its result. Open the "
                        "workbook in a spreadsheet program, and save it again."
                    )
            for cell, column, value in _FORMULA.findall(text):
                if block.holds(*(place - 1 for place in coordinate_to_tuple(cell.decode()))):
                    zeros.setdefault(column, {})[cell.decode()] = value == b"0"
            merged.update(range_boundaries(cells.decode()) for cells in _MERGED.findall(text))
            hidden.update(_HIDDEN.findall(text))
            tail = text[-10_000:]
    return merged, hidden, [cell for own in zeros.values() if all(own.values()) for cell in own]


def _check_zeros(cells: list[str], path: Path, origin: str) -> list[str]:
    """A program that cannot calculate saves 0 for each formula, and asks the next one to do it."""
    with zipfile.ZipFile(path) as archive:  # openpyxl takes an absent fullCalcOnLoad for true
        settings = archive.read("xl/workbook.xml")
    remedy = "Open the workbook in a spreadsheet program, recalculate it, and save it again."
    if cells and re.search(rb'fullCalcOnLoad="(1|true)"', settings):
        raise InputError(
            f"{origin}: the formulas in {listed(cells, 4)} were never calculated, and hold 0 in "
            f"place of their results. {remedy}"
        )
    if b'calcMode="manual"' in settings:
        message = f"The workbook is set to manual calculation, so results may be stale. {remedy}"
    elif len(cells) > 1:
        message = f"The formulas in {listed(cells, 4)} all give 0, as if never calculated. {remedy}"
    else:
        return []
    return [Notice("formulas_doubtful", message)]


def _hidden_notices(rows: list[list[Any]], tags: set[bytes], above: int) -> list[str]:
    found = [{k.decode(): int(v) for k, v in _PLACE.findall(tag)} for tag in tags]
    numbers = sorted(tag["r"] for tag in found if 0 < tag.get("r", 0) - above <= len(rows))
    numbers = [n for n in numbers if any(cell is not None for cell in rows[n - above - 1])]
    spans = [range(tag["min"] - 1, tag["max"]) for tag in found if "min" in tag]
    filled = {place for row in rows[:SAMPLE_ROWS] for place, cell in enumerate(row) if cell}
    letters = [column_letters(p) for p in sorted(filled) if any(p in span for span in spans)]
    return [
        Notice(
            "hidden_cells",
            f"The sheet hides or filters out {counted(len(which), noun)}, read all the same: "
            f"{listed(which, 8)}. {remedy}",
        )
        for which, noun, remedy in (
            (numbers, "row", "To leave rows out, delete them or use --where."),
            (letters, "column", "To leave columns out, delete them or use --cells."),
        )
        if which
    ]
