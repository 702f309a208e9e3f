"""NWB files: each unit's spikes, counted in a window of each trial."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from attnfit.data import limits
from attnfit.data.formats.vectors import Vector, as_vector, describe_matrix, table_of_vectors
from attnfit.data.headers import recognize
from attnfit.data.options import ReadOptions
from attnfit.data.raw import RawTable, counted, listed, quoted
from attnfit.errors import InputError, unknown

Times = Float[np.ndarray, " times"]

_FROM_UNITS = ("neuron", "count", "duration", "rate", "sem", "n_trials")


@dataclass(frozen=True)
class _Units:
    names: list[str]
    spike_times: Callable[[int], Times]
    observed: Callable[[int], Float[np.ndarray, "intervals 2"]] | None = None


def read_nwb(path: Path, options: ReadOptions) -> RawTable:
    origin = str(path)
    with h5py.File(path) as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pynwb's remarks on parts of the file that are not read
        if "nwb_version" not in file.attrs:
            raise InputError(f"{origin} is HDF5, but neither NWB 2 nor MATLAB. Save it as CSV.")
        table = _check_contents(file, origin, options)
        index: Any = file["units/spike_times_index"]
        if h5py.check_ref_dtype(index.dtype):
            return _count(*_from_prerelease(file, table), origin, options)
        try:
            from pynwb import NWBHDF5IO
        except ImportError:
            raise InputError(
                f"Reading {origin} needs pynwb, attnfit's `nwb` extra. Run: pip install pynwb"
            ) from None
        with NWBHDF5IO(path=origin, mode="r") as reader:
            return _count(*_from_pynwb(reader.read(), table), origin, options)


def _check_contents(file: Any, origin: str, options: ReadOptions) -> str:
    """The name of the table of trials, once it and the units are known to be there and to fit."""
    if "units/spike_times_index" not in file:
        raise InputError(f"{origin} has no units table with spike times. Add the sorted spikes.")
    tables, table = list(file.get("intervals", ())), str(options.sheet or "trials")
    if table not in tables:
        if options.sheet and tables:
            raise unknown(f"table of intervals in {origin}", table, tables)
        other = f", or name other intervals with --sheet: {listed(tables)}" if tables else ""
        raise InputError(
            f"{origin} has {counted(len(file['units/id']), 'unit')} but no trials table, so "
            f"nothing says what was shown when. Add one with each trial's stimulus{other}."
        )
    trials = file["intervals"][table]
    limits.check_shape(len(file["units/id"]) * len(trials["id"]), len(trials), origin)
    arrays = [file["units/spike_times"], *trials.values()]
    limits.check_bytes(sum(getattr(array, "nbytes", 0) for array in arrays), origin)
    return table


def _from_pynwb(session: Any, table: str) -> tuple[_Units, dict[str, Vector]]:
    units, trials = session.units, session.intervals[table]
    observed = units.get_unit_obs_intervals if "obs_intervals" in units.colnames else None
    columns = {
        name: "a list for each trial. Give one value for each"
        if hasattr(trials[name], "target")
        else _vector(trials[name].data)
        for name in trials.colnames
    }
    return _Units(list(map(str, units.id[:])), units.get_unit_spike_times, observed), columns


def _from_prerelease(file: Any, table: str) -> tuple[_Units, dict[str, Vector]]:
    """The beta of NWB 2 found spikes by region references, which pynwb no longer reads."""
    times, regions = file["units/spike_times"], file["units/spike_times_index"]
    units = _Units(list(map(str, file["units/id"][:])), lambda unit: times[regions[unit]])
    trials = file["intervals"][table]
    return units, {name: _vector(data) for name, data in trials.items() if name != "id"}


def _vector(data: Any) -> Vector:
    if len(data.shape) > 1 and data.shape[1] > 1:
        return describe_matrix(data.shape)
    values = np.asarray(data[:])
    if values.dtype.kind not in "biufSU" and not all(isinstance(v, str | bytes) for v in values):
        return "neither numbers nor text. Give one of those for each trial"
    if values.dtype == object:
        return np.array([v.decode(errors="replace") if isinstance(v, bytes) else v for v in values])
    return as_vector(values)


def _count(
    units: _Units, columns: Mapping[str, Vector], origin: str, options: ReadOptions
) -> RawTable:
    if len(set(units.names)) < len(units.names):
        raise InputError(f"{origin}: several units share an id. Give each its own.")
    start, stop, duration, window = _windows(columns, origin, options)
    # A trial's own `duration` or `response` is not the unit's.
    columns = {
        f"{name} of trial" if (c := recognize(name)) and c.name in _FROM_UNITS else name: values
        for name, values in columns.items()
    }
    raw = table_of_vectors(columns, f"{origin}, trials table", options)
    counts = np.empty((len(units.names), len(start)))
    for unit, row in enumerate(counts):
        spikes = np.sort(np.ravel(units.spike_times(unit)))
        row[:] = np.searchsorted(spikes, stop) - np.searchsorted(spikes, start)
        if units.observed:
            row[~_within(start, stop, np.reshape(units.observed(unit), (-1, 2)))] = np.nan
    counts[:, np.isnan(duration)] = np.nan

    unit, trial = np.divmod(np.arange(counts.size), len(start))
    raw.frame = raw.frame.iloc[trial].assign(
        neuron=pd.Categorical.from_codes(unit, pd.Index(units.names)),
        count=counts.ravel(),
    )
    raw.frame["duration (s)"] = duration[trial]
    raw.expected |= {"start_time", "stop_time", options.align}
    raw.notices.append(f"Spikes are counted {window}.")
    if np.isnan(counts).any():
        raw.notices.append("A count is blank if its trial has no time, or its unit was unobserved.")
    return raw


def _windows(
    columns: Mapping[str, Vector], origin: str, options: ReadOptions
) -> tuple[Times, Times, Times, str]:
    """Each window's start, stop and length, and the same in words."""
    times = {
        name: values.astype(float)
        for name, values in columns.items()
        if not isinstance(values, str) and values.dtype.kind in "iuf"
    }
    if options.align not in times:
        raise unknown(f"column of times in {origin}", options.align, times)
    zero = times[options.align]
    if options.window is None:
        words = f"from {quoted(options.align)} to 'stop_time'; --window sets other times"
        return zero, times["stop_time"], times["stop_time"] - zero, words
    first, last = options.window
    words = f"from {first:g} to {last:g} s after {quoted(options.align)}"
    return zero + first, zero + last, np.where(np.isnan(zero), np.nan, last - first), words


def _within(
    start: Times, stop: Times, intervals: Float[np.ndarray, "intervals 2"]
) -> Bool[np.ndarray, " times"]:
    """Whether each window lies inside the intervals, with those that touch taken as one."""
    if not len(intervals):
        return np.zeros(len(start), bool)
    begins, ends = intervals[np.argsort(intervals[:, 0])].T
    ends = np.maximum.accumulate(ends)
    gaps = begins[1:] > ends[:-1]
    begins, ends = begins[np.r_[True, gaps]], ends[np.r_[gaps, True]]
    rounding = 1e-9
    latest = np.searchsorted(begins, start + rounding) - 1
    return (latest >= 0) & (stop <= ends[latest] + rounding)
