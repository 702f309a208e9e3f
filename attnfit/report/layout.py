"""Choosing a table's x axis, panels and series, from how its columns vary."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from attnfit.data.table import Table, stimulus_column

MOST_SERIES, MOST_PANELS = 7, 6

_NO_FEATURE = "no attended feature"

Key = tuple[tuple[str, Any], ...]


@dataclass(frozen=True, eq=False)
class Series:
    """Conditions that differ only along the x axis."""

    label: str
    colour: int
    panel: int
    points: Int[np.ndarray, " points"]
    """Indices among the conditions, by rising x."""
    followers: dict[str, float]
    """Columns that move with x, and their offsets from it."""


@dataclass(frozen=True, eq=False)
class Layout:
    column: str | None
    """The column on the x axis; None if the conditions are simply numbered."""
    x: Float[np.ndarray, " conditions"]
    log: bool
    panels: list[str]
    series: list[Series]

    def grid(self, series: Series, count: int) -> Float[np.ndarray, " points"]:
        """About `count` values of x for a smooth curve, through the series' own."""
        x = np.unique(self.x[series.points])
        if self.column is None or len(x) < 2:
            return x[:0]
        between = np.linspace(0, 1, max(1, round(count / len(x))), endpoint=False)
        steps = [
            a * (b / a) ** between if self.log and a > 0 else a + (b - a) * between
            for a, b in pairwise(x)
        ]
        return np.concatenate([*steps, x[-1:]])


def lay_out(
    table: Table, rows: Int[np.ndarray, " conditions"], extra: Sequence[str] = ()
) -> Layout:
    """The layout for the conditions in these rows, which are one neuron's."""
    columns = _meaningful(table, rows, extra)
    levels = {name: len(np.unique(v[np.isfinite(v)])) for name, v in columns.items()}
    column = max((name for name in columns if name != "attention"), key=levels.__getitem__)
    if levels[column] >= 3:
        x = np.asarray(pd.to_numeric(table.frame[column].iloc[rows]), float)
        del columns[column]
        layout = _arrange(column, x, columns, table.period) if np.isfinite(x).all() else None
        if layout is not None:
            return layout
    numbers = np.arange(len(rows))
    return Layout(None, numbers + 1.0, False, [""], [Series("", 0, 0, numbers, {})])


def _meaningful(table: Table, rows: Any, extra: Sequence[str]) -> dict[str, np.ndarray]:
    """The columns, with NaN wherever a value describes something that is not there."""
    frame = table.frame.iloc[rows]
    names = [*table.condition_columns, *extra]
    columns = {name: np.array(pd.to_numeric(frame[name]), float) for name in names}
    for number in range(1, table.n_stimuli + 1):
        absent = columns[stimulus_column("contrast", number)] == 0
        for name in (table.feature, "position", "size"):
            values = columns[stimulus_column(name, number)]
            if len(np.unique(values)) < 3:
                values[absent] = np.nan
    columns["attention_size"][columns["attention"] == 0] = np.nan
    attended = f"attended_{table.feature}"
    return {
        name: values
        for name, values in columns.items()
        if name in ("contrast", attended) or len(np.unique(values[np.isfinite(values)])) > 1
    }


def _arrange(
    column: str, x: np.ndarray, others: dict[str, np.ndarray], period: float
) -> Layout | None:
    groups = _groups(x, others, period)
    keys = list(groups)
    varying = [i for i, (name, _) in enumerate(keys[0]) if len({key[i] for key in keys}) > 1]

    def distinct(indices: Sequence[int]) -> list[Key]:
        return list(dict.fromkeys(tuple(key[i] for i in indices) for key in keys))

    for split in ([], *([i] for i in reversed(varying))):
        rest = [i for i in varying if i not in split]
        panels, looks = distinct(split), distinct(rest)
        if len(panels) <= MOST_PANELS and len(looks) <= MOST_SERIES:
            break
    else:
        return None
    looks.sort(key=lambda look: _label(look, column) not in ("attend away", _NO_FEATURE))
    series = []
    for key, points in groups.items():
        look = tuple(key[i] for i in rest)
        panel = panels.index(tuple(key[i] for i in split))
        followers = {name: value[0] for name, value in key if isinstance(value, tuple)}
        ordered = np.array(points)[np.argsort(x[points], stable=True)]
        series.append(Series(_label(look, column), looks.index(look), panel, ordered, followers))
    positive = x[x > 0]
    log = column.startswith(("contrast", "size")) and positive.max() >= 10 * positive.min()
    series.sort(key=lambda each: each.colour)
    return Layout(column, x, bool(log), [_label(panel, column) for panel in panels], series)


def _groups(x: np.ndarray, others: dict[str, np.ndarray], period: float) -> dict[Key, list[int]]:
    """Conditions by the other columns' values; `(offset,)` stands for one that moves with x."""
    state = np.column_stack([others.get("attention", 0 * x), *map(np.isnan, others.values())])
    _, kind = np.unique(state, axis=0, return_inverse=True)
    entries = {n: [None if np.isnan(v) else float(v) for v in c] for n, c in others.items()}
    for name, values in others.items():
        offset = values - x
        if "direction" in name or "orientation" in name:
            offset %= period
        for same in (np.flatnonzero(kind == k) for k in np.unique(kind)):
            if np.ptp(x[same]) > 0 and np.ptp(offset[same]) < 1e-9 < np.ptp(values[same]):
                for i in same:
                    entries[name][i] = (float(offset[same[0]]),)  # pyright: ignore[reportArgumentType, reportCallIssue]
    groups: dict[Key, list[int]] = {}
    for i in range(len(x)):
        groups.setdefault(tuple((name, entries[name][i]) for name in others), []).append(i)
    return groups


def _label(key: Key, column: str) -> str:
    words = []
    for name, value in key:
        if name == "attention":
            words.append(f"attend stimulus {value:g}" if value else "attend away")
        elif isinstance(value, tuple):
            words.append(f"{name} = {column}" + (f" {value[0]:+g}" if value[0] else ""))
        elif value is not None:
            words.append(f"{name} {value:g}")
    bare = _NO_FEATURE if key and key[0][0].startswith("attended_") else ""
    return ", ".join(words).replace("_", " ") or bare
