"""Why a model gave no finite response."""

from typing import Any

import equinox as eqx
import jax

from attnfit.data.conditions import Conditions
from attnfit.models.kit.base import Model
from attnfit.models.kit.dynamics import watching_solves


def why_not_finite(model: Model, conditions: Conditions, times_ms: Any = None) -> str:
    """Run `predict`, or with times `time_course`, again and report what stopped its solves."""

    def run(model: Model, conditions: Conditions, times: jax.Array | None) -> jax.Array:
        return model.predict(conditions) if times is None else model.time_course(conditions, times)

    with watching_solves() as causes:
        eqx.filter_jit(run)(model, conditions, times_ms)
        jax.effects_barrier()
    if causes:
        return causes[0]
    if model.is_built_in():
        return "No solver failed: a value lies outside its bounds, or there is no steady state."
    return "Look for a division by 0, or a logarithm or power of 0 or of a negative number."
