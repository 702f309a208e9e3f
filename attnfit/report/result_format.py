"""A result as versioned JSON."""

import math
from typing import Any

import pandas as pd

from attnfit.data.table import Table
from attnfit.inference.problem.posed import Posed
from attnfit.inference.records import Fitted

FORMAT = 1


def result_document(result: Fitted, with_data: bool = True) -> dict[str, Any]:
    options = vars(result.options) | {"optimizer": result.options.optimizer and "custom"}
    return {
        "format": FORMAT,
        "model": result.problem.model.label(),
        "dataset": result.problem.table.name,
        "problem": problem_document(result.problem),
        "options": options,
        "versions": result.versions,
        "notices": result.notices,
        "shared": result.shared,
        "fits": [fit.to_dict() for fit in result.fits],
    } | ({"data": _table_document(result.problem.table)} if with_data else {})


def problem_document(problem: Posed) -> dict[str, Any]:
    model, space = problem.model, problem.space
    started = {name for name, chosen in zip(space.names, space.chosen, strict=True) if chosen}
    settings = {name: getattr(model, name) for name in model.settings()}
    return {
        "free": space.names,
        "set": {n: v for n, v in model.values().items() if n not in space.names or n in started},
        "settings": {n: "inf" if v == math.inf else v for n, v in settings.items()},
        "bounds": problem.bounds,
        "noise": problem.noise.name,
        "columns": problem.columns,
        "origin": None if model.is_built_in() else vars(type(model)).get("origin", model.label()),
    }


def _table_document(table: Table) -> dict[str, Any]:
    columns = {}
    for name, column in table.frame.items():
        # A column of one value is saved as that value.
        constant = column.nunique(dropna=False) == 1
        values = column.iloc[:1] if constant else column
        if not pd.api.types.is_numeric_dtype(values):
            values = values.astype(str).astype(object).where(values.notna(), None)
        listed = values.to_numpy()
        columns[str(name)] = listed[0] if constant else listed
    described = {key: value for key, value in vars(table).items() if key != "frame"}
    return described | {"rows": len(table), "columns": columns}
