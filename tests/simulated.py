"""Simulated neurons on one design, so that the tests share few compiled programs."""

import numpy as np
import pandas as pd

CONTRAST = np.tile(np.append(0, np.geomspace(0.02, 1, 10)), 2)
ATTENDED = np.repeat([0, 1], 11)
TRUTH = {"r_max": 40.0, "spontaneous": 5.0, "c50": 0.15, "n": 2.0, "attention_gain": 1.6}
FREE = list(TRUTH)


def contrast_gain(r_max, spontaneous, c50, n, attention_gain, contrast=CONTRAST, attended=ATTENDED):
    driven = (contrast * attention_gain**attended) ** n
    return spontaneous + r_max * driven / (driven + c50**n)


def means(seed=0, sem=1.5, **changed):
    rate = np.random.default_rng(seed).normal(contrast_gain(**TRUTH | changed), sem)
    return pd.DataFrame({"contrast": CONTRAST, "attention": ATTENDED, "rate": rate, "sem": sem})


def counts(seed=0, trials=12, shape=None):
    """Poisson counts, or negative binomial ones if the gain varies with this gamma `shape`."""
    rng = np.random.default_rng(seed)
    row = rng.permutation(np.tile(np.arange(22), trials))
    duration = rng.choice([0.4, 0.6], len(row)) if shape is None else np.full(len(row), 0.5)
    mean = contrast_gain(**TRUTH)[row] * duration
    if shape is not None:
        mean = mean * rng.gamma(shape, 1 / shape, len(row))
    design = {"contrast": CONTRAST[row], "attention": ATTENDED[row]}
    return pd.DataFrame(design | {"count": rng.poisson(mean), "duration": duration})


def population(size, make=means):
    return pd.concat([make(seed).assign(neuron=f"simulated {seed}") for seed in range(size)])


def values(fit):
    return np.array([fit.values[name] for name in FREE])
