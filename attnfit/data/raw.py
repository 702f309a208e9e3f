"""Cells as a source holds them: what every format's reader hands over to be understood."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, cast

import numpy as np
import pandas as pd
from jaxtyping import Bool

from attnfit.errors import InputError


@dataclass
class RawTable:
    frame: pd.DataFrame
    """Under the source's own headers. The index is each row's number in the source."""
    origin: str
    """The source as messages name it."""
    notices: list[str] = field(default_factory=list)
    decimal: str | None = None
    """The decimal mark that the source's other cells use, or both marks if they are mixed."""
    digitized: bool = False
    """Values were read off a figure, and may overshoot an axis's ends a little."""
    typed: bool = False
    """Laid out in a sheet or as text, where an empty row is only spacing."""
    expected: set[str] = field(default_factory=set)
    """Headers that are not standard, but need no remark."""
    binned: bool = False
    """The reader made `time` and `bin_ms` itself, and they are the same for every condition."""

    def cells(self, header: str) -> pd.Series:
        return cast(pd.Series, self.frame[header])

    def refuse(self, bad: Bool[np.ndarray, " rows"], header: str, problem: str) -> None:
        """Raise for the first `bad` row, if any. `problem` continues a sentence about its cell."""
        if not bad.any():
            return
        first, others = int(bad.argmax()), int(bad.sum()) - 1
        cell = self.cells(header).iloc[first]
        subject = "a blank" if pd.isna(cell) is True or str(cell) == "" else quoted(cell)
        more = f" The same holds for {counted(others, 'more row')}." if others else ""
        raise InputError(
            f"{self.origin}, row {self.frame.index[first]}, column {quoted(header)}: "
            f"{subject} {problem}{more}"
        )


def printable(text: Any) -> str:
    """A user's text for a message: short, on one line, and with no control characters."""
    shown = "".join(c if c.isprintable() else " " for c in str(text)[:81])
    return f"{shown[:77]}..." if len(shown) > 80 else shown


def quoted(text: Any) -> str:
    return f"'{printable(text)}'"


def listed(items: Iterable[Any], most: int = 12) -> str:
    """The first few `items`, with text in quotes."""
    first = [
        quoted(item) if isinstance(item, str) else str(item) for item in islice(items, most + 1)
    ]
    return ", ".join(first[:most]) + (" and more" if len(first) > most else "")


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
