"""Finding the table among the first rows of a text file or a sheet."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from attnfit.data.cells import is_number
from attnfit.data.headers import count_known, is_unit
from attnfit.data.options import ReadOptions
from attnfit.data.raw import counted

SAMPLE_ROWS = 200
"""The header must be among so many first rows."""


@dataclass(frozen=True)
class Header:
    names: list[str]
    first: int
    """The header's row, counting from 0."""
    end: int
    """The first row below the header and its units."""
    known: int
    """How many of the names are standard columns, or were named by the user."""

    @property
    def notices(self) -> list[str]:
        return [f"Skipped {counted(self.first, 'row')} above the header."] if self.first else []


def _texts(row: Sequence[Any]) -> list[str]:
    return ["" if cell is None else str(cell).strip() for cell in row]


def find_header_row(rows: Sequence[Sequence[Any]], options: ReadOptions) -> Header | None:
    """The row that names the most known columns, before the numbers begin."""
    best, first, data_rows = (0, 0), 0, 0
    for number, row in enumerate(map(_texts, rows[:SAMPLE_ROWS])):
        data_rows += best[0] > 1 and any(map(is_number, row))
        if data_rows > 1:
            break
        score = (count_known(row, options), sum(map(bool, row)))
        if score[0] and score > best:
            best, first, data_rows = score, number, 0
    if not best[0]:
        return None
    names = _texts(rows[first])
    below = _texts(rows[first + 1]) if first + 1 < len(rows) else []
    if any(below) and len(below) <= len(names) and all(is_unit(cell) for cell in below if cell):
        for place, unit in enumerate(below):
            names[place] += f" ({unit.strip('()[]')})" if unit else ""
        return Header(names, first, first + 2, best[0])
    return Header(names, first, first + 1, best[0])
