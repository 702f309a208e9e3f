"""Tables given from Python: a DataFrame, or a mapping of column names to values."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from attnfit.data import limits
from attnfit.data.formats.vectors import Vector, as_vector, table_of_vectors
from attnfit.data.options import ReadOptions
from attnfit.data.raw import RawTable

_ORIGIN = "The table"


def read_frame(frame: pd.DataFrame) -> RawTable:
    limits.check_shape(*frame.shape, _ORIGIN)
    if frame.columns.nlevels > 1:  # as `agg` leaves them: ("rate", "mean"), ("rate", "sem")
        names = [" ".join(map(str, levels)) for levels in frame.columns]
        frame = frame.set_axis(names, axis="columns")
    # `groupby` leaves the conditions in the index.
    if levels := [name for name in frame.index.names if name is not None and name not in frame]:
        frame = frame.reset_index(levels)
    return RawTable(frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), _ORIGIN)


def read_mapping(columns: Mapping[str, Any], options: ReadOptions) -> RawTable:
    vectors = {str(name): _vector(values) for name, values in columns.items()}
    return table_of_vectors(vectors, _ORIGIN, options, all_needed=True)


def _vector(values: Any) -> Vector:
    # Lists stay objects, so that NumPy does not turn the numbers among words into text.
    array = np.asarray(values, dtype=None if hasattr(values, "dtype") else object)
    vector = as_vector(array)
    return vector if isinstance(vector, str) else pd.Series(vector).infer_objects().to_numpy()
