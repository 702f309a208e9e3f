"""The loss at a point of the search, with its gradient and curvature."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from attnfit.data.conditions import Conditions
from attnfit.inference.problem.noise import Noise, Observed
from attnfit.inference.problem.space import Coordinates
from attnfit.models.kit.base import Model, Scalar

Vector = Float[Array, " free"]

REWEIGHTINGS = 2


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

    @property
    def solved(self) -> tuple[int, ...]:
        """The coordinates that `project` solves for: a free gain, and its baseline if free too."""
        names = self.coordinates.names
        gain, baseline = vars(type(self.model)).get("gain_and_baseline", ("", ""))
        if gain not in names or not self.coordinates.log[names.index(gain)]:
            return ()
        return tuple(names.index(name) for name in (gain, baseline) if name in names)

    def project(
        self, point: Vector, data: tuple[Conditions, Observed], lower: Vector, upper: Vector
    ) -> tuple[Vector, Evaluation]:
        """`evaluate`, after moving to the best gain and baseline for the other coordinates.

        That takes no further solve, and straightens the ridges on which the gain makes up for
        another parameter, such as the strength of suppression.
        """
        (conditions, observed), at = data, np.array(self.solved)
        shape, slopes = self.linearize(point.at[at].set(0), conditions)

        def scaled(values: Array) -> Array:
            baseline = values[1:].sum()
            return jnp.exp(values[0]) * (baseline + (1 - baseline) * shape)

        def improve(_: int, values: Array) -> Array:
            predicted = scaled(values)
            loss, slope = jax.value_and_grad(self._loss)(predicted, observed)
            weight = self.noise.information(predicted, observed)
            pull = weight * predicted - slope / 2
            new = _best_scaling(shape, weight, pull, values, lower[at], upper[at])
            return jnp.where(self._loss(scaled(new), observed) < loss, new, values)

        values = jax.lax.fori_loop(0, REWEIGHTINGS, improve, point[at])
        predicted, gain = scaled(values), jnp.exp(values[0])
        own = jnp.stack([predicted, gain * (1 - shape)][: len(at)], 1)
        slopes = (gain * (1 - values[1:].sum()) * slopes).at[:, at].set(own)
        return point.at[at].set(values), self.score(predicted, slopes, observed)

    def _loss(self, predicted: Array, observed: Observed) -> Scalar:
        return self.noise.deviance(predicted, observed).sum()

    def score(
        self,
        predicted: Float[Array, " conditions"],
        jacobian: Float[Array, "conditions free"],
        observed: Observed,
    ) -> Evaluation:
        loss, slope = jax.value_and_grad(self._loss)(predicted, observed)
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


def _best_scaling(
    shape: Array, weight: Array, pull: Array, values: Array, lower: Array, upper: Array
) -> Array:
    """The log gain, and any baseline, by least squares of `pull / weight` within the bounds."""
    total, gain = weight.sum(), jnp.exp(values[0])
    weight, pull = weight / total, pull / total / gain  # free of the responses' unit

    def best_gain(baseline: Array | float) -> Array:
        curve = baseline + (1 - baseline) * shape
        factor = jnp.maximum(pull @ curve / (weight @ curve**2), 1e-3)
        return jnp.clip(values[0] + jnp.log(factor), lower[0], upper[0])

    if len(values) == 1:
        return best_gain(0.0)[None]
    centred = shape - weight @ shape
    slope = pull @ centred / (weight @ centred**2)
    offset = pull.sum() - slope * (weight @ shape)
    share = jnp.where(offset + slope > 0, offset / (offset + slope), upper[1])
    log_gain = best_gain(jnp.clip(share, lower[1], upper[1]))
    # Where a bound holds the gain back, the baseline makes up for it.
    left = pull * jnp.exp(values[0] - log_gain) - weight * shape
    baseline = left @ (1 - shape) / (weight @ (1 - shape) ** 2)
    return jnp.stack([log_gain, jnp.clip(baseline, lower[1], upper[1])])
