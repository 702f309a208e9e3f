"""A model's responses to a table, at one set of parameter values or at many."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from attnfit.compute.devices import batch_size, halving, map_blocks
from attnfit.compute.precision import cast, computing_in
from attnfit.compute.programs import compiled, program
from attnfit.compute.trials import mean_over_trials
from attnfit.data.conditions import Conditions, varying_aspects
from attnfit.data.read import read_table
from attnfit.data.table import Table
from attnfit.errors import InputError
from attnfit.inference.problem.notices import table_notices
from attnfit.inference.problem.posed import model_for_table
from attnfit.models.kit.base import Model
from attnfit.models.registry import ModelLike

MOST_CONDITIONS_AT_ONCE = 512


def simulate(
    model: ModelLike, data: Any, set: Mapping[str, Any] | None = None
) -> Float[np.ndarray, " rows"]:
    """The model's response to each row of `data`; NaN where a solve failed."""
    return _by_row(predict, *prepared(model, data, set))


def time_course(
    model: ModelLike, data: Any, times_ms: Any, set: Mapping[str, Any] | None = None
) -> Float[np.ndarray, "rows times"]:
    """The response to each row of `data` at these times after stimulus onset."""
    times = np.atleast_1d(np.asarray(times_ms, float))
    if not (times.size and times[0] >= 0 and 0 < times[-1] < np.inf and (np.diff(times) > 0).all()):
        raise InputError("The times must be finite and rise from 0 ms or later, as in 0,50,100.")
    return _by_row(_time_course, *prepared(model, data, set), times)


def prepared(
    model: ModelLike, data: Any, values: Mapping[str, Any] | None, seed: int | None = None
) -> tuple[Model, Conditions]:
    """The model with its values, and a condition for each row."""
    table = read_table(data)
    ready = model_for_table(model, table, values, seed)
    return ready, table.conditions(ready.columns_among(list(table.frame.columns)))


def simulation_notices(model: Model, table: Table, conditions: Conditions) -> list[str]:
    distinct, _ = distinct_conditions(conditions)
    notices = table_notices(model, table, varying_aspects(distinct))
    for name, value in model.values().items():
        declared = model.parameters()[name]
        if not declared.allows(value, declared.bounds):
            low, high = declared.bounds
            notices.append(f"{name}={value:g} lies outside its bounds, {low:g}:{high:g}.")
    with computing_in(model.precision):
        return notices + model.notices(distinct)


def distinct_conditions(conditions: Conditions) -> tuple[Conditions, np.ndarray]:
    """The distinct conditions, and for each given one its index among them."""
    columns = np.column_stack(jax.tree.leaves(conditions))
    rows = np.ascontiguousarray(columns).view(f"V{columns.shape[1] * columns.itemsize}").ravel()
    _, first, inverse = np.unique(rows, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return conditions[first[order]], np.argsort(order)[inverse]


@program
def predict(model: Model, conditions: Conditions) -> Array:
    return model.predict(conditions)


@program
def _time_course(model: Model, conditions: Conditions, times_ms: Array) -> Array:
    return model.time_course(conditions, times_ms)


def _by_row(
    function: Callable[..., Array], model: Model, conditions: Conditions, *more: Any
) -> np.ndarray:
    distinct, row_of = distinct_conditions(conditions)
    with computing_in(model.precision):
        special = model.specialize(distinct, ())
    total = len(distinct)
    if model.stochastic:  # a network shares work between its conditions, so it takes them all

        def on_device(share: Model) -> Array:
            return function(*cast((share, distinct, *more), model.precision))

        return np.asarray(mean_over_trials(on_device, special, model.precision)[row_of], float)

    def run_all(size: int) -> np.ndarray:
        def run(first: int) -> Array:
            block = distinct[np.minimum(first + np.arange(size), total - 1)]
            return compiled(function, *cast((special, block, *more), model.precision))

        return np.concatenate(list(map_blocks(run, range(0, total, size), model.precision)))

    most = batch_size(special.working_bytes(distinct[:1]), total, MOST_CONDITIONS_AT_ONCE)
    size = min(total, max(most, 32))
    return np.asarray(halving(run_all, size)[row_of], float)
