"""Simulated Lee-Maunsell populations, for the checks of pooling."""

from collections.abc import Mapping, Sequence
from functools import cache
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

CENTRES = {
    "r_max": 60.0, "r_null": 12.0, "spontaneous": 5.0, "c50": 0.15, "n": 2.0,
    "u": 2.0, "s": 0.05, "alpha": 1.0, "beta": 4.0,
}  # fmt: skip
SPREADS = {
    "r_max": 0.4, "r_null": 0.3, "spontaneous": 0.3, "c50": 0.3, "n": 0.15,
    "u": 0.3, "s": 0.3, "alpha": 0.5, "beta": 0.4,
}  # fmt: skip
"""SDs of the logs. Those of `r_null` and `spontaneous` are on top of that of `r_max`."""


def design() -> pd.DataFrame:
    """Forty conditions: a preferred and a null stimulus at four contrasts, either one attended."""
    levels = 0, 0.08, 0.25, 1
    rows = [r for r in product(levels, levels, range(3)) if not r[2] or r[r[2] - 1]]
    frame = pd.DataFrame(rows, columns=["contrast", "contrast2", "attention"])
    return frame.assign(direction=0, direction2=180)


def draw_neurons(
    rng: np.random.Generator, count: int, correlation: float = 0.0, varied: Sequence[str] = ()
) -> dict[str, np.ndarray]:
    """Log-normal parameters, with this `correlation` between α and β."""
    scores = dict(zip(CENTRES, rng.normal(size=(len(CENTRES), count)), strict=True))
    scores["beta"] = correlation * scores["alpha"] + (1 - correlation**2) ** 0.5 * scores["beta"]
    logs = {name: SPREADS[name] * scores[name] * (name in (varied or CENTRES)) for name in CENTRES}
    for name in ("r_null", "spontaneous"):
        logs[name] += logs["r_max"] * (name in (varied or CENTRES))
    return {name: CENTRES[name] * np.exp(logs[name]) for name in CENTRES}


@cache
def _responses() -> Any:
    import jax

    from attnfit import load_model, read_table

    model, conditions = load_model("lee-maunsell"), read_table(design()).conditions()
    return jax.jit(jax.vmap(lambda values: model.replace(**values).predict(conditions)))


def recording(rng: np.random.Generator, neurons: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """One Poisson count of one second for each neuron and condition."""
    from attnfit import computing_in

    with computing_in():
        mean = np.asarray(_responses()(dict(neurons)))
    frame = design().iloc[np.tile(np.arange(mean.shape[1]), len(mean))]
    names = np.repeat([f"simulated {i}" for i in range(len(mean))], mean.shape[1])
    return frame.assign(neuron=names, count=rng.poisson(mean).ravel(), duration=1.0)
