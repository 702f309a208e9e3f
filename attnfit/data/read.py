"""`read_table`: any source of data, as the one standard table."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from attnfit.data import catalogue
from attnfit.data.options import ReadOptions
from attnfit.data.raw import RawTable
from attnfit.data.standardize import standardize
from attnfit.data.table import Table
from attnfit.errors import InputError, unknown

Source = str | PathLike[str] | pd.DataFrame | Mapping[str, Any] | Table


def read_table(
    source: Source, *, columns: Mapping[str, str] | None = None, **options: Any
) -> Table:
    """Read a bundled dataset's name, a file, a DataFrame, or a mapping of columns to values."""
    if isinstance(source, Table):
        return source
    how = ReadOptions(columns or {}, **options)
    if isinstance(source, Mapping):
        arrays = {k: np.asarray(v) if hasattr(v, "dtype") else v for k, v in source.items()}
        scalars = all(np.ndim(v) == 0 for v in arrays.values())
        arrays = {k: v.item() if getattr(v, "ndim", 1) == 0 else v for k, v in arrays.items()}
        source = pd.DataFrame(arrays, index=[0] if scalars else None)
    if isinstance(source, pd.DataFrame):
        frame = source.set_axis(pd.RangeIndex(1, len(source) + 1))
        return standardize(RawTable(frame, "The table"), how, "data")
    if source in catalogue.dataset_names():
        table = read_table(catalogue.dataset_path(str(source)), columns=columns, **options)
        provenance = catalogue.provenance(str(source))
        units = {"rate": provenance["unit"]} if provenance.get("unit") else {}
        return replace(table, provenance=provenance, units={**table.units, **units})
    path = Path(source)
    if not path.is_file():
        if not path.suffix:
            raise unknown("dataset", str(source), catalogue.dataset_names())
        raise InputError(f"There is no file '{path}'.")
    frame = pd.read_csv(path, dtype={"neuron": "category"})
    frame.index += 2
    return standardize(RawTable(frame, str(path)), how, path.stem)
