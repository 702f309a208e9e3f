"""Search what Zeitler, Fries & Gielen (2008) leave open, for the reading that matches Table 1 best.

    python -m benchmarks.readings_gamma

Every reading keeps the printed numbers. Only the table's rates choose here, and
`attnfit reproduce gamma-feedforward` judges the choice on coherence and phase, with other seeds.
"""

import math
from typing import Any

from attnfit.compute.process import configure_process

configure_process()

import numpy as np  # noqa: E402

from attnfit.models.spiking.gamma_feedforward.model import GammaFeedforward  # noqa: E402
from attnfit.papers.gamma_feedforward.experiments import BOTH, PREF, table_1  # noqa: E402

START = GammaFeedforward(seed=2008, trials=64, duration_ms=1024)
SAMPLING_ERROR = 0.25
SYNAPSES = [name for name in START.parameters() if name.startswith("g_")]
READINGS: list[dict[str, Any]] = [
    {},
    {"background_noise": math.sqrt(0.5)},  # Eq. 16 to the letter
    {name: START.values()[name] / math.e for name in SYNAPSES},  # alpha functions without their e
    {"input_trains": "interneurons"},
    {"input_trains": "shared"},
    {"filter_order": 2},
    {"delay_ms": 3.0},  # with the 1 ms that a connection has by default in NEURON
    {"separate_rhythm": True},
    {"separate_rhythm": True, "input_trains": "interneurons"},
    {"separate_rhythm": True, "filter_order": 2},
]


def misfit(reading: dict[str, Any]) -> float:
    conditions, published = table_1()
    rates = np.mean(START.replace(**reading).run(conditions)[:2], -1).reshape(2, 2, 7)
    rms = np.sqrt(((rates - published) ** 2).mean((1, 2)))
    print(f"{rms[0]:6.2f}{rms[1]:6.2f}", rates[0][:, [PREF, BOTH]].ravel().round(1), reading)
    return rms[0]


if __name__ == "__main__":
    print("RMS error of the output cell and the interneurons; preferred and both, at Am 6 and 12.")
    print("Table 1:    ", table_1()[1][0][:, [PREF, BOTH]].ravel())
    errors = np.array([misfit(reading) for reading in READINGS])
    tied = [READINGS[i] for i in np.flatnonzero(errors < errors.min() + SAMPLING_ERROR)]
    print("Chosen, with the fewest changes among those that tie:", min(tied, key=len))
