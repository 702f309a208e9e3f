"""Excel workbooks, through openpyxl."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from decimal import Decimal
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

import openpyxl
import pandas as pd
from openpyxl.utils import range_boundaries

from attnfit.data import limits
from attnfit.data.formats.grid import SAMPLE_ROWS, Header, find_header_row
from attnfit.data.headers import no_known_column
from attnfit.data.options import ReadOptions
from attnfit.data.raw import RawTable, listed, quoted
from attnfit.errors import InputError, unknown

_EXCEL_ROWS = 2**20
_MERGED = re.compile(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')
_UNCOMPUTED = re.compile(
    rb'<c r="(\w+)"(?![^<>]*t="str")[^<>]*><f[^<>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)


def read_workbook(path: Path, options: ReadOptions) -> RawTable:
    with zipfile.ZipFile(path) as archive:
        limits.check_bytes(sum(member.file_size for member in archive.infolist()), str(path))
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(
                f"{path} is not an xlsx workbook. Unpack it, or save the table as xlsx or CSV."
            )
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about styles and extensions it skips
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
            sheet, header, notices = _choose_sheet(book.worksheets, str(path), options)
            origin = f"{path}, sheet {quoted(sheet.title)}"
            return RawTable(
                _cells(sheet, header, origin), origin, notices + header.notices, typed=True
            )


def _choose_sheet(
    sheets: list[Any], origin: str, options: ReadOptions
) -> tuple[Any, Header, list[str]]:
    if options.sheet is None:
        sheets = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    else:
        wanted = str(options.sheet)
        named = [sheet for sheet in sheets if sheet.title.strip().casefold() == wanted.casefold()]
        if not named and not (wanted.isdecimal() and 1 <= int(wanted) <= len(sheets)):
            raise unknown(f"sheet of {origin}", wanted, (sheet.title for sheet in sheets))
        sheets = named or [sheets[int(wanted) - 1]]
    samples = [list(islice(_rows(sheet), SAMPLE_ROWS)) for sheet in sheets]
    tables = [
        (sheet, header)
        for sheet, sample in zip(sheets, samples, strict=True)
        if (header := find_header_row(sample, options))
    ]
    if not tables:
        first = next((row for sample in samples for row in sample if row), [])
        raise no_known_column(origin, [str(cell) for cell in first if cell is not None], options)
    # A lone word such as "Neuron" on a sheet of notes is no table.
    (sheet, header), *others = [table for table in tables if table[1].known > 1] or tables
    notice = (
        f"Read the sheet {quoted(sheet.title)}. To read another, add --sheet: "
        f"{listed(other.title for other, _ in others)}."
    )
    return sheet, header, [notice] if others else []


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


def _cells(sheet: Any, header: Header, origin: str) -> pd.DataFrame:
    merged = _merged_ranges(sheet, origin)
    rows = list(islice(_rows(sheet), header.end, None))
    width = max([len(header.names), *map(len, rows)])
    limits.check_shape(len(rows), width, origin)
    for row in rows:
        row.extend([None] * (width - len(row)))
    # A cell merged down a column, such as one neuron's name, holds for each of its rows.
    for column, top, _, bottom in merged:
        if top > header.end and column <= width:
            spanned = rows[top - header.end - 1 : bottom - header.end]
            for row in spanned[1:]:
                row[column - 1] = spanned[0][column - 1]
    names = header.names + [""] * (width - len(header.names))
    index = pd.RangeIndex(len(rows)) + header.end + 1
    return pd.DataFrame(rows, index, names, dtype=object).infer_objects()


def _merged_ranges(sheet: Any, origin: str) -> set[Any]:
    """Also refuses formulas without results. openpyxl's streaming reader reports neither."""
    merged, tail = set(), b""
    with sheet._get_source() as xml:
        while chunk := xml.read(2**20):
            text = tail + chunk
            if formula := _UNCOMPUTED.search(text):
                raise InputError(
                    f"{origin}, cell {formula[1].decode()}: a formula was saved without its "
                    "result. Open the workbook in a spreadsheet program, and save it again."
                )
            merged.update(range_boundaries(cells.decode()) for cells in _MERGED.findall(text))
            tail = text[-10_000:]
    return merged
