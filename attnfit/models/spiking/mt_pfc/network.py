"""The dynamics of the MT–PFC loop, in mV, ms, nS, pF and pA.

All 2,560 cells lie in one array of shape (area, row, sector). A sector's pyramids fill its first
rows and its interneurons the last fifth, so one pass over the array steps every cell.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, UInt32

from attnfit.models.spiking import lif, noise
from attnfit.models.spiking.scan import checkpointed_scan
from attnfit.models.spiking.synapses import decay, magnesium_block, nmda_step, step_mean

MT, PFC = 0, 1
PYRAMIDS, INTERNEURONS = 1024, 256
CELLS = PYRAMIDS + INTERNEURONS
PYRAMID = lif.CellType(capacitance=500.0, leak=25.0, refractory_ms=2.0)
INTERNEURON = lif.CellType(capacitance=200.0, leak=20.0, refractory_ms=1.0)
AMPA_MS, GABA_MS, NMDA_RISE_MS = 2.0, 10.0, 2.0
BACKGROUND_PER_MS = 1.8
CHECKPOINT_STEPS = 100

Grid = Float[Array, "area row sector"]
Tick = Int[Array, ""]
"""Time in steps of the NMDA gating, each of which spans several steps of the voltage."""


class State(NamedTuple):
    cells: Grid
    background: Grid
    """AMPA gating of the Poisson input."""
    ampa: Float[Array, "area type sector"]
    """Conductance from the pyramids of both areas."""
    gaba: Float[Array, " area"]
    """Gating, summed over an area's interneurons."""
    transmitter: Float[Array, "area pyramid_row sector"]
    nmda: Float[Array, "area pyramid_row sector"]
    spikes: Grid
    """Each cell's count so far."""


def to_grid(pyramids: Array, interneurons: Array, sectors: int) -> Float[Array, "... row sector"]:
    """Values in order round the ring, laid out as the network holds them."""
    columns = [x.reshape(*x.shape[:-1], sectors, -1) for x in (pyramids, interneurons)]
    return jnp.concatenate(columns, -1).swapaxes(-1, -2)


def from_grid(grid: Float[Array, "... row sector"]) -> tuple[Array, Array]:
    """The pyramids' and the interneurons' values, each in order round the ring."""
    rows = PYRAMIDS // grid.shape[-1]
    pyramids, interneurons = (
        part.swapaxes(-1, -2).reshape(*grid.shape[:-2], -1)
        for part in (grid[..., :rows, :], grid[..., rows:, :])
    )
    return pyramids, interneurons


class Network(eqx.Module):
    """Conductances per synapse, by the receiving cell's area and type, and the steps to take."""

    ampa: Float[Array, "from_area from_sector area type sector"]
    nmda: Float[Array, "from_area from_sector area type sector"]
    gaba: Float[Array, "area type"]
    background: Float[Array, "area type"]
    surrogate_gain: Float[Array, " area"]
    dt: float = eqx.field(static=True)
    steps_per_tick: int = eqx.field(static=True)

    @property
    def sectors(self) -> int:
        return self.ampa.shape[-1]

    @property
    def shape(self) -> tuple[int, int, int]:
        return 2, CELLS // self.sectors, self.sectors

    @property
    def pyramid_rows(self) -> int:
        return PYRAMIDS // self.sectors

    def start(self, seed: UInt32[Array, ""]) -> State:
        """Scattered voltages and closed recurrent synapses."""
        scatter = noise.uniform(noise.random_bits(seed, 2**32 - 1, noise.counters(*self.shape)))
        closed = jnp.zeros((2, self.pyramid_rows, self.sectors))
        return State(
            cells=lif.REST + scatter * (lif.THRESHOLD - lif.REST),
            background=jnp.full(self.shape, BACKGROUND_PER_MS * AMPA_MS, float),
            ampa=jnp.zeros((2, 2, self.sectors)),
            gaba=jnp.zeros(2),
            transmitter=closed,
            nmda=closed,
            spikes=jnp.zeros(self.shape),
        )

    def run(
        self,
        state: State,
        seed: UInt32[Array, ""],
        current: Callable[[Tick], Grid],
        first: int | Tick,
        ticks: int,
        count_from: int = 0,
        probes: Int[Array, " probes"] | None = None,
        course: bool = False,
    ) -> tuple[State, Float[Array, "ticks ..."] | None]:
        """The state some ticks later, and the voltage at each step of the cells in `probes`; or,
        with `course`, the rate of each sector's MT pyramids in each tick.

        `spikes` then holds those fired in this run, from its tick number `count_from` on.
        """

        def tick(state: State, now: Tick) -> tuple[State, Array | None]:
            before = jnp.where(now - first > count_from, state.spikes, 0)
            state, voltages = self._tick(state, seed, current(now), now, probes)
            per_second = 1000 / (self.dt * self.steps_per_tick)
            seen = (
                per_second * state.spikes[MT, : self.pyramid_rows].mean(0) if course else voltages
            )
            return state._replace(spikes=before + state.spikes), seen

        every = max(1, CHECKPOINT_STEPS // self.steps_per_tick)
        return checkpointed_scan(tick, state, ticks, every=every, first=first)

    def _by_type(self, pyramid: ArrayLike, interneuron: ArrayLike) -> Array:
        is_pyramid = np.arange(self.shape[1])[:, None] < self.pyramid_rows
        return jnp.where(is_pyramid, pyramid, interneuron)

    def _spread(self, values: Float[Array, "area type *sector"]) -> Array:
        """A value for each type of cell, on that type's rows."""
        values = values.reshape(2, 2, -1)
        return self._by_type(values[:, :1], values[:, 1:])

    def _send(self, pyramids: Float[Array, "area pyramid_row sector"], weights: Array) -> Array:
        sent = pyramids.sum(1).reshape(-1) @ weights.reshape(2 * self.sectors, -1)
        return sent.reshape(2, 2, self.sectors)

    def _tick(
        self, state: State, seed: Array, current: Grid, now: Tick, probes: Array | None
    ) -> tuple[State, Array | None]:
        dt, rows = self.dt, self.pyramid_rows
        cell = lif.CellType(*map(self._by_type, PYRAMID, INTERNEURON))
        nmda = self._spread(self._send(state.nmda, self.nmda))
        # Gating is held as at a step's start, and acts through its mean over the step.
        g_background = self._spread(self.background) * step_mean(dt, AMPA_MS)
        g_gaba = self._spread(self.gaba) * step_mean(dt, GABA_MS)
        surrogate_gain = self.surrogate_gain[:, None, None]

        def step(fast: tuple[Array, ...], number: Array) -> tuple[tuple[Array, ...], Array | None]:
            cells, background, ampa, gaba, spikes = fast
            bits = noise.random_bits(seed, number, noise.counters(*self.shape))
            arrivals = noise.poisson(bits, BACKGROUND_PER_MS * dt)
            background = background * decay(dt, AMPA_MS) + arrivals
            excitation = (
                g_background * background
                + self._spread(ampa) * step_mean(dt, AMPA_MS)
                + nmda * magnesium_block(cells)
            )
            inhibition = g_gaba * gaba[:, None, None]
            cells, fired = lif.lif_step(
                cells, cell, excitation, inhibition, current, dt, surrogate_gain
            )
            ampa = ampa * decay(dt, AMPA_MS) + self._send(fired[:, :rows], self.ampa)
            gaba = gaba * decay(dt, GABA_MS) + fired[:, rows:].sum((1, 2))
            probed = None if probes is None else lif.voltage(cells.reshape(-1)[probes])
            return (cells, background, ampa, gaba, spikes + fired), probed

        numbers = now * self.steps_per_tick + jnp.arange(self.steps_per_tick, dtype=jnp.int32)
        fast, voltages = jax.lax.scan(step, (*state[:4], jnp.zeros(self.shape)), numbers)
        cells, background, ampa, gaba, spikes = fast

        tick_ms = dt * self.steps_per_tick
        transmitter = state.transmitter * decay(tick_ms, NMDA_RISE_MS) + spikes[:, :rows]
        gating = nmda_step(state.nmda, transmitter * step_mean(tick_ms, NMDA_RISE_MS), tick_ms)
        return State(cells, background, ampa, gaba, transmitter, gating, spikes), voltages
