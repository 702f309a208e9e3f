"""A one-compartment cell with Traub and Miles's channels, in fluctuating background conductances.

Equation numbers are those of Zeitler, Fries & Gielen (2008). Units are mV, ms, nS and pF.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from attnfit.models.spiking.surrogate import spike

Cells = Float[Array, "*cells"]

AREA_CM2 = 34_636e-8
CAPACITANCE = 1e6 * AREA_CM2
G_LEAK, G_SODIUM, G_POTASSIUM = (1e9 * AREA_CM2 * g for g in (4.52e-5, 361.2e-4, 70e-4))
E_LEAK, E_SODIUM, E_POTASSIUM, E_EXCITATION, E_INHIBITION = -80.0, 50.0, -90.0, 0.0, -75.0
V_T, V_S = -58.0, -10.0
SPIKE_LEVEL = -20.0

# To a derivative, a cell fires at `rate · sigmoid((V − knee) / width)` spikes per ms.
SURROGATE_RATE, SURROGATE_KNEE, SURROGATE_WIDTH = 0.2, -50.0, 0.8


class Membrane(NamedTuple):
    voltage: Cells
    m: Cells
    h: Cells
    n: Cells


class Background(NamedTuple):
    """An Ornstein-Uhlenbeck conductance (Eq. 16), whose stationary deviation is `sd`."""

    mean: float
    sd: float
    tau: float

    def step(self, deviation: Cells, noise: Cells, dt: float) -> Cells:
        """The exact step of the deviation from the mean, in units of `sd`."""
        kept = math.exp(-dt / self.tau)
        return kept * deviation + math.sqrt(1 - kept**2) * noise

    def conductance(self, deviation: Cells, spread: ArrayLike = 1.0) -> Cells:
        return jnp.maximum(self.mean + spread * self.sd * deviation, 0.0)


BACKGROUND = (Background(mean=12.1, sd=3.0, tau=2.73), Background(mean=57.3, sd=6.0, tau=10.49))
"""Excitatory, then inhibitory."""


class Rate(NamedTuple):
    """A rate per ms as a fraction, so that a gate's whole step takes a single division."""

    over: ArrayLike
    under: ArrayLike = 1.0


def gate_rates(voltage: Cells) -> tuple[tuple[Rate, Rate], ...]:
    """Opening and closing rates of m (Eqs. 8, 9), h (Eqs. 10, 11) and n (Eqs. 14, 15)."""
    v = voltage - V_T
    # Five of the six exponentials are powers of one.
    exp_40 = jnp.exp(v * (-1 / 40))
    exp_5 = exp_40**8
    exp_4 = exp_5 * exp_40**2

    def ramp(gain: float, x: Cells, exp_x: Cells) -> Rate:
        """`gain·x / (exp(x) − 1)`, by its series where that is 0/0."""
        near = abs(x) < 0.02
        return Rate(gain * jnp.where(near, 1 - x / 2, x), jnp.where(near, 1.0, exp_x - 1))

    exp_closing = exp_5 * math.exp(40 / 5)
    return (
        (
            ramp(0.32 * 4, (13 - v) / 4, exp_4 * math.exp(13 / 4)),
            # x/(exp(x) − 1) is exp(−x) times its own value at −x.
            _scaled(ramp(0.28 * 5, (40 - v) / 5, exp_closing), exp_closing),
        ),
        (
            Rate(0.128 * jnp.exp((17 + V_S - v) * (1 / 18))),
            Rate(4.0, 1 + exp_5 * math.exp((40 + V_S) / 5)),
        ),
        (
            ramp(0.032 * 5, (15 - v) / 5, exp_5 * math.exp(15 / 5)),
            Rate(0.5 * math.exp(10 / 40) * exp_40),
        ),
    )


def _scaled(rate: Rate, factor: Cells) -> Rate:
    return Rate(factor * rate.over, rate.under)


def gate_step(gate: Cells, opening: Rate, closing: Rate, dt: float) -> Cells:
    """A step of `dx/dt = α·(1 − x) − β·x` (Eqs. 6, 7 and 13) at a fixed voltage.

    With z = (α + β)·dt, the exact step has `1 − exp(−z)`; this has `z / (1 + z/2 + z²/12)`, which
    agrees to fourth order and keeps the gate between 0 and 1 at any step.
    """
    under = opening.under * closing.under
    opened = dt * opening.over * closing.under
    z = opened + dt * closing.over * opening.under
    return gate + (opened - gate * z) * under / (under * (under + z / 2) + z * z * (1 / 12))


def resting(shape: tuple[int, ...], voltage: float = -65.0) -> Membrane:
    """Cells whose gates have settled at this voltage."""
    v = jnp.asarray(voltage, float)
    gates = (1 / (1 + b.over * a.under / (a.over * b.under)) for a, b in gate_rates(v))
    return Membrane(*(jnp.full(shape, value, float) for value in (v, *gates)))


def membrane_step(
    cell: Membrane, excitation: Cells, inhibition: Cells, dt: float
) -> tuple[Membrane, Cells]:
    """The cells a step later under these conductances, and 1 for each that spiked.

    As in NEURON, the voltage takes a backward Euler step, and then each gate a step at the
    new voltage. Derivatives skip the gates: through them they are exact but heavy-tailed.
    """
    sodium = G_SODIUM * cell.m**3 * cell.h  # Eq. 5
    potassium = G_POTASSIUM * cell.n**4  # Eq. 12
    inertia = CAPACITANCE / dt
    voltage = (
        inertia * cell.voltage
        + G_LEAK * E_LEAK
        + sodium * E_SODIUM
        + potassium * E_POTASSIUM
        + excitation * E_EXCITATION
        + inhibition * E_INHIBITION
    ) / (inertia + G_LEAK + sodium + potassium + excitation + inhibition)

    fixed = jax.lax.stop_gradient(voltage)
    rates = gate_rates(fixed)
    gates = (gate_step(gate, *pair, dt) for gate, pair in zip(cell[1:], rates, strict=True))
    fired = (voltage >= SPIKE_LEVEL) & (cell.voltage < SPIKE_LEVEL)
    past_knee = jax.nn.sigmoid((fixed - SURROGATE_KNEE) * (1 / SURROGATE_WIDTH))
    slope = SURROGATE_RATE * dt / SURROGATE_WIDTH * past_knee * (1 - past_knee)
    return Membrane(voltage, *gates), spike(fired, voltage, slope)
