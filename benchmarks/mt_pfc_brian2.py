"""The MT–PFC loop in Brian2's C++ standalone mode; `benchmarks.mt_pfc` runs it.

It shares no code with attnfit, but has the same step and shortcuts: single precision, 64 sectors,
NMDA every 1 ms, a cubic for its block, and Poisson counts from one random number. Units are mV,
ms, nS, pF and pA.

    python mt_pfc_brian2.py TRIALS RESULT.npz
"""

import platform
import resource
import sys
from pathlib import Path
from typing import Any

import brian2 as b
import numpy as np

DT, SECTORS, TRIAL_BINS, BIN_MS = 0.1, 64, 43, 100
CELL_TYPES = {"e": (1024, 500, 25, 2), "i": (256, 200, 20, 1)}
"""Number, capacitance, leak and refractory period."""
INPUTS = {
    "mt_e": (15, 1.47, 1000, 900, 0),
    "mt_i": (4.5, 0.391, 200, 180, 0),
    "pfc_e": (3.1, 3.74, 0, 0, 12.5),
    "pfc_i": (2.38, 2.87, 0, 0, 0),
}
"""Background and GABA conductances, the stimulus's I0 and I1, and the gate."""
COMPILER_FLAGS = [
    *("-w", "-O3", "-ffast-math", "-march=native", "-std=c++11"),
    # With Brian2's own flags, GCC does not vectorize the cells' loop.
    "-fsingle-precision-constant",
    "--param=vect-max-version-for-alias-checks=100",
    *["-mprefer-vector-width=512"] * (platform.machine() == "x86_64"),
]


def gaussian(width: float) -> Any:
    steps = np.abs(np.subtract.outer(range(SECTORS), range(SECTORS)))
    distance = np.minimum(steps, SECTORS - steps) * 360 / SECTORS
    variance = width**2 - (360 / SECTORS) ** 2 / 6
    return np.exp(-(distance**2) / (2 * variance)) * width / np.sqrt(variance)


def weights() -> tuple[Any, Any]:
    """AMPA and NMDA, from the sectors of MT E and PFC E to those of the four populations."""
    bump = gaussian(14.4)
    floor = (1 - 1.62 * bump.mean()) / (1 - bump.mean())
    tuned, flat, none = floor + (1.62 - floor) * bump, np.ones_like(bump), 0 * bump
    up, down = (gaussian(w) / (w / 360 * np.sqrt(2 * np.pi)) for w in (36, 72))
    ampa = [
        [0.005 * tuned, 0.005 * flat, 0.005 * up, none],
        [0.146 * down, 0.039 * down, 0.391 * tuned, 0.293 * flat],
    ]
    nmda = [[0.093 * tuned, 0.195 * flat, none, none], [none, none, 0.732 * tuned, 0.566 * flat]]
    return np.block(ampa), np.block(nmda)


def mean_over(step: float, tau: float) -> float:
    return (1 - np.exp(-step / tau)) * tau / step


def population(name: str, number: int, sectors: Any, areas: Any) -> Any:
    size, capacitance, leak, refractory = CELL_TYPES[name[-1]]
    background, gaba, base, tuned, gate = INPUTS[name]
    own = ["v", "ext", "u", "current", "x", "s", "fired", "own_ampa", "own_nmda", "own_gaba"]
    model = [f"{variable} : 1" for variable in own]
    model += [f"{variable} : 1 (linked)" for variable in ("ampa", "nmda")]
    model += ["gaba : 1 (linked)", "held : 1", "tick_spikes : 1"]
    cells = b.NeuronGroup(
        size,
        "\n".join(model),
        threshold="v >= -50",
        reset=f"v = -60; held = {round(refractory / DT)}; fired += 1; tick_spikes += 1",
        name=name,
    )
    sector = number * SECTORS + np.arange(size) * SECTORS // size
    cells.ampa = b.linked_var(sectors, "ampa", index=sector)
    cells.nmda = b.linked_var(sectors, "nmda", index=sector)
    cells.gaba = b.linked_var(areas[number // 2], "gaba")

    cells.run_regularly(
        "v = -70 + 20 * rand(); ext = 3.6; x = 0; s = 0; held = 0; tick_spikes = 0",
        dt=TRIAL_BINS * BIN_MS * b.ms,
        order=-3,
    )
    cells.run_regularly(
        f"""now = timestep(t + ms, {BIN_MS} * ms) % {TRIAL_BINS}
        cue = int(now >= 3 and now < 23)
        shape = exp(2.53 * (cos(2 * pi * (i + 0.5) / N) - 1))
        current = (cue + int(now >= 33)) * ({base} + {tuned} * shape) + cue * {gate}
        fired = 0""",
        dt=BIN_MS * b.ms,
        order=-2,
    )
    # Drawing and gathering in a loop of their own let the compiler vectorize the next one.
    cells.run_regularly("u = rand(); own_ampa = ampa; own_nmda = nmda; own_gaba = gaba", order=-1)
    terms = np.exp(-1.8 * DT) * np.cumprod([1, *(1.8 * DT / np.arange(1, 5))])
    voltages = np.linspace(-70, -50)
    c3, c2, c1, c0 = np.polyfit(voltages, 1 / (1 + np.exp(-0.062 * voltages) / 3.57), 3)
    arrivals = " + ".join(f"int(u > {edge})" for edge in np.cumsum(terms))
    cells.run_regularly(
        f"""ext = ext * {np.exp(-DT / 2)} + {arrivals}
        shunt = {leak} + {gaba * mean_over(DT, 10)} * own_gaba
        fast = {mean_over(DT, 2)} * ({background} * ext + own_ampa)
        total = shunt + fast + own_nmda * ((({c3} * v + {c2}) * v + {c1}) * v + {c0})
        change = {DT} * (current - 70 * shunt - total * v) / ({capacitance} + {DT / 2} * total)
        v += change * int(held < 0.5)
        held -= 1""",
        when="groups",
    )
    if name.endswith("e"):
        cells.run_regularly(
            f"""x = x * {np.exp(-1 / 2)} + tick_spikes
            bound = {0.5 * mean_over(1, 2)} * x
            s += (bound / (bound + 0.01) - s) * (1 - exp(-bound - 0.01))
            tick_spikes = 0""",
            dt=1 * b.ms,
        )
    return cells


def build() -> tuple[Any, dict[str, Any]]:
    ampa, nmda = weights()
    slow = {"dt": 1 * b.ms}
    sectors = b.NeuronGroup(4 * SECTORS, "ampa : 1\nnmda : 1", **slow, order=3)
    areas = [b.NeuronGroup(1, "gaba : 1") for _ in range(2)]
    sectors.run_regularly(f"ampa *= {np.exp(-DT / 2)}", dt=DT * b.ms, when="thresholds")
    cells = {name: population(name, n, sectors, areas) for n, name in enumerate(INPUTS)}
    parts = [sectors, *areas, *cells.values()]
    for n, area in enumerate(("mt", "pfc")):
        areas[n].run_regularly(f"gaba *= {np.exp(-DT / 10)}", when="thresholds")
        inhibition = b.Synapses(cells[f"{area}_i"], areas[n], on_pre="gaba_post += 1")
        inhibition.connect()

        pyramids, own = cells[f"{area}_e"], slice(n * SECTORS, (n + 1) * SECTORS)
        per_cell = np.repeat(ampa[own], len(pyramids) // SECTORS, axis=0)
        fast = b.Synapses(pyramids, sectors, "w : 1 (constant)", on_pre="ampa_post += w")
        senders, receivers = per_cell.nonzero()
        fast.connect(i=senders, j=receivers)
        fast.w = per_cell[senders, receivers]

        pools = b.NeuronGroup(SECTORS, "pooled : 1", **slow, order=2)
        pooling = b.Synapses(pyramids, pools, "pooled_post = s_pre : 1 (summed)", **slow)
        pooling.connect(j=f"i // {len(pyramids) // SECTORS}")
        targets = sectors[2 * n * SECTORS : 2 * (n + 1) * SECTORS]
        summed = "w : 1 (constant)\nnmda_post = w * pooled_pre : 1 (summed)"
        spread = b.Synapses(pools, targets, summed, **slow)
        spread.connect()
        spread.w = nmda[own, targets.start : targets.stop].ravel()
        parts += [inhibition, fast, pools, pooling, spread]
    # Read at the start of the next bin, before the counts are cleared.
    monitors = {
        name: b.StateMonitor(group, "fired", record=True, dt=BIN_MS * b.ms, order=-4)
        for name, group in cells.items()
    }
    return b.Network(*parts, *monitors.values()), monitors


def children_cpu_s() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def main(trials: int, result: str) -> None:
    b.set_device("cpp_standalone", build_on_run=False)
    b.prefs.core.default_float_dtype = np.float32
    b.prefs.codegen.cpp.extra_compile_args_gcc = COMPILER_FLAGS
    b.prefs.devices.cpp_standalone.extra_make_args_unix = []
    b.defaultclock.dt = DT * b.ms
    b.seed(1)
    network, monitors = build()
    network.run((trials * TRIAL_BINS * BIN_MS + 1) * b.ms)
    b.device.build(directory=str(Path(sys.prefix) / "mt_pfc"), run=False)
    began = children_cpu_s()
    b.device.run(with_output=False)
    cpu_s = children_cpu_s() - began
    counts = {
        name: np.asarray(monitor.fired).T[1:].reshape(trials, TRIAL_BINS, -1)
        for name, monitor in monitors.items()
    }
    np.savez(result, cpu_s=cpu_s, **counts)


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2])
