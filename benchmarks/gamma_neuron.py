"""The gamma network in NEURON, for `benchmarks.gamma`, which runs this in its own environment.

It shares no code with attnfit. It reads a list of runs as JSON on standard input, and prints a
last line of JSON with each run's rates and CPU time.
"""

import json
import sys
import time
from typing import Any

import numpy as np
from neuron import h
from scipy import signal

SETTLE_MS, BLOCKS = 200, 20


def input_rate(mean: float, depth: float, steps: int, rng: np.random.Generator) -> Any:
    """Spikes per ms of 80 cells, under noise that a Butterworth filter keeps to 45–55 Hz."""
    band = signal.butter(1, (45, 55), "bandpass", fs=1000 / h.dt)
    gain = np.linalg.norm(signal.lfilter(*band, signal.unit_impulse(round(2000 / h.dt))))
    eta = signal.lfilter(*band, rng.normal(size=steps)) / gain
    return h.Vector(80 * np.maximum(mean + depth * eta, 0) / 1000)


def cell(
    share: float, weights: list[float], stream: tuple[int, int], shared: bool
) -> tuple[Any, Any]:
    soma = h.Section()
    soma.L = soma.diam = np.sqrt(34_636 / np.pi)
    soma.insert("pas").insert("traub")
    soma.g_pas, soma.e_pas = 4.52e-5, -80
    synapses = h.Synapses(soma(0.5))
    synapses.share, (synapses.gpref, synapses.gnonpref) = share, weights
    synapses.source.set_ids(*stream, 0)
    synapses.trains.set_ids(stream[0], 0 if shared else stream[1] + 1, 1)
    # New ids take effect only after four numbers, which would set shared trains out of step.
    synapses.source.set_seq(0)
    synapses.trains.set_seq(0)
    return soma, synapses


def simulate(run: dict[str, Any]) -> dict[str, float]:
    began, seed, duration = time.process_time(), run["seed"], 1000 * run["seconds"]
    early, late = run["input_trains"] != "private", run["input_trains"] == "shared"
    interneurons = [cell(0.5, run["to_interneurons"], (seed, i), early) for i in range(40)]
    outputs = [
        cell(1.0, run["to_output"], (seed, 40 + i), late) for i in range(run["output_cells"])
    ]
    h.dt, h.taui_Synapses = run["dt_ms"], run["tau_inhibition"]

    def connect(soma: Any, target: Any) -> Any:
        return h.NetCon(soma(0.5)._ref_v, target, -20, 2, run["inhibition"], sec=soma)

    links = [connect(soma, target) for soma, _ in interneurons for _, target in outputs]
    spikes = {"interneuron": h.Vector(), "output": h.Vector()}
    who = {kind: h.Vector() for kind in spikes}
    cells = {"interneuron": interneurons, "output": outputs}
    for kind, times in spikes.items():
        for soma, _ in cells[kind]:
            links.append(connect(soma, None))
            links[-1].record(times, who[kind])

    rng, steps = np.random.default_rng(seed), round((SETTLE_MS + duration) / h.dt) + 1
    rates = [input_rate(*pair, steps, rng) for pair in zip(run["mean"], run["depth"], strict=True)]
    for rate, variable in zip(rates, (h._ref_pref_Synapses, h._ref_nonpref_Synapses), strict=True):
        rate.play(variable, h.dt)
    context = h.ParallelContext()
    context.set_maxstep(10)
    h.finitialize(-65)
    context.psolve(SETTLE_MS + duration)

    found = {"cpu_s": time.process_time() - began}
    for kind, times in spikes.items():
        counts = np.histogram(times.as_numpy(), BLOCKS, (SETTLE_MS, SETTLE_MS + duration))[0]
        by_block = counts * BLOCKS / (run["seconds"] * len(cells[kind]))
        found |= {kind: by_block.mean(), f"{kind}_error": by_block.std(ddof=1) / np.sqrt(BLOCKS)}
    return found


if __name__ == "__main__":
    print(json.dumps([simulate(run) for run in json.load(sys.stdin)]))
