"""Whole trials of the MT–PFC loop: every cell's spikes, and some cells' voltages."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from attnfit.compute.precision import computing_in
from attnfit.compute.programs import program
from attnfit.errors import InputError, unknown
from attnfit.models.spiking import ring
from attnfit.models.spiking.base import networks_at_once, require_memory, require_time
from attnfit.models.spiking.mt_pfc.model import MtPfc
from attnfit.models.spiking.mt_pfc.network import (
    CELLS,
    MT,
    PFC,
    PYRAMIDS,
    Grid,
    Network,
    State,
    from_grid,
)
from attnfit.models.spiking.mt_pfc.trials import NETWORKS_ON_CPU

Population = Literal["mt_e", "mt_i", "pfc_e", "pfc_i"]
POPULATIONS: dict[Population, tuple[int, slice]] = {
    "mt_e": (MT, slice(0, PYRAMIDS)),
    "mt_i": (MT, slice(PYRAMIDS, CELLS)),
    "pfc_e": (PFC, slice(0, PYRAMIDS)),
    "pfc_i": (PFC, slice(PYRAMIDS, CELLS)),
}


@dataclass(frozen=True, eq=False)
class Recording:
    """Simulated trials. Cells are in order of preferred direction: see `ring.angles`."""

    model: MtPfc
    bin_ms: float
    counts: Int[np.ndarray, "tests trials bins area cells"]
    voltages: Float[np.ndarray, "tests trials steps probes"]
    """In mV, at the end of every time step."""

    def spikes(self, population: Population) -> Int[np.ndarray, "tests trials bins cells"]:
        if population not in POPULATIONS:
            raise unknown("population", population, POPULATIONS)
        area, cells = POPULATIONS[population]
        return self.counts[..., area, cells]

    def rates(
        self, population: Population, window_ms: tuple[float, float] | None = None
    ) -> Float[np.ndarray, "tests trials cells"]:
        """Spikes per second in a window of the trial; by default, the counted part of the test."""
        t, tick_ms = self.model.periods, self.model.tick_ms
        start, end = window_ms or (t.counting * tick_ms, t.end * tick_ms)
        first, last = round(start / self.bin_ms), round(end / self.bin_ms)
        if not 0 <= first < last <= self.counts.shape[2]:
            raise InputError(
                f"The window from {start:g} to {end:g} ms must lie within the trial's "
                f"{t.end * tick_ms:g} ms, and span a bin of {self.bin_ms:g} ms or more."
            )
        return self.spikes(population)[:, :, first:last].mean(2) * (1000 / self.bin_ms)

    def raster(
        self, population: Population, test: int = 0, trial: int = 0
    ) -> tuple[Float[np.ndarray, " spikes"], Float[np.ndarray, " spikes"]]:
        """Each spike's time in ms, as the middle of its bin, and its cell's preferred direction."""
        counts = self.spikes(population)[test, trial]
        bins, cells = (np.repeat(where, counts[counts > 0]) for where in counts.nonzero())
        return (bins + 0.5) * self.bin_ms, ring.angles(counts.shape[-1])[cells]


def record(
    model: MtPfc,
    cue: float | None = 0.0,
    tests: Sequence[Sequence[float]] = ((0.0,),),
    *,
    bin_ms: float = 50.0,
    probes: Sequence[float] = (),
) -> Recording:
    """Run `model.trials` trials, which all tests share until the delay ends.

    - `cue`: the attended direction in degrees, or None for no attention.
    - `tests`: for each test, the directions that are shown together.
    - `bin_ms`: must divide each period of the trial; 1 gives rasters.
    - `probes`: the preferred directions of the MT pyramids whose voltages are kept.
    """
    t, ticks = model.periods, _ticks_per_bin(model, bin_ms)
    if not len(tests) or not np.isfinite(np.concatenate([[cue or 0], probes, *tests])).all():
        raise InputError("record needs at least one test, and directions that are finite numbers.")
    bins, steps = t.end // ticks, model.steps(ticks * model.tick_ms)
    shape = len(tests), model.trials, bins
    require_memory(np.prod(shape, dtype=float) * (4 * CELLS + 4 * steps * len(probes)), "Recording")
    require_time(2.0 * CELLS * steps * np.prod(shape, dtype=float), "Recording")
    at_once = networks_at_once(200 * CELLS + 4 * steps * len(probes), NETWORKS_ON_CPU)
    counts = np.empty((*shape, 2, CELLS), np.int16)
    voltages = np.empty((*shape, steps, len(probes)), np.float32)

    with computing_in(model.precision):
        network, probed = model.network(), _grid_indices(probes, model.sectors)
        blank, cued = jnp.zeros(network.shape), model.cue(float(cue or 0), cue is not None)
        shown = [model.stimulus(jnp.array(x, float), jnp.ones(len(x), bool)) for x in tests]

        def run(
            state: State, trials: slice, test: int | slice, current: Grid, span: range
        ) -> State:
            for first in span:
                state, spikes, voltage = _advance(
                    network, state, seeds[trials], current, np.int32(first), ticks, probed
                )
                counts[test, trials, first // ticks] = spikes
                voltages[test, trials, first // ticks] = voltage
            return state

        seeds = np.asarray(model.trial_seeds())
        for lowest in range(0, model.trials, at_once):
            trials, every_test = slice(lowest, lowest + at_once), slice(None)
            state = _start(network, seeds[trials])
            state = run(state, trials, every_test, blank, range(0, t.cue, ticks))
            state = run(state, trials, every_test, cued, range(t.cue, t.delay, ticks))
            state = run(state, trials, every_test, blank, range(t.delay, t.test, ticks))
            for test, current in enumerate(shown):
                run(state, trials, test, current, range(t.test, t.end, ticks))
    voltages = voltages.reshape(*shape[:2], bins * steps, len(probes))
    return Recording(model, ticks * model.tick_ms, counts, voltages)


def _ticks_per_bin(model: MtPfc, bin_ms: float) -> int:
    ticks = round(bin_ms / model.tick_ms) if 0 < bin_ms <= 10_000 else 0
    if ticks == 0 or any(start % ticks for start in model.periods):
        starts = ", ".join(f"{start * model.tick_ms:g}" for start in model.periods)
        raise InputError(
            f"bin_ms={bin_ms:g} does not divide the trial, whose periods end at {starts} ms. "
            f"Use a bin that does, such as {model.tick_ms:g}."
        )
    return ticks


def _grid_indices(directions: Sequence[float], sectors: int) -> Int[np.ndarray, " probes"]:
    """Where the MT pyramids that prefer these directions lie in the flattened grid."""
    cells = np.floor(np.asarray(directions, float) / 360 * PYRAMIDS).astype(np.int32) % PYRAMIDS
    sector, row = np.divmod(cells, PYRAMIDS // sectors)
    return row * sectors + sector


@program
def _start(network: Network, seeds: ArrayLike) -> State:
    return jax.vmap(network.start)(jnp.asarray(seeds))


@program
def _advance(
    network: Network,
    states: State,
    seeds: ArrayLike,
    current: Grid,
    first: Any,
    ticks: int,
    probes: Any,
) -> tuple[State, Array, Array]:
    """One bin of a batch of trials. Every period and test reuses this one compiled program."""

    def run(state: State, seed: Array) -> tuple[State, Array, Array]:
        wanted = probes if len(probes) else None
        state, voltages = network.run(state, seed, lambda _: current, first, ticks, probes=wanted)
        steps = ticks * network.steps_per_tick
        voltages = jnp.zeros((steps, 0)) if voltages is None else voltages.reshape(steps, -1)
        return state, jnp.concatenate(from_grid(state.spikes), -1), voltages

    return jax.vmap(run)(states, jnp.asarray(seeds))
