"""MATLAB files: named vectors, a struct of them, or an array of structs with one per row.

SciPy reads versions 5 to 7, and h5py reads version 7.3, which is HDF5.
"""

import math
import struct
import warnings
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from attnfit.data import limits
from attnfit.data.formats.vectors import Vector, as_vector, describe_matrix, table_of_vectors
from attnfit.data.headers import count_known, no_known_column
from attnfit.data.options import ReadOptions
from attnfit.data.raw import RawTable, listed, quoted
from attnfit.errors import InputError, unknown

Variable = Vector | dict[str, "Variable"]

_OBJECT = (
    "a MATLAB object, such as a string, categorical or table, which only MATLAB can read. "
    "Convert it with cellstr or table2struct before saving"
)
_NESTED = "neither numbers nor text with one value for each row. Save it as a plain vector"
_DEEPEST = 5
_COMPRESSED, _OPAQUE = 15, 17  # type and class codes of the version 5 format


def read_matlab(path: Path, options: ReadOptions) -> RawTable:
    variables = _Version73(path).variables() if h5py.is_hdf5(path) else _version5(path)
    groups = dict(_groups("", variables))
    known = {name: count_known(list(group), options) for name, group in groups.items()}
    if options.sheet is None:
        name = max(groups, key=lambda name: known[name])
    elif (name := str(options.sheet)) not in groups:
        raise unknown(f"struct of {path}", name, filter(None, groups))
    origin = f"{path}, struct {quoted(name)}" if name else str(path)
    if not known[name]:
        objects = [key for key, value in groups[name].items() if value is _OBJECT]
        error = no_known_column(origin, list(groups[name] or variables), options)
        raise InputError(f"{error} {quoted(objects[0])} is {_OBJECT}.") if objects else error
    raw = table_of_vectors(groups[name], origin, options)
    if others := [other for other in groups if other != name and known[other]]:
        where = listed(other or "(outside any struct)" for other in others)
        raw.notices.append(f"Columns elsewhere are not read: {where}. --sheet chooses a struct.")
    return raw


def _groups(name: str, variables: dict[str, Variable]) -> Iterator[tuple[str, dict[str, Vector]]]:
    """The workspace and each struct in it, by dotted name."""
    yield name, {key: _NESTED if isinstance(v, dict) else v for key, v in variables.items()}
    for key, value in variables.items():
        if isinstance(value, dict):
            yield from _groups(f"{name}.{key}" if name else key, value)


def _gather(cells: Iterable[Variable]) -> Vector:
    """A cell array, or one field of an array of structs. An empty cell is a blank."""
    values = []
    for cell in cells:
        if not isinstance(cell, np.ndarray) or len(cell) > 1:
            return _OBJECT if cell is _OBJECT else _NESTED
        values.append(cell.item() if len(cell) else None)
    return np.array(values, object)


def _version5(path: Path) -> dict[str, Variable]:
    from scipy.io import loadmat

    objects = _survey_version5(path)
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # SciPy calls every object "None", then warns of the clash
        loaded = loadmat(file)
    names = [name for name in loaded if not name.startswith("__") and name != "None"]
    return {name: _from_scipy(loaded[name]) for name in names} | dict.fromkeys(objects, _OBJECT)


def _survey_version5(path: Path) -> list[str]:
    """Check the unpacked size from each variable's first bytes, and name those that are objects."""
    objects, unpacked = [], 0
    with path.open("rb") as file:
        order = "<" if file.read(128)[126:] == b"IM" else ">"
        while len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(f"{order}II", tag)
            start = file.read(min(size, 1024))
            file.seek(size - len(start), 1)
            head = (
                zlib.decompressobj().decompress(start, 128) if kind == _COMPRESSED else tag + start
            )
            _, size, _, _, flags, _, name_tag, length = struct.unpack_from(f"{order}8I", head)
            unpacked += size
            limits.check_bytes(unpacked, str(path))
            if flags & 0xFF == _OPAQUE:
                short = name_tag >> 16  # a name of up to 4 bytes is packed into its tag
                name = head[28 : 28 + short] if short else head[32 : 32 + length]
                objects.append(name.decode("latin-1"))
    return objects


def _from_scipy(value: Any) -> Variable:
    if type(value) is not np.ndarray:
        return _OBJECT if type(value).__name__ == "MatlabOpaque" else _NESTED
    if fields := value.dtype.names:
        if value.size == 1:
            return {field: _from_scipy(value[field].item()) for field in fields}
        return {field: _from_scipy(value[field]) for field in fields}
    vector = as_vector(value)
    if isinstance(vector, str) or vector.dtype != object:
        return vector
    return _gather(map(_from_scipy, vector))


class _Version73:
    def __init__(self, path: Path) -> None:
        self.path, self.unpacked = path, 0

    def variables(self) -> dict[str, Variable]:
        with h5py.File(self.path) as file:
            return {name: self._read(node, 0) for name, node in file.items() if name[0] != "#"}

    def _read(self, node: Any, depth: int) -> Variable:
        kind = node.attrs.get("MATLAB_class", b"")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if "MATLAB_object_decode" in node.attrs and kind != "function_handle":
            return _OBJECT
        if depth > _DEEPEST:
            return _NESTED
        if isinstance(node, h5py.Group):
            if kind != "struct":
                return _NESTED
            return {name: self._read(child, depth + 1) for name, child in node.items()}
        if node.attrs.get("MATLAB_empty"):
            return np.empty(0)
        if kind != "char" and sum(length > 1 for length in node.shape) > 1:
            return describe_matrix(node.shape[::-1])
        self.unpacked += math.prod(node.shape) * node.dtype.itemsize
        limits.check_bytes(self.unpacked, str(self.path))
        if kind == "char":
            lines = np.atleast_2d(node[()]).T.astype("<u2")
            return np.array([line.tobytes().decode("utf-16-le", "replace") for line in lines])
        if node.size > limits.MAX_ROWS:
            return f"over the limit of {limits.MAX_ROWS:,} rows. Split it by neuron"
        if h5py.check_ref_dtype(node.dtype):
            file = node.file
            return _gather(self._read(file[cell], depth + 1) for cell in node[()].ravel())
        return as_vector(np.asarray(node[()])) if node.dtype.kind in "biuf" else _NESTED
