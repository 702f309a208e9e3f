"""`read_table`: any source of data, as the one standard table."""

import importlib
import os
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import pandas as pd

from attnfit.data import catalogue
from attnfit.data.formats.memory import read_frame, read_mapping
from attnfit.data.options import ReadOptions
from attnfit.data.raw import RawTable, quoted
from attnfit.data.standardize import standardize
from attnfit.data.table import Table
from attnfit.errors import InputError, unknown

Source = str | os.PathLike[str] | pd.DataFrame | Mapping[str, Any] | Table


@dataclass(frozen=True)
class _Format:
    name: str
    module: str
    """In `formats`. It is imported when needed, and its libraries with it."""
    function: str
    options: tuple[str, ...]


_PROJECT = "a WebPlotDigitizer project"
_TEXT = _Format("text", "delimited", "read_delimited", ("encoding",))
_EXCEL = _Format("a workbook", "excel", "read_workbook", ("sheet",))
_MATLAB = _Format("a MATLAB file", "matlab", "read_matlab", ("sheet",))
_NWB = _Format("NWB", "nwb", "read_nwb", ("sheet", "window", "align"))
_JSON = _Format(_PROJECT, "digitizer", "read_project", ("encoding",))
_TAR = _Format(_PROJECT, "digitizer", "read_archive", ())


def read_table(
    source: Source, *, columns: Mapping[str, str] | None = None, **options: Any
) -> Table:
    """Read a bundled dataset's name, a file, a DataFrame, or a mapping of columns to values.

    `columns` maps standard names to the source's headers, as in `{"rate": "FR"}`. The further
    options are the fields of `ReadOptions`. What was assumed or dropped is in `Table.notices`.
    """
    if isinstance(source, Table):
        return source
    for name in options.keys() - (known := [field.name for field in fields(ReadOptions)]):
        raise unknown("reading option", name, known)
    how = ReadOptions(columns or {}, **options)
    if isinstance(source, pd.DataFrame):
        return standardize(read_frame(source), how, "data")
    if isinstance(source, Mapping):
        return standardize(read_mapping(source, how), how, "data")
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"Cannot read a {type(source).__name__} as a table. Give a dataset's name, a path, "
            "a DataFrame, or a mapping of column names to values."
        )
    if source in catalogue.dataset_names():
        return _read_dataset(str(source), how)
    path = Path(os.path.expanduser(source))
    return standardize(_read_file(path, how), how, path.stem)


def _read_dataset(name: str, options: ReadOptions) -> Table:
    raw, provenance = _read_file(catalogue.dataset_path(name), options), catalogue.provenance(name)
    raw.expected.update(raw.frame.columns)
    if os.path.isfile(name):
        raw.notices.append(f"This is the bundled dataset. For your file, write ./{name}.")
    table = standardize(raw, options, name)
    units = {"rate": provenance["unit"]} if provenance.get("unit") else {}
    return replace(table, provenance=provenance, units={**table.units, **units})


def _read_file(path: Path, options: ReadOptions) -> RawTable:
    if not os.path.isfile(path):
        raise _no_file(path)
    try:
        kind = _detect(path)
    except OSError as error:
        raise InputError(f"Cannot open {path}: {error.strerror}. Check its permissions.") from None
    reader = getattr(importlib.import_module(f"attnfit.data.formats.{kind.module}"), kind.function)
    try:
        raw = reader(path, options)
    except InputError:
        raise
    except Exception as error:  # each library fails on a damaged file in ways of its own
        raise InputError(
            f"{path} cannot be read as {kind.name} ({type(error).__name__}: {quoted(error)}). "
            "It may be damaged or cut short: save or copy it again."
        ) from error
    used = (*kind.options, *(("axes", "series") if raw.digitized else ()))
    for name in ("sheet", "encoding", "window", "align", "axes", "series"):
        if name not in used and getattr(options, name) not in (None, (), {}, "start_time"):
            raw.notices.append(f"--{name} does not apply to {path.name}, and is ignored.")
    return raw


def _detect(path: Path) -> _Format:
    """By content, since endings are often wrong."""
    with path.open("rb") as file:
        start = file.read(520)
    if start.startswith(b"PK\x03\x04"):
        return _EXCEL
    if start.startswith(b"MATLAB") and start[126:128] in (b"IM", b"MI"):
        return _MATLAB
    if start.startswith(b"\x89HDF"):
        return _MATLAB if path.suffix.lower() == ".mat" else _NWB
    if start[257:262] == b"ustar":
        return _TAR
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or password-protected workbook. Save it as plain xlsx.")
    if start.startswith((b"\x1f\x8b", b"\xfd7zXZ", b"BZh9", b"\x28\xb5\x2f\xfd")):
        raise InputError(f"{path} is compressed. Unpack it first.")
    return _JSON if path.suffix.lower() == ".json" or start.startswith(b'{"') else _TEXT


def _no_file(path: Path) -> InputError:
    if os.path.exists(path):
        return InputError(f"'{path}' is a folder or a pipe, not a file. Name a file, or a dataset.")
    try:
        neighbours = {name: str(path.with_name(name)) for name in os.listdir(path.parent)}
    except (OSError, ValueError):
        neighbours = {}
    datasets = catalogue.dataset_names()
    choices = neighbours | {name: name for name in datasets}
    nearest = [choices[name] for name in get_close_matches(path.name, choices, n=1)]
    if not path.suffix and len(path.parts) == 1 and set(nearest) <= set(datasets):
        return unknown("dataset", str(path), datasets)
    hint = f"Did you mean '{nearest[0]}'?" if nearest else "Check the path."
    return InputError(f"There is no file '{path}'. {hint}")
