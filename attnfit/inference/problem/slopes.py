"""Responses' derivatives in any of a model's parameters, free or not."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from attnfit.compute.precision import computing_in
from attnfit.compute.programs import program
from attnfit.compute.trees import take
from attnfit.data.conditions import Conditions
from attnfit.inference.problem.space import Coordinates
from attnfit.models.kit.base import Model


@program
def _slopes(model: Model, names: tuple[str, ...], point: Array, conditions: Conditions) -> Any:
    def predict(point: Array) -> tuple[Array, Array]:
        placed = Coordinates(names, (False,) * len(names)).place(model, point)
        predicted = placed.predict(conditions)
        return predicted, predicted

    return jax.jacfwd(predict, has_aux=True)(point)


def slopes(
    model: Model,
    names: Sequence[str],
    values: Float[np.ndarray, "points names"],
    conditions: Conditions,
) -> tuple[Float[np.ndarray, "points conditions"], Float[np.ndarray, "points conditions names"]]:
    """Responses and their derivatives at each point, on that point's own row of `conditions`.

    `model` is specialized already. Its draft serves, since these only guide a choice.
    """
    rough = model.draft() or model
    with computing_in("float64"):
        found = [_slopes(rough, tuple(names), x, take(conditions, i)) for i, x in enumerate(values)]
    derivatives, responses = map(np.array, zip(*found, strict=True))
    return responses, derivatives
