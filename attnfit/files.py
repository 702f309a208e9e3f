"""Writing files so that a crash loses nothing and users' text stays text."""

import csv
import io
import json
import math
import os
import re
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from attnfit.errors import InputError

_JSON_BLOCK = 500


def writable_folder(folder: str | Path) -> Path:
    """Make `folder` and prove that it takes files, before any long work."""
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder):
            return Path(folder)
    except OSError as error:
        raise InputError(
            f"Cannot write to the folder '{folder}': {error.strerror}. Choose another with --out."
        ) from None


@contextmanager
def atomic(path: Path) -> Iterator[io.BufferedWriter]:
    """A binary file that appears at `path` whole, or not at all."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise InputError(
            f"Cannot write '{path}': {error.strerror}. Free some space or choose another folder "
            "with --out, then repeat the command."
        ) from None
    finally:
        partial.unlink(missing_ok=True)


def plain(value: Any) -> Any:
    """`value` in JSON's own types, with null for what is not finite."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if not hasattr(value, "dtype"):
        return value
    array = np.asarray(value)
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        array = np.where(np.isfinite(array), array, np.array(None))
    return array.tolist()


def strict_json(value: Any, indent: int | None = None) -> str:
    return json.dumps(plain(value), allow_nan=False, indent=indent)


def write_json(path: Path, value: Any, indent: int | None = 1) -> None:
    """Without `indent` it is written piece by piece, so a large result is never copied whole."""
    with atomic(path) as file:
        for piece in _json_pieces(value) if indent is None else [strict_json(value, indent)]:
            file.write(piece.encode())
        file.write(b"\n")


def _json_pieces(value: Any) -> Iterator[str]:
    if isinstance(value, Mapping) and value:
        for i, (key, item) in enumerate(value.items()):
            yield f"{', ' if i else '{'}{json.dumps(str(key))}: "
            yield from _json_pieces(item)
        yield "}"
    elif (isinstance(value, list) or getattr(value, "ndim", 0) == 1) and len(value) > _JSON_BLOCK:
        for first in range(0, len(value), _JSON_BLOCK):
            yield (", " if first else "[") + strict_json(value[first : first + _JSON_BLOCK])[1:-1]
        yield "]"
    else:
        yield strict_json(value)


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a CSV in which a spreadsheet finds no formula."""
    with atomic(path) as file:
        text = io.TextIOWrapper(file, encoding="utf-8", newline="")
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(map(_cell, header))
        writer.writerows(map(_cell, row) for row in rows)
        text.detach()


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return f"'{value}" if value.lstrip(" ").startswith(tuple("=+-@\t\r")) else value
    return plain(value)


def file_name(text: str) -> str:
    """A user's text as one harmless part of a path."""
    return re.sub(r"[^\w-]+", "_", text).strip("_-")[:60] or "data"
