"""Damped Gauss-Newton within bounds, as an Optax transformation.

With a few parameters and a curvature that comes with the gradient, it needs tens of steps where
first-order methods need thousands. It works in coordinates where 1 is a typical range.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

from attnfit.models.kit.base import Scalar

Vector = Float[Array, " free"]
Matrix = Float[Array, "free free"]

LONGEST_STEP = 0.5


class NewtonState(NamedTuple):
    """The best point so far, with the local model of the loss there."""

    point: Vector
    value: Scalar
    gradient: Vector
    curvature: Matrix
    damping: Scalar
    stiffening: Matrix
    """Curvature that poor steps have revealed, at kinks and where residuals are large."""


def damped_newton() -> optax.GradientTransformationExtraArgs:
    """Levenberg-Marquardt, which is Fisher scoring for counts.

    `update` takes the loss's `value` and `curvature` at `params`, and the `lower` and `upper`
    bounds. After a step that went uphill, the next update leads from the best point instead.
    """

    def init(params: Any) -> NewtonState:
        zero, square = jnp.zeros_like(params), jnp.zeros(2 * params.shape, params.dtype)
        scalar = lambda value: jnp.asarray(value, params.dtype)  # noqa: E731
        return NewtonState(params, scalar(jnp.inf), zero, square, scalar(0), square)

    def update(updates: Any, state: Any, params: Any = None, **given: Any) -> tuple[Any, Any]:
        gradient, value, curvature = updates, given["value"], given["curvature"]
        lower, upper = given["lower"], given["upper"]
        first, better = jnp.isinf(state.value), value < state.value

        step = params - state.point
        modelled = (state.curvature + state.stiffening) @ step
        promised = -step @ (state.gradient + modelled / 2)
        ratio = jnp.where(better & (promised > 0), (state.value - value) / promised, 0)
        factor = jnp.where(better, jnp.maximum(1 / 3, 1 - (2 * ratio - 1) ** 3), 3)
        damping = jnp.where(first, 0.01 * jnp.diag(curvature).max(), state.damping * factor)

        # A secant update along the step. At a kink it holds back only the direction that
        # crosses it, where damping alone would stall every parameter.
        surprise = gradient - state.gradient - modelled
        along = surprise @ step
        aligned = along > 0.01 * jnp.linalg.norm(surprise) * jnp.linalg.norm(step)
        learn = ~first & (ratio < 0.25) & aligned & jnp.isfinite(value)
        stiffening = jnp.where(better, 0.5, 1) * state.stiffening
        stiffening += jnp.where(learn, jnp.outer(surprise, surprise) / along, 0)

        here = NewtonState(params, value, gradient, curvature, damping, stiffening)
        there = state._replace(damping=damping, stiffening=stiffening)
        state = jax.tree.map(lambda new, old: jnp.where(better, new, old), here, there)

        movable = can_move(state.point, state.gradient, lower, upper)
        step = newton_step(state.gradient, state.curvature + stiffening, damping, movable)
        step /= jnp.maximum(1, jnp.abs(step).max() / LONGEST_STEP)
        return jnp.clip(state.point + step, lower, upper) - params, state

    return optax.GradientTransformationExtraArgs(init, update)


def can_move(point: Vector, gradient: Vector, lower: Vector, upper: Vector) -> Bool[Array, " free"]:
    """False for a parameter that the loss presses against its bound."""
    slack = 100 * jnp.finfo(point.dtype).eps
    held_low = (point <= lower + slack) & (gradient >= 0)
    return ~(held_low | ((point >= upper - slack) & (gradient <= 0)))


def newton_step(
    gradient: Vector, curvature: Matrix, damping: Scalar | float, movable: Bool[Array, " free"]
) -> Vector:
    limits = jnp.finfo(gradient.dtype)
    ridge = damping + 10 * limits.eps * jnp.diag(curvature).max() + float(limits.tiny) ** 0.5
    system = jnp.where(jnp.outer(movable, movable), curvature, 0)
    system += jnp.diag(jnp.where(movable, ridge, 1))
    return -_solve_positive(system, jnp.where(movable, gradient, 0))


def _solve_positive(matrix: Matrix, vector: Vector) -> Vector:
    """Gauss-Jordan elimination, which a positive definite matrix allows without pivoting.

    Batched over starts it is a few fused array operations, where LAPACK is a call per start.
    """
    index = jnp.arange(len(vector))

    def eliminate(i: Array, rows: Array) -> Array:
        pivot = rows[i] / rows[i, i]
        return jnp.where((index == i)[:, None], pivot, rows - rows[:, i, None] * pivot)

    rows = jnp.column_stack([matrix, vector])
    return jax.lax.fori_loop(0, len(vector), eliminate, rows)[:, -1]
