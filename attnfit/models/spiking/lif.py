"""Leaky integrate-and-fire cells, in mV, ms, nS, pF and pA.

A cell's whole state is one number, which keeps a step to one pass over one array. Below threshold
it is the voltage. Just above, the cell has fired in this step. From `_HELD` up, it counts the
steps that are left of the refractory period.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from attnfit.models.spiking.surrogate import spike, triangle

REST, RESET, THRESHOLD = -70.0, -60.0, -50.0
SURROGATE_HALF_WIDTH = 1.0
_HELD = 1000.0

Cells = Float[Array, "*cells"]


class CellType(NamedTuple):
    capacitance: ArrayLike
    leak: ArrayLike
    refractory_ms: ArrayLike


def lif_step(
    state: Cells,
    cell: CellType,
    excitation: Cells,
    inhibition: Cells,
    current: Cells,
    dt: float,
    surrogate_gain: ArrayLike,
) -> tuple[Cells, Cells]:
    """The next state, and 1 for each cell that fires, by the trapezoidal rule for

        C dV/dt = −(g_L + g_I)·(V − V_rest) − g_E·V + I.

    The reset passes no derivative. A spike's is the density of the voltage near threshold, times
    the step as a share of the membrane's time constant, so that it is a rate per mV at any step.
    """
    shunt = cell.leak + inhibition
    total = shunt + excitation
    per_current = dt / (cell.capacitance + 0.5 * dt * total)
    integrated = state + per_current * (current + shunt * REST - total * state)

    countdown = jnp.where(state < _HELD, _HELD + jnp.round(cell.refractory_ms / dt), state) - 1
    held = jnp.where(countdown > _HELD + 0.5, countdown, RESET)
    state = jnp.where(state < THRESHOLD, integrated, jax.lax.stop_gradient(held))

    density = triangle(state - THRESHOLD, SURROGATE_HALF_WIDTH)
    fired = (state >= THRESHOLD) & (state < _HELD)
    return state, spike(fired, state, density * per_current * total * surrogate_gain)


def voltage(state: Cells) -> Cells:
    return jnp.where(state < _HELD, state, RESET)
