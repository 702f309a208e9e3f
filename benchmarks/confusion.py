"""Which model `compare` picks for neurons simulated from each rate model.

python -m benchmarks.confusion [TRIALS [NEURONS_PER_MODEL]]
"""

import sys

import pandas as pd

from benchmarks.tools import simulated_population, varied

CELL = {"r_max": 40, "r_null": 8, "spontaneous": 5, "c50": 0.15, "n": 2}
TRUTHS = {
    "microcircuit": {"gain": 45, "baseline": 0.1, "v_in": 4, "p_e": 2, "v_feat": 1.5, "v_fef": 3},
    "lee-maunsell": CELL | {"u": 1.5, "alpha": 1, "beta": 5},
    "biased-competition": {"r_max": 60, "decay": 0.1, "attention_gain": 3, "background": 0.1},
    "reynolds-heeger": {"r_max": 40, "sigma": 0.15, "attention_peak": 3, "spontaneous": 5},
    "contrast-gain": CELL | {"attention_gain": 1.8},
    "response-gain": CELL | {"attention_gain": 1.4},
    "activity-gain": CELL | {"attention_gain": 1.4},
    "feature-similarity": CELL | {"g1": 0.25},
}


def design() -> pd.DataFrame:
    """A preferred stimulus at six contrasts, alone or beside a null one, under six attentions."""
    attending = [(0, 0, None), (0, 1, None), (0, 0, 0), (1, 0, None), (1, 1, None), (1, 2, 180)]
    rows = [
        (contrast, 0, other, 180, attention, feature)
        for other, attention, feature in attending
        for contrast in (0, 0.04, 0.1, 0.2, 0.45, 1)
    ]
    names = "contrast direction contrast2 direction2 attention attended_direction"
    return pd.DataFrame(rows, columns=names.split())


def confusion(trials: int = 20, neurons: int = 20, *, with_n_trials: bool = True) -> pd.DataFrame:
    """Rows generate; columns count the neurons for which a model has the lowest AICc."""
    from attnfit import compare

    models = list(TRUTHS)
    frames = [
        simulated_population(model, design(), varied(TRUTHS[model], neurons, seed), seed, trials)
        for seed, model in enumerate(models)
    ]
    frame = pd.concat(
        [f.assign(neuron=f"{m}/" + f["neuron"]) for m, f in zip(models, frames, strict=True)]
    )
    if with_n_trials:
        frame = frame.assign(n_trials=trials)
    scores = pd.DataFrame(compare(frame, models, folds=0).neurons)
    picked = scores.loc[scores.groupby("neuron")["aicc"].idxmin()]
    table = pd.crosstab(picked["neuron"].str.split("/").str[0], picked["model"])
    return table.reindex(index=models, columns=models, fill_value=0)


if __name__ == "__main__":
    for with_n_trials in (True, False):
        table = confusion(*map(int, sys.argv[1:]), with_n_trials=with_n_trials)
        given = "sem and n_trials" if with_n_trials else "sem alone"
        print(f"Given {given}: {table.to_numpy().trace()} right", flush=True)
        print(table.to_string())
