"""The time loop of the gamma network: Poisson inputs, 40 interneurons and the output cell.

Arrays end in (conditions, cells, trials). Noise has no axis of conditions: all of them share it.
Nothing feeds back, so each layer runs a millisecond at a time on what the one before it gave,
and `vmap` over the output cell's weights simulates the interneurons only once.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, UInt32

from attnfit.models.spiking import noise
from attnfit.models.spiking.gamma_feedforward import inputs
from attnfit.models.spiking.hodgkin_huxley import BACKGROUND, Membrane, membrane_step, resting
from attnfit.models.spiking.scan import checkpointed_scan
from attnfit.models.spiking.synapses import alpha_step

INPUT_CELLS, INTERNEURONS = 80, 40
HIGHEST_INPUT_HZ = 100.0
"""Up to this rate, the cut-off of Poisson counts touches under 0.1% of the draws."""

Synapse = tuple[Array, Array]
"""The rising part of an alpha synapse, and its conductance."""


class Drive(NamedTuple):
    """Eq. 1 for the preferred and the non-preferred population: rate = mean + Σ depth·η."""

    mean: Float[Array, "2 conditions"]
    depth: Float[Array, "2 conditions stimuli"]


class Wiring(NamedTuple):
    """Peak conductances in nS (from the preferred, then the non-preferred input), times in ms."""

    to_interneurons: tuple[ArrayLike, ArrayLike]
    to_output: tuple[ArrayLike, ArrayLike]
    inhibition: Float[Array, " conditions"]
    tau_excitation: ArrayLike
    tau_inhibition: ArrayLike
    background_noise: ArrayLike


class Pulse(NamedTuple):
    """When the stimuli are on, in ms from the trial's start, and the input rate at other times."""

    onset: ArrayLike
    offset: Float[Array, " conditions"]
    resting_rate: ArrayLike


class Plan(NamedTuple):
    """What shapes the computation."""

    steps_per_ms: int
    delay_steps: int
    settle_ms: int
    duration_ms: int
    output_cells: int
    input_trains: str = "private"
    separate_rhythm: bool = False
    filter_order: int = 1


class Traces(NamedTuple):
    """A value for each millisecond after settling."""

    rhythm: Float[Array, "stimuli trials ms"]
    """Each stimulus's η, which all conditions share."""
    output_spikes: Float[Array, "conditions trials cells ms"]
    interneuron_spikes: Float[Array, "conditions trials ms"]
    """Summed over the interneurons."""
    output_voltage: Float[Array, "conditions trials ms"]
    """Of the first output cell, at the millisecond's end."""


class Activity(NamedTuple):
    """Spikes per second of the average output cell and the average interneuron."""

    output: Float[Array, "conditions trials"]
    interneuron: Float[Array, "conditions trials"]
    traces: Traces | None


class _Cells(NamedTuple):
    membrane: Membrane
    excitation: Synapse
    background: tuple[Float[Array, "cells trials"], ...]


class _Layer(NamedTuple):
    size: int
    background_share: float
    pooled: bool
    """Whether only the sum of the cells' spikes is wanted."""
    weights: tuple[ArrayLike, ArrayLike]
    seed: UInt32[Array, ""]
    trains: UInt32[Array, ""] | None
    """The seed of input spikes that all the cells share; None if each draws its own."""
    wiring: Wiring
    trials: UInt32[Array, " trials"]
    dt: float

    def at_rest(self, conditions: int) -> _Cells:
        zeros = jnp.zeros((conditions, self.size, len(self.trials)))
        background = inputs.stationary(self.seed, self.trials, self.size)
        return _Cells(resting(zeros.shape), (zeros, zeros), background)

    def run(
        self,
        cells: _Cells,
        steps: Int[Array, " steps"],
        arrivals: Float[Array, "steps 2 conditions 1 trials"],
        inhibition: Float[Array, "steps conditions 1 trials"] | None,
    ) -> tuple[_Cells, Float[Array, "steps conditions *cells trials"]]:
        """Each cell gets `arrivals` input spikes on average."""
        largest = noise.largest_count(HIGHEST_INPUT_HZ * INPUT_CELLS * self.dt / 1000, 1e-3)
        index = inputs.indices(self.trials, 2, self.size)
        bits = noise.random_bits(self.seed, steps[:, None, None, None], index)
        source = bits[:, 1]
        if self.trains is not None:
            source = noise.random_bits(self.trains, steps[:, None, None], self.trials)
        # Drawn ahead for all these steps: inside the loop, XLA does not vectorize the counts.
        draws, means = inputs.halves(source[:, None]), arrivals.swapaxes(0, 1)
        received = sum(
            weight * inputs.poisson_count(draw, mean, inputs.poisson_edges(mean, largest))
            for weight, draw, mean in zip(self.weights, draws, means, strict=True)
        )
        return jax.lax.scan(self._step, cells, (bits[:, 0], received, inhibition))

    def _step(self, cells: _Cells, given: Any) -> tuple[_Cells, Array]:
        bits, received, inhibition = given
        kicks = map(inputs.three_point, inputs.halves(bits))
        background = tuple(
            process.step(deviation, kick, self.dt)
            for process, deviation, kick in zip(BACKGROUND, cells.background, kicks, strict=True)
        )
        g_e, g_i = (
            self.background_share * process.conductance(deviation, self.wiring.background_noise)
            for process, deviation in zip(BACKGROUND, background, strict=True)
        )
        excitation = _receive(cells.excitation, received, self.dt, self.wiring.tau_excitation)
        g_i = g_i if inhibition is None else g_i + inhibition
        membrane, spikes = membrane_step(cells.membrane, g_e + excitation[1], g_i, self.dt)
        return _Cells(membrane, excitation, background), spikes.sum(1) if self.pooled else spikes


class _State(NamedTuple):
    oscillators: inputs.Oscillators
    interneurons: _Cells
    in_transit: Float[Array, "delay conditions trials"]
    inhibition: Synapse
    output: _Cells
    counts: tuple[Float[Array, "conditions *cells trials"], ...]


def run_network(
    wiring: Wiring,
    drive: Drive,
    plan: Plan,
    seed: UInt32[Array, ""],
    trials: UInt32[Array, " trials"],
    traces: bool = False,
    pulse: Pulse | None = None,
) -> Activity:
    """Simulate every condition in the trials with these numbers."""
    per_ms, dt = plan.steps_per_ms, 1 / plan.steps_per_ms
    _, conditions, stimuli = drive.depth.shape
    rhythm_seed, first_seed, second_seed, trains, filter_seed = (
        noise.substream(seed, i) for i in range(5)
    )
    shares = plan.input_trains != "private", plan.input_trains == "shared"
    early, late = ((trains if shared else None, wiring, trials, dt) for shared in shares)
    interneurons = _Layer(INTERNEURONS, 0.5, True, wiring.to_interneurons, first_seed, *early)
    output = _Layer(plan.output_cells, 1.0, False, wiring.to_output, second_seed, *late)

    def arriving(eta: Array, now: Array) -> Array:
        swing = sum(drive.depth[..., s, None] * eta[:, None, None, s] for s in range(stimuli))
        rate = jnp.maximum(drive.mean[..., None] + swing, 0.0)
        if pulse is not None:
            time = now + dt * (0.5 + jnp.arange(per_ms))[:, None, None, None]
            on = (time >= pulse.onset) & (time < pulse.offset[:, None])
            rate = jnp.where(on, rate, pulse.resting_rate)
        return rate[..., None, :] * (INPUT_CELLS * dt / 1000)

    def inhibit(synapse: Synapse, spikes: Array) -> tuple[Synapse, Array]:
        synapse = _receive(synapse, spikes, dt, wiring.tau_inhibition)
        return synapse, (wiring.inhibition[:, None] * synapse[1])[:, None]

    def millisecond(state: _State, now: Int[Array, ""]) -> tuple[_State, Traces | None]:
        steps = now * per_ms + jnp.arange(per_ms, dtype=jnp.int32)
        oscillators, eta = inputs.band_noise(state.oscillators, rhythm_seed, trials, steps, dt)
        eta, other = eta[:, :stimuli], eta[:, stimuli:]
        arrivals = arriving(eta, now)
        theirs = arriving(other, now) if plan.separate_rhythm else arrivals

        first, volleys = interneurons.run(state.interneurons, steps, theirs, None)
        queue = jnp.concatenate([state.in_transit, volleys])
        synapse, inhibition = jax.lax.scan(inhibit, state.inhibition, queue[:per_ms])
        second, spikes = output.run(state.output, steps, arrivals, inhibition)

        # Written out, since on a CPU a reduction costs more than these few additions.
        new = (sum(spikes[1:], spikes[0]), sum(volleys[1:], volleys[0]))
        settled = now >= plan.settle_ms
        counts = tuple(count + settled * n for count, n in zip(state.counts, new, strict=True))
        seen = Traces(eta.mean(0), new[0].swapaxes(1, 2), new[1], second.membrane.voltage[:, 0])
        return _State(oscillators, first, queue[per_ms:], synapse, second, counts), (
            seen if traces else None
        )

    zeros = jnp.zeros((conditions, len(trials)))
    rhythms, seeds = stimuli * (1 + plan.separate_rhythm), (rhythm_seed, filter_seed)
    start = _State(
        sum((inputs.stationary(s, trials, rhythms) for s in seeds[: plan.filter_order]), ()),
        interneurons.at_rest(conditions),
        jnp.zeros((plan.delay_steps, *zeros.shape)),
        (zeros, zeros),
        output.at_rest(conditions),
        (jnp.zeros((conditions, plan.output_cells, len(trials))), zeros),
    )
    total = plan.settle_ms + plan.duration_ms
    # Reverse mode keeps a state per block, and within the block at hand a state per millisecond.
    recomputed = jax.checkpoint(millisecond, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
    # With a clock that did not depend on the trials, a derivative would store its every tick.
    zero = 0 * trials[0].astype(jnp.int32)
    end, seen = checkpointed_scan(recomputed, start, total, every=_block(total), first=zero)
    seen = jax.tree.map(lambda x: jnp.moveaxis(x[plan.settle_ms :], 0, -1), seen)
    seconds = plan.duration_ms / 1000
    return Activity(end.counts[0].mean(1) / seconds, end.counts[1] / (seconds * INTERNEURONS), seen)


def _receive(synapse: Synapse, spikes: ArrayLike, dt: float, tau: ArrayLike) -> Synapse:
    """An alpha synapse a step later, with this step's spikes arriving at its end."""
    rise, conductance = alpha_step(*synapse, 0.0, dt, tau)
    return rise + spikes, conductance


def _block(total: int) -> int:
    """A divisor near the square root, if any: a remainder is a second loop to compile."""
    root = math.isqrt(total)
    return next((n for n in range(root, root // 8, -1) if total % n == 0), root)
