"""Fit the guessed values of Beuth & Hamker's Table 1, in the three rows whose claims fail.

    python -m benchmarks.readings_microcircuit

Only the recordings choose here. Values that the paper's prose fixes stay as they are.
"""

from attnfit.compute.process import configure_process

configure_process()

import pandas as pd  # noqa: E402
from scipy.optimize import minimize_scalar  # noqa: E402

from attnfit import Problem, read_table  # noqa: E402
from attnfit.papers.microcircuit.competition import sensory_interaction  # noqa: E402
from attnfit.papers.microcircuit.table1 import EXPERIMENTS  # noqa: E402

OPEN_COLUMNS = ("v_in", "p_e", "v_feat", "p_feat")
"""Either pair may hold the first two values of a row."""


def fit(figure: str, table: pd.DataFrame, *more: str) -> None:
    experiment = EXPERIMENTS[figure]
    free = list(dict.fromkeys([*OPEN_COLUMNS, *experiment.guessed, "gain", *more]))
    fits = Problem(experiment.model, table, free, noise="gaussian").fit(starts=8).fits
    for each in sorted(fits, key=lambda each: each.loss):
        values = {name: round(each.values[name], 3) for name in free}
        print(f"Fig. {figure} {each.neuron} {each.status}: χ² {each.loss:.1f}", values, flush=True)


def slopes_misfit(v_fef: float) -> float:
    claims = sensory_interaction(EXPERIMENTS["3c-e"].model.replace(v_fef=v_fef)).claims
    return sum((claim.ours - claim.published) ** 2 for claim in claims)


if __name__ == "__main__":
    # The slopes are one number, so they can fix only one value.
    best = minimize_scalar(slopes_misfit, bounds=(0.1, 2), options={"xatol": 0.01})
    print(f"Fig. 3c-e: v_fef {best.x:.2f}")
    # The paper says only that the stimulus falls in several fields. Each guess is a "neuron".
    tuning = read_table("mcadams1999").frame
    sizes = [(1, 1), (2, 2), (3, 1), (3, 3), (5, 5)]
    guesses = [
        tuning.assign(neuron=f"size {size}, attention {focus}", size=size, attention_size=focus)
        for size, focus in sizes
    ]
    fit("7", pd.concat(guesses, ignore_index=True))
    # The paper takes this experiment's attention as purely feature-based.
    fit("8b", read_table("treue1999").frame.assign(attention=0), "preferred")
