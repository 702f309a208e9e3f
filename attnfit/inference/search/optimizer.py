"""Damped Gauss-Newton within bounds, as an Optax transformation.

With a few parameters and a curvature that comes with the gradient, it needs tens of steps where
first-order methods need thousands. It works in coordinates where 1 is a typical range. Arrays may
have a last axis of separate descents, along which the arithmetic vectorizes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

Number = Float[Array, "*lanes"]
Vector = Float[Array, "free *lanes"]
Matrix = Float[Array, "free free *lanes"]

LONGEST_STEP = 0.5
SOLVED_DAMPING = 1e-3
FIRST_DAMPING = 0.01
"""As a share of the largest curvature."""


class NewtonState(NamedTuple):
    """The best point so far, with the local model of the loss there."""

    point: Vector
    value: Number
    gradient: Vector
    curvature: Matrix
    damping: Number
    stiffening: Matrix
    """Curvature that poor steps have revealed, at kinks and where residuals are large."""
    step: Vector
    """From `point` to the one being tried."""


def newton_start(params: Any, damping: float = FIRST_DAMPING) -> NewtonState:
    """The state before the first step, made on the host."""
    lanes, dtype = params.shape[1:], params.dtype
    zero, square = np.zeros(params.shape, dtype), np.zeros((len(params), *params.shape), dtype)
    fields: Any = zero, np.full(lanes, np.inf, dtype), zero, square, np.full(lanes, damping, dtype)
    return NewtonState._make([*fields, square, zero])


def damped_newton(solved: Any = False) -> Any:
    """Levenberg-Marquardt, which is Fisher scoring for counts.

    `update` takes the loss's `value` and `curvature` at `params`, and the `lower` and `upper`
    bounds. After a step that went uphill, the next update leads from the best point instead.
    Coordinates that are `solved` for at each point follow the others, all but undamped.
    """
    import optax  # a stored program runs without it

    def update(updates: Any, state: Any, params: Any = None, **given: Any) -> tuple[Any, Any]:
        gradient, value, curvature = updates, given["value"], given["curvature"]
        lower, upper = given["lower"], given["upper"]
        held = jnp.where(solved, SOLVED_DAMPING, 1).astype(params.dtype)
        first, better = jnp.isinf(state.value), value < state.value

        step = state.step
        modelled = ((state.curvature + state.stiffening) * step[None]).sum(1)
        promised = -dot(step, state.gradient + modelled / 2)
        ratio = jnp.where(better & (promised > 0), (state.value - value) / promised, 0)
        factor = jnp.where(better, jnp.maximum(1 / 3, 1 - (2 * ratio - 1) ** 3), 3)
        damping = state.damping * jnp.where(first, (held * diagonal(curvature)).max(0), factor)

        # A secant update along the step. At a kink it holds back only the direction that
        # crosses it, where damping alone would stall every parameter.
        surprise = gradient - state.gradient - modelled
        along = dot(surprise, step)
        aligned = along > 0.01 * jnp.sqrt(dot(surprise, surprise) * dot(step, step))
        learn = ~first & (ratio < 0.25) & aligned & jnp.isfinite(value)
        stiffening = jnp.where(better, 0.5, 1)[None, None] * state.stiffening
        stiffening += jnp.where(learn, outer(surprise, surprise) / along[None, None], 0)

        here = params, value, gradient, curvature
        point, value, gradient, curvature = (
            jnp.where(better, new, old) for new, old in zip(here, state[:4], strict=True)
        )
        movable = can_move(point, gradient, lower, upper)
        step = newton_step(gradient, curvature + stiffening, held * damping, movable)
        step /= jnp.maximum(1, jnp.abs(held * step).max(0, keepdims=True) / LONGEST_STEP)
        target = jnp.clip(point + step, lower, upper)
        state = NewtonState(point, value, gradient, curvature, damping, stiffening, target - point)
        return target - params, state

    return optax.GradientTransformationExtraArgs(newton_start, update)


def dot(a: Vector, b: Vector) -> Number:
    return (a * b).sum(0)


def outer(a: Vector, b: Vector) -> Matrix:
    return a[:, None] * b[None]


def diagonal(matrix: Matrix) -> Vector:
    return jnp.where(_eye(matrix), matrix, 0).sum(1)


def can_move(point: Vector, gradient: Vector, lower: Vector, upper: Vector) -> Bool[Array, "..."]:
    """False for a parameter that the loss presses against its bound."""
    slack = 100 * jnp.finfo(point.dtype).eps
    held_low = (point <= lower + slack) & (gradient >= 0)
    return ~(held_low | ((point >= upper - slack) & (gradient <= 0)))


def newton_step(
    gradient: Vector, curvature: Matrix, damping: Number | float, movable: Bool[Array, "..."]
) -> Vector:
    limits = jnp.finfo(gradient.dtype)
    ridge = damping + 10 * limits.eps * diagonal(curvature).max(0) + float(limits.tiny) ** 0.5
    system = jnp.where(movable[:, None] & movable[None], curvature, 0)
    system += jnp.where(_eye(system), jnp.where(movable, ridge, 1)[None], 0)
    return -_solve_positive(system, jnp.where(movable, gradient, 0))


def _eye(matrix: Matrix) -> Bool[Array, "..."]:
    row, column = (jax.lax.broadcasted_iota(jnp.int32, matrix.shape, axis) for axis in (0, 1))
    return row == column


def _solve_positive(matrix: Matrix, vector: Vector) -> Vector:
    """Gauss-Jordan elimination, which a positive definite matrix allows without pivoting.

    Batched over starts it is a few fused array operations, where LAPACK is a call per start.
    """

    def eliminate(i: Array, rows: Array) -> Array:
        row = jax.lax.dynamic_slice_in_dim(rows, i, 1, 0)
        pivot = row / jax.lax.dynamic_slice_in_dim(row, i, 1, 1)
        own = jax.lax.broadcasted_iota(i.dtype, rows.shape, 0) == i
        return jnp.where(own, pivot, rows - jax.lax.dynamic_slice_in_dim(rows, i, 1, 1) * pivot)

    rows = jnp.concatenate([matrix, vector[:, None]], 1)
    return jax.lax.fori_loop(np.uint32(0), np.uint32(len(vector)), eliminate, rows)[:, -1]
