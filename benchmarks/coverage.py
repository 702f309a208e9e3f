"""How often 95% intervals hold the truth, over simulated experiments that start from trials.

    python -m benchmarks.coverage [EXPERIMENTS] [curvature] [profile] [bootstrap] [time]

The fits get the trials and default options, and nothing about the true noise.
"""

import itertools
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.tools import contrast_design

TRUTH = {"r_max": 40, "spontaneous": 5, "c50": 0.15, "n": 2, "attention_gain": 1.6}
NOISES = ("Poisson", "equal variance", "Fano 2", "gain")
TIME_TRUTH = {"r_max": 80, "spontaneous": 15, "c50": 0.1, "attention_gain": 1.4}
TIME_TRUTH |= {"latency_ms": 45, "tau_ms": 25, "transient": 1, "transient_ms": 50}
FORMS = ("rates", "means", "counts")


def simulated_trials(noise: str, mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The spikes of one-second trials."""
    if noise == "equal variance":
        return rng.normal(mean, 4)
    if noise == "Fano 2":
        return rng.negative_binomial(mean, 0.5)
    return rng.poisson(mean * (rng.gamma(10, 0.1, mean.shape) if noise == "gain" else 1))


def experiments(noise: str, form: str, trials: int, count: int, seed: int = 0) -> pd.DataFrame:
    """`count` simulated experiments, each a neuron. Every form holds the same spikes."""
    design = contrast_design()
    driven = (design["contrast"] * TRUTH["attention_gain"] ** design["attention"]) ** TRUTH["n"]
    mean = TRUTH["spontaneous"] + TRUTH["r_max"] * driven / (driven + TRUTH["c50"] ** TRUTH["n"])
    rng = np.random.default_rng([seed, trials, NOISES.index(noise)])
    spikes = simulated_trials(noise, np.tile(mean.to_numpy()[:, None], (count, trials)), rng)
    frame = design.iloc[np.tile(np.arange(len(design)), count)]
    frame = frame.assign(neuron=np.repeat([f"simulated {i}" for i in range(count)], len(design)))
    if form == "means":
        sem = spikes.std(1, ddof=1) / trials**0.5
        return frame.assign(rate=spikes.mean(1), sem=sem, n_trials=trials)
    frame = frame.iloc[np.repeat(np.arange(len(frame)), trials)]
    if form == "counts":
        return frame.assign(count=spikes.ravel(), duration=1.0)
    return frame.assign(rate=spikes.ravel().astype(float))


def time_courses(
    noise: str, form: str, count: int, trials: int = 10, **changed: float
) -> pd.DataFrame:
    """Simulated PSTHs of 4 conditions in 20 bins, whose noise is correlated in time.

    `smooth` noise has a correlation of 0.7 between neighbours. `spikes` are Poisson, from a rate
    with such a wander and with a gain that lasts the trial.
    """
    from attnfit import simulate

    levels = [0.1, 1.0], [0, 1], np.arange(-30.0, 370, 20)
    design = pd.DataFrame(itertools.product(*levels), columns=["contrast", "attention", "time"])
    design["stimulus_ms"] = 200
    mean = simulate("response-gain", design, TIME_TRUTH | changed).reshape(4, 1, 20)
    rng, lag = np.random.default_rng(0), np.abs(np.arange(20) - np.arange(20)[:, None])
    wander = rng.multivariate_normal(np.zeros(20), 0.7**lag, (count, 4, trials))
    rate = mean + 1.5 * np.sqrt(mean) * wander
    if noise == "spikes":
        gain = rng.gamma(20, 0.05, (count, 4, trials, 1)) * np.exp(0.3 * wander - 0.045)
        rate = rng.poisson(mean * gain * 0.02) / 0.02
    rate = rate.swapaxes(2, 3).reshape(-1, trials)
    frame = design.iloc[np.tile(np.arange(80), count)]
    frame = frame.assign(neuron=np.repeat([f"simulated {i}" for i in range(count)], 80))
    if form == "trials":
        frame = frame.iloc[np.repeat(np.arange(len(frame)), trials)]
        return frame.assign(rate=rate.ravel(), trial=np.tile(np.arange(trials), 80 * count))
    errors = {"sem": rate.std(1, ddof=1) / trials**0.5, "n_trials": trials}
    return frame.assign(rate=rate.mean(1), **errors if form == "means" else {})


def time_rows(count: int) -> Iterator[str]:
    from attnfit import Problem

    watched = {name: TIME_TRUTH[name] for name in ("latency_ms", "tau_ms", "attention_gain")}
    yield f"| Noise | Given as | {' | '.join(watched)} | Misfit notices |"
    for noise, form in itertools.product(("smooth", "spikes"), ("trials", "means", "bare means")):
        fits = Problem("response-gain", time_courses(noise, form, count)).fit().fits
        shares = [*held(fits, watched).values(), misfit_share(fits)]
        yield "| " + " | ".join([noise, form, *(f"{100 * s:.1f}" for s in shares)]) + " |"


def misfit_share(fits: Sequence[Any]) -> float:
    return float(np.mean([any(w["code"] == "lack_of_fit" for w in fit.warnings) for fit in fits]))


def held(fits: Sequence[Any], truths: dict[str, float]) -> dict[str, float]:
    """For each parameter, the share of intervals that hold the truth.

    A side that is reported as open reaches the bound, but no interval at all is a miss.
    """
    shares = {}
    for name, truth in truths.items():
        low, high = np.array([fit.parameters[name].ci95 for fit in fits], float).T
        given = ~(np.isnan(low) & np.isnan(high))
        shares[name] = float((given & ~(low > truth) & ~(high < truth)).mean())
    return shares


def coverage(method: str, frame: pd.DataFrame) -> tuple[dict[str, float], float]:
    """Each parameter's coverage, and the share of these true models that are called misfits."""
    from attnfit import Problem

    fits = Problem("contrast-gain", frame).fit(intervals=method).fits
    return held(fits, TRUTH), misfit_share(fits)


def rows(method: str, count: int) -> Iterator[str]:
    """Means with `sem` and `n_trials` give the rates' fits, so only the default repeats them."""
    yield "| Method | Noise | Given as | 3 trials | 5 | 20 | Misfit notices |"
    for noise in NOISES:
        for form in FORMS if method == "curvature" else ("rates", "counts"):
            if (noise, form) == ("equal variance", "counts"):
                continue
            found = [coverage(method, experiments(noise, form, n, count)) for n in (3, 5, 20)]
            spans = [f"{100 * min(s.values()):.1f}–{100 * max(s.values()):.1f}" for s, _ in found]
            misfits = f"{100 * max(share for _, share in found):.1f}"
            yield "| " + " | ".join([method, noise, form, *spans, misfits]) + " |"


def main(count: str = "1000", *methods: str) -> None:
    for method in methods or ("curvature", "profile", "bootstrap", "time"):
        for row in time_rows(int(count)) if method == "time" else rows(method, int(count)):
            print(row, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
