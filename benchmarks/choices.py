"""Fits of choices, on simulated observers.

    python -m benchmarks.choices coverage [OBSERVERS]    how often 95% intervals hold the truth
    python -m benchmarks.choices psignifit [OBSERVERS]   thresholds against psignifit's
    python -m benchmarks.choices cues [EXPERIMENTS]      false effects of a cue that does nothing

The observers are simulated in NumPy. The fits get their counts and default options.
"""

import itertools
import sys
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

from attnfit import Problem, Result
from attnfit.inference.records import NeuronFit
from attnfit.notices import code_of

Levels = np.ndarray | float

REFERENCE = 0.2
LAPSE = 0.04
CUES = "valid", "neutral", "invalid"
CONTRASTS = np.geomspace(0.03, 1, 9)
TRUTHS = {
    "2afc": {"r_max": 3, "c50": 0.2, "n": 2, "attention_gain": 1.5, "lapse": LAPSE},
    "yes-no": {"r_max": 3, "c50": 0.2, "n": 2, "attention_gain": 1.5, "lapse": LAPSE},
    "match": {"decision_sd": 25, "c50": 0.2, "n": 2, "attention_gain": 1.5, "lapse": LAPSE},
}
FITS = [("2afc", ()), ("yes-no", ()), ("match", ()), ("2afc", ("lapse",)), ("match", ("c50", "n"))]
"""The default fits, and two that are told what a psychometric curve hardly determines."""


def probability(
    readout: str, truth: dict[str, float], contrast: Levels, attention: Levels
) -> Levels:
    """An observer with contrast gain, written without attnfit."""

    def response(contrast: Levels) -> Levels:
        driven = contrast ** truth["n"]
        return truth.get("r_max", 90) * driven / (driven + truth["c50"] ** truth["n"])

    seen = response(contrast * truth["attention_gain"] ** attention)
    if readout == "match":
        z = (seen - response(REFERENCE)) / truth["decision_sd"]
    else:
        z = seen / (np.sqrt(2) if readout == "2afc" else 2)
    return truth["lapse"] / 2 + (1 - truth["lapse"]) * special.ndtr(z)


def true_levels(readout: str) -> dict[str, float]:
    """The thresholds, or points of subjective equality, under the names that a fit gives them."""
    name, wanted = ("pse", 0.5) if readout == "match" else ("threshold", 0.75)

    def excess(contrast: float, attention: int) -> float:
        return probability(readout, TRUTHS[readout], contrast, attention) - wanted

    states = (1,) if readout == "match" else (0, 1)  # unattended, the match is the reference
    return {f"{name}[attention={a}]": optimize.brentq(excess, 1e-3, 1, (a,)) for a in states}


def observers(
    readout: str, trials: int, count: int, dispersion: float = 1, seed: int = 0, **changed: float
) -> pd.DataFrame:
    """Simulated observers. With a `dispersion` above 1, their counts are beta-binomial."""
    design = pd.DataFrame(itertools.product(range(count), (0, 1), CONTRASTS))
    observer, attention, contrast = (design[column].to_numpy() for column in design)
    rng = np.random.default_rng([seed, trials, list(TRUTHS).index(readout)])
    p = probability(readout, TRUTHS[readout] | changed, contrast, attention)
    if dispersion > 1:
        concentration = (trials - dispersion) / (dispersion - 1)
        p = rng.beta(concentration * p, concentration * (1 - p))
    names = [f"simulated {number}" for number in observer]
    counts = {"n_yes": rng.binomial(trials, p), "n_trials": trials}
    return pd.DataFrame({"neuron": names, "attention": attention, "contrast": contrast} | counts)


def fit(readout: str, frame: pd.DataFrame, known: Sequence[str] = ()) -> Result:
    """The default fit, or one in which the `known` parameters are fixed at their true values."""
    values = {name: TRUTHS[readout][name] for name in known}
    values |= {"reference_contrast": REFERENCE} if readout == "match" else {}
    return Problem("contrast-gain", frame, set=values, fix=known, readout=readout).fit()


class Coverage(NamedTuple):
    covered: float
    """An open side holds every value."""
    bounded: float
    """The share of intervals with two ends."""


def coverage(readout: str, fits: list[NeuronFit]) -> dict[str, Coverage]:
    found = {}
    free = {name: v for name, v in TRUTHS[readout].items() if fits[0].parameters[name].free}
    for name, truth in (free | true_levels(readout)).items():
        intervals = [
            each.parameters[name].ci95
            if name in each.parameters
            else each.quantities.get(name, {"ci95": (None, None)})["ci95"]
            for each in fits
        ]
        low, high = np.array(intervals, float).T
        missed = (low > truth) | (high < truth)
        found[name] = Coverage(1 - missed.mean(), np.isfinite(low + high).mean())
    return found


def show_coverage(count: int = 300) -> None:
    print("Percent of intervals that hold the truth (and that have two ends)")
    for (readout, known), dispersion, trials in itertools.product(FITS, (1, 3), (20, 100)):
        fits = fit(readout, observers(readout, trials, count, dispersion), known).fits
        shares = [
            f"{name} {100 * each.covered:.1f} ({100 * each.bounded:.0f})"
            for name, each in coverage(readout, fits).items()
        ]
        warned = np.mean(["overdispersed" in map(code_of, each.notices) for each in fits])
        print(
            f"{readout}, known: {', '.join(known) or 'nothing'}, {trials} trials, dispersion "
            f"{dispersion}: {', '.join(shares)}; warned of over-dispersion {warned:.1%}, "
            f"converged {np.mean([each.converged for each in fits]):.1%}",
            flush=True,
        )


def by_psignifit(readout: str, curve: pd.DataFrame) -> tuple[float, float, float]:
    """psignifit's level for one curve, and its 95% interval. Its sigmoid is over log contrast."""
    import psignifit

    data = np.column_stack([np.log(curve.contrast), curve.n_yes, curve.n_trials])
    if readout == "match":  # with equal asymptotes, its own threshold is the level of 50%
        found = psignifit.psignifit(data, experiment_type="equal asymptote")
        level = found.get_parameter_estimate()["threshold"]
        intervals = found.confidence_intervals["threshold"]
    else:
        level, intervals = psignifit.psignifit(data, experiment_type="2AFC").threshold(0.75)
    return tuple(np.exp([level, *intervals["0.95"]]).ravel())


def show_psignifit(count: int = 8, readouts: Sequence[str] = ("2afc", "match")) -> None:
    for readout, trials in itertools.product(readouts, (20, 100)):
        frame, rows = observers(readout, trials, count, seed=1), []
        for each in fit(readout, frame).fits:
            for name in true_levels(readout):
                attention = int(name[-2])
                curve = frame[(frame.neuron == each.neuron) & (frame.attention == attention)]
                ours = each.quantities[name]
                rows.append([ours["value"], *ours["ci95"], *by_psignifit(readout, curve)])
        ours, our_low, our_high, theirs, their_low, their_high = np.array(rows, float).T
        in_theirs = ~((ours < their_low) | (ours > their_high))
        in_ours = ~((theirs < our_low) | (theirs > our_high))
        print(
            f"{readout}, {trials} trials, {len(rows)} curves: ours in psignifit's interval "
            f"{in_theirs.sum()}, psignifit's in ours {in_ours.sum()}, median difference "
            f"{np.median(np.abs(ours / theirs - 1)):.1%}",
            flush=True,
        )


def cued_observers(count: int, effects: Sequence[float], seed: int) -> pd.DataFrame:
    """Simulated observers whose c50 each cue multiplies by its one of the `effects`.

    They differ in c50 (SD 0.3 in logs), in their gain (0.15), and in each cue's effect (0.1).
    """
    rng, parts = np.random.default_rng(seed), []
    for observer in range(count):
        c50, r_max = np.array([0.2, 3]) * np.exp(rng.normal(0, [0.3, 0.15]))
        for cue, effect in zip(CUES, effects, strict=True):
            own = {"r_max": r_max, "c50": c50 * effect * np.exp(rng.normal(0, 0.1))}
            n_yes = rng.binomial(60, probability("2afc", TRUTHS["2afc"] | own, CONTRASTS, 0))
            rows = {"observer": f"simulated {observer}", "validity": cue, "contrast": CONTRASTS}
            parts.append(pd.DataFrame(rows | {"n_yes": n_yes, "n_trials": 60}))
    return pd.concat(parts)


def cue_effects(frame: pd.DataFrame) -> list[dict]:
    """The valid and the invalid cue against the neutral one."""
    formulas = ["c50 ~ validity + (1|neuron)", "r_max ~ 1 + (1|neuron)", "n ~ 1", "lapse ~ 1"]
    options = {"vary": formulas, "reference": {"validity": "neutral"}, "readout": "2afc"}
    effects = Problem("contrast-gain", frame, **options).fit().effects
    return [effect for effect in effects if effect["term"].startswith("validity")]


def show_cues(count: int = 40) -> None:
    effects = [e for seed in range(count) for e in cue_effects(cued_observers(8, (1, 1, 1), seed))]
    false = sum(effect["p"] is not None and effect["p"] < 0.05 for effect in effects)
    untested = sum(effect["p"] is None for effect in effects)
    print(f"{false} of {len(effects)} null effects have p < 0.05; {untested} have no p")


if __name__ == "__main__":
    part, *sizes = sys.argv[1:] or ["coverage"]
    {"coverage": show_coverage, "psignifit": show_psignifit, "cues": show_cues}[part](
        *map(int, sizes)
    )
