"""What a user can say about a file that the file does not say itself."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from attnfit.errors import InputError


@dataclass(frozen=True)
class ReadOptions:
    """The keyword options of `read_table`. An option for another format is ignored."""

    columns: Mapping[str, str] = field(default_factory=dict)
    """Standard name to the file's header, as in `{"rate": "FR"}`."""
    keep: Sequence[str] = ()
    """Headers to keep as further columns, however much they look like standard ones."""
    fill: Mapping[str, Any] = field(default_factory=dict)
    """Columns that the file lacks, with one value for every row."""
    sheet: str | int | None = None
    """A workbook's sheet, by name or counting from 1, a MATLAB struct, or NWB intervals."""
    encoding: str | None = None
    decimal: str | None = None
    window: tuple[float, float] | None = None
    """NWB: count spikes between these times, in seconds after `align`."""
    align: str = "start_time"
    """NWB: the column of the trials table that `window` is measured from."""
    axes: Sequence[str] = ()
    """WebPlotDigitizer: the columns that x and y are."""
    series: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """WebPlotDigitizer: the series to read, by name or number, with each one's conditions."""

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal {self.decimal}: give a point or a comma.")
        if self.window is not None and not -math.inf < self.window[0] < self.window[1] < math.inf:
            raise InputError("--window must start before it stops, as in 0.05:0.5 (seconds).")
        for name in ("keep", "axes"):
            if isinstance(getattr(self, name), str):
                raise InputError(f"Give {name} as a list of names, not as one string.")
