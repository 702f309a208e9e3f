"""Synaptic gating over one time step. Times are in ms, and voltages in mV."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

Gating = Float[Array, "*synapses"]

_VOLTAGES = -60 + 10 * np.cos(np.linspace(0, np.pi, 21))
_BLOCK_CUBIC = np.polyfit(_VOLTAGES, 1 / (1 + np.exp(-0.062 * _VOLTAGES) / 3.57), 3).tolist()


def decay(dt: float, tau: ArrayLike) -> Float[Array, "..."]:
    """The share of an exponential synapse's gating that is left after a step."""
    return jnp.exp(-dt / jnp.asarray(tau))


def step_mean(dt: float, tau: ArrayLike) -> Float[Array, "..."]:
    """Its mean over the step, as a share of its start. With it, charge is the same at any step."""
    ratio = dt / jnp.asarray(tau)
    return -jnp.expm1(-ratio) / ratio


def alpha_step(
    rise: Gating, gating: Gating, spikes: ArrayLike, dt: float, tau: ArrayLike
) -> tuple[Gating, Gating]:
    """The exact step of `(t/τ)·exp(1 − t/τ)`, which peaks at 1, for spikes at the step's start."""
    rise, left = rise + spikes, decay(dt, tau)
    return rise * left, (gating + rise * (jnp.e * dt / tau)) * left


def nmda_step(
    gating: Gating, transmitter: Gating, dt: float, tau: float = 100.0, opening: float = 0.5
) -> Gating:
    """A step of `ds/dt = −s/τ + α·x·(1 − s)`, given the transmitter's mean `x` over the step."""
    bound = opening * dt * transmitter
    rate = bound + dt / tau
    return gating - (bound / rate - gating) * jnp.expm1(-rate)


def magnesium_block(voltage: Float[Array, "*cells"]) -> Float[Array, "*cells"]:
    """The share of NMDA conductance that 1 mM of magnesium leaves open (Jahr & Stevens 1990).

    This is a cubic through `1 / (1 + exp(−0.062·V) / 3.57)`, good to 0.02% from −70 to −50 mV.
    An integrate-and-fire cell never leaves that range, and saves an exponential at each step.
    """
    a, b, c, d = _BLOCK_CUBIC
    return ((a * voltage + b) * voltage + c) * voltage + d
