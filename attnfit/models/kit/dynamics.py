"""Integrating a rate model with Diffrax."""

from collections.abc import Callable
from typing import Any, TypeVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

State = TypeVar("State")

TAU_MS = 10.0
MAX_STEPS = 2048


def integrate(
    change_per_ms: Callable[[State], State],
    start: State,
    until_ms: Any,
    *,
    save_at_ms: Float[Array, " times"] | None = None,
    tolerance: float = 1e-7,
    longest_step_ms: float | None = None,
    fixed_steps: int | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
) -> State:
    """The state at `until_ms`, or along a first axis at `save_at_ms`; NaN if the solve fails.

    Tsit5 with error control, unless `fixed_steps` asks for that many Euler steps, which have
    the right equilibria but only rough transients.
    """
    dtype = jnp.result_type(*jax.tree.leaves(start))
    if fixed_steps is None:
        tolerance = tolerance if dtype == jnp.float64 else max(tolerance, 1e-5)
        solver, first_step = diffrax.Tsit5(), 0.5
        controller = diffrax.PIDController(rtol=tolerance, atol=tolerance, dtmax=longest_step_ms)
    else:
        solver, first_step = diffrax.Euler(), until_ms / fixed_steps
        controller = diffrax.ConstantStepSize()
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, state, args: change_per_ms(state)),
        solver,
        t0=0.0,
        t1=until_ms,
        dt0=first_step,
        y0=start,
        saveat=diffrax.SaveAt(t1=True) if save_at_ms is None else diffrax.SaveAt(ts=save_at_ms),
        stepsize_controller=controller,
        adjoint=adjoint or diffrax.RecursiveCheckpointAdjoint(checkpoints=32),
        max_steps=MAX_STEPS,
        throw=False,
    )
    solved = solution.result == diffrax.RESULTS.successful
    saved = jax.tree.map(lambda y: jnp.where(solved, y, jnp.nan), solution.ys)
    return jax.tree.map(lambda y: y[0], saved) if save_at_ms is None else saved


def relax(
    target: Float[Array, " conditions"], times_ms: Float[Array, " times"]
) -> Float[Array, "conditions times"]:
    """First-order dynamics from 0, `τ dr/dt = target − r`, for models that have none."""
    rest = jnp.zeros_like(target)
    return integrate(lambda r: (target - r) / TAU_MS, rest, times_ms[-1], save_at_ms=times_ms).T


def with_forward_sensitivities(solve: Callable[[Any], Array]) -> Callable[[Any], Array]:
    """Differentiate `solve` by its few moving inputs in one forward pass, in either mode.

    Backpropagating through a solver stores or recomputes every step and compiles slowly. With
    a handful of parameters, the whole Jacobian costs about as much as one such gradient.
    """
    wrapped = eqx.filter_custom_jvp(lambda inputs: solve(inputs))

    @wrapped.def_jvp
    def _(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Array, Array]:
        leaves, structure = jax.tree.flatten(primals[0])
        directions = structure.flatten_up_to(tangents[0])
        moving = [i for i, direction in enumerate(directions) if direction is not None]
        point, unravel = ravel_pytree([leaves[i] for i in moving])

        def solve_at(flat: Array) -> tuple[Array, Array]:
            moved = dict(zip(moving, unravel(flat), strict=True))
            output = solve(structure.unflatten([moved.get(i, x) for i, x in enumerate(leaves)]))
            return output, output

        jacobian, output = jax.jacfwd(solve_at, has_aux=True)(point)
        return output, jacobian @ ravel_pytree([directions[i] for i in moving])[0]

    return wrapped
