"""Search what Ardid, Wang & Compte (2007) leave open, for the reading that matches Fig. 2 best.

    python -m benchmarks.readings_mt_pfc

The paper tuned its network to Fig. 2 and left Figs. 3 to 6 to follow. So only Fig. 2's claims
choose here, and `attnfit reproduce mt-pfc` judges the choice on the others, with other seeds.
"""

from typing import Any

from attnfit.compute.process import configure_process

configure_process()

import numpy as np  # noqa: E402

from attnfit.models.spiking.mt_pfc.model import MtPfc, holds_bump  # noqa: E402
from attnfit.models.spiking.mt_pfc.recording import record  # noqa: E402
from attnfit.papers.mt_pfc.claims import modulation  # noqa: E402
from attnfit.papers.mt_pfc.experiments import run_experiment  # noqa: E402

START = MtPfc(seed=2007, trials=16, gate="printed-to-pyramids", cue_ms=550)
READINGS: list[dict[str, Any]] = [
    {},
    {"onset_ms": 0, "count_ms": 1000},
    {"onset_ms": 0, "count_ms": 500},
    {"delay_ms": 2000},
    {"nmda_dt_ms": 0.2},
    *({"projection_scale": scale} for scale in (1.1, 1.15, 1.2, 1.3)),
]
GATES = [("off", 1000), ("printed", 1000)]
GATES += [("printed-to-pyramids", cue_ms) for cue_ms in (450, 500, 550, 600)]
GATES += [("pyramids", cue_ms) for cue_ms in (1000, 1250, 1500, 2000)]


def score(reading: dict[str, Any]) -> tuple[int, float]:
    """How many claims hold, and then the least margin among those, in tolerances."""
    claims = modulation(run_experiment(START.replace(**reading), np.zeros(1)))
    print(reading, *(f"{c.ours:.3f}{'' if c.holds else '!'}" for c in claims), flush=True)
    held = [c for c in claims if c.holds and not isinstance(c.published, str)]
    margins = [c.margin / float(c.criterion.removeprefix("within ")) for c in held]
    return len(held), min(margins, default=0)


def errors_of_ignition(model: MtPfc) -> int:
    end, bumps, rates = model.settle_ms + model.cue_ms, [], []
    for cue in (0.0, None):
        trials = record(model.replace(trials=32, onset_ms=0, count_ms=50), cue, probes=[0.0])
        bumps.append(int(holds_bump(trials.rates("pfc_e", (end + 700, end + 1000))).sum()))
        rates.append(trials.rates("pfc_e", (end - 200, end)).mean())
    print(
        f"{model.gate}, {model.cue_ms:g} ms: of 32 trials, {bumps[0]} cued and {bumps[1]} uncued "
        f"hold a bump; PFC's pyramids end the cue at {rates[0]:.2f} spikes/s",
        flush=True,
    )
    return 32 - bumps[0] + bumps[1]


if __name__ == "__main__":
    print("Ratio's constant, cosine and surround; interneurons' rise, and in %. ! marks a miss.")
    best = max(READINGS, key=score)
    gates = [best | {"gate": gate, "cue_ms": cue_ms} for gate, cue_ms in GATES]
    print("Chosen:", min(gates, key=lambda gate: errors_of_ignition(START.replace(**gate))))
