"""Responses' derivatives in any of a model's parameters, free or not."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from attnfit.compute.precision import computing_in
from attnfit.compute.programs import program
from attnfit.data.conditions import Conditions
from attnfit.inference.problem.space import Coordinates
from attnfit.models.kit.base import Model

AT_ONCE = 4


@program
def _slopes(model: Model, names: tuple[str, ...], values: Array, conditions: Conditions) -> Any:
    plain = Coordinates(names, (False,) * len(names))

    def linearize(given: tuple[Array, Conditions]) -> Any:
        def predict(point: Array) -> tuple[Array, Array]:
            predicted = plain.place(model, point).predict(given[1])
            return predicted, predicted

        return jax.jacfwd(predict, has_aux=True)(given[0])

    return jax.lax.map(linearize, (values, conditions))


def slopes(
    model: Model,
    names: Sequence[str],
    values: Float[np.ndarray, "points names"],
    conditions: Conditions,
) -> tuple[Float[np.ndarray, "points conditions"], Float[np.ndarray, "points conditions names"]]:
    """Responses and their derivatives at each point, on that point's own row of `conditions`.

    `model` is specialized already. Its draft serves, since these only guide a choice.
    """
    total, rough, blocks = len(values), model.draft() or model, []
    with computing_in("float64"):
        for first in range(0, total, AT_ONCE):
            index = np.minimum(first + np.arange(AT_ONCE), total - 1)
            blocks.append(_slopes(rough, tuple(names), values[index], conditions[index]))
    derivatives, responses = (np.concatenate(part)[:total] for part in zip(*blocks, strict=True))
    return responses, derivatives
