"""The loss at a point of the search, with its gradient and curvature."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from attnfit.data.conditions import Conditions
from attnfit.inference.problem.noise import Noise, Observed
from attnfit.inference.problem.space import Coordinates
from attnfit.models.kit.base import Model, Scalar


class Evaluation(NamedTuple):
    loss: Scalar
    gradient: Float[Array, " free"]
    curvature: Float[Array, "free free"]
    """The loss's expected Hessian, which is twice the Fisher information."""
    predicted: Any
    jacobian: Any
    """Derivatives of `predicted`, with the coordinates last."""


class Objective(Protocol):
    """What the optimizer needs. It is a pytree, passed into compiled code."""

    def evaluate(self, point: Float[Array, " free"], data: Any) -> Evaluation: ...

    def draft(self) -> Self | None: ...

    def working_bytes(self, data: Any) -> int: ...


class NeuronObjective(eqx.Module):
    """One neuron's loss; its data are `(conditions, observed)`."""

    model: Model
    coordinates: Coordinates = eqx.field(static=True)
    noise: Noise = eqx.field(static=True)

    def evaluate(
        self, point: Float[Array, " free"], data: tuple[Conditions, Observed]
    ) -> Evaluation:
        conditions, observed = data
        return self.score(*self.linearize(point, conditions), observed)

    def score(
        self,
        predicted: Float[Array, " conditions"],
        jacobian: Float[Array, "conditions free"],
        observed: Observed,
    ) -> Evaluation:
        loss, slope = jax.value_and_grad(lambda p: self.noise.deviance(p, observed).sum())(
            predicted
        )
        weight = self.noise.information(predicted, observed)
        curvature = 2 * jacobian.T @ (weight[:, None] * jacobian)
        return Evaluation(loss, slope @ jacobian, curvature, predicted, jacobian)

    def linearize(
        self, point: Float[Array, " free"], conditions: Conditions
    ) -> tuple[Float[Array, " conditions"], Float[Array, "conditions free"]]:
        def response(point: Array, condition: Conditions) -> Scalar:
            return self.coordinates.place(self.model, point).response(condition)

        def predict(point: Array) -> tuple[Array, Array]:
            predicted = self.coordinates.place(self.model, point).predict(conditions)
            return predicted, predicted

        if vars(type(self.model)).get("reverse_mode") and conditions.time is None:
            return jax.vmap(jax.value_and_grad(response), (None, 0))(point, conditions)
        jacobian, predicted = jax.jacfwd(predict, has_aux=True)(point)
        return predicted, jacobian

    def draft(self) -> "NeuronObjective | None":
        rough = self.model.draft()
        return None if rough is None else NeuronObjective(rough, self.coordinates, self.noise)

    def rounded_up(self, data: Any) -> tuple[Any, Callable[[Evaluation], Evaluation]]:
        """Members' data with a round number of conditions, so that similar tables share a program.

        The added ones have no weight, and the function takes them out of the results.
        """
        width = data[1].weight.shape[1]
        step = max(4, 2 ** (width.bit_length() - 4))
        slot = np.arange(width + -width % step)
        conditions, observed = jax.tree.map(lambda x: x[:, np.minimum(slot, width - 1)], data)
        observed.weight[:, width:] = 0
        return (conditions, observed), lambda found: found._replace(
            predicted=found.predicted[:, :width], jacobian=found.jacobian[:, :width]
        )

    def working_bytes(self, data: tuple[Conditions, Observed]) -> int:
        return self.model.working_bytes(data[0]) * (1 + len(self.coordinates.names))
