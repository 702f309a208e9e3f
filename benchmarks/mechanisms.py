"""How often `compare` claims an absent mechanism, rejects the true model, or misses a real effect.

python -m benchmarks.mechanisms [independent|recorded [POPULATIONS [SEED]]]

The neurons are simulated in plain NumPy, as Poisson spike counts of single trials. Each neuron's
fits do not depend on its company, so all are fitted in one batch, and then judged population by
population with the functions that `compare` itself calls.
"""

import sys
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from benchmarks.tools import cpu_seconds

CONTRASTS = np.array([0, 0.025, 0.05, 0.1, 0.18, 0.32, 0.56, 1])
TRIALS, DURATION = 20, 0.5
EFFECTS = "contrast_gain", "response_gain", "baseline_shift"
MODELS = [
    *("no-attention", "baseline-shift", "contrast-gain"),
    *("response-gain", "activity-gain", "mixed-gain"),
]
TRUTHS: dict[str, tuple[str | None, dict[str, float]]] = {
    "nothing": ("no-attention", {}),
    "shift": ("baseline-shift", {"baseline_shift": 3}),
    "contrast gain": ("contrast-gain", {"contrast_gain": 1.4}),
    "response gain": ("response-gain", {"response_gain": 1.25}),
    "activity gain": ("activity-gain", {"activity_gain": 1.25}),
    "contrast gain + shift": ("mixed-gain", {"contrast_gain": 1.3, "baseline_shift": 2}),
    "contrast + response gain": ("mixed-gain", {"contrast_gain": 1.3, "response_gain": 1.15}),
    "steeper curve": (None, {"steepening": 1.5}),
}
"""The model that is true, if any, and the typical neuron's effects."""
DESIGNS = {
    "one session, shared trials": {"sessions": 1, "size": 16, "trial_sd": 0.25},
    "6 sessions of 2 animals": {"sessions": 6, "size": 3, "trial_sd": 0.25, "session_sd": 0.06},
    "one session, 10 blocks": {"sessions": 1, "size": 16, "trial_sd": 0.15, "blocks": 10},
}


def session(
    rng: np.random.Generator,
    effects: Mapping[str, float],
    size: int,
    trial_sd: float = 0.0,
    session_sd: float = 0.0,
    blocks: int = 0,
) -> pd.DataFrame:
    """Neurons recorded together.

    They share each trial's gain, whose log has the SD `trial_sd`, and a response gain of attention
    that varies by session round none. With `blocks`, the cue alternates by block, and the shared
    gain drifts too (log SD 0.2, time constant 80 trials).
    """
    count = 2 * len(CONTRASTS) * TRIALS
    block = np.arange(count) * blocks // count
    log_gain = rng.normal(-(trial_sd**2) / 2, trial_sd, count)
    if blocks:
        keep, drift = np.exp(-1 / 80), [rng.normal(0, 0.2)]
        for step in rng.normal(0, 0.2 * np.sqrt(1 - keep**2), count - 1):
            drift.append(keep * drift[-1] + step)
        log_gain += drift
        in_each = np.tile(CONTRASTS, (blocks, 2 * TRIALS // blocks))
        contrast, attention = rng.permuted(in_each, axis=1).ravel(), block % 2
    else:
        condition = rng.permutation(np.tile(np.arange(2 * len(CONTRASTS)), TRIALS))
        contrast, attention = CONTRASTS[condition // 2], condition % 2

    def typical(value: float, log_sd: float) -> np.ndarray:
        return value * rng.lognormal(0, log_sd, (size, 1))

    def factor(name: str) -> np.ndarray:
        return effects.get(name, 1.0) ** (typical(1, 0.3) * attention)

    exponent = typical(2, 0.15) * factor("steepening")
    drive = (contrast * factor("contrast_gain") / typical(0.15, 0.3)) ** exponent
    gain = factor("response_gain") * rng.lognormal(0, session_sd) ** attention
    rate = typical(6, 0.3) + typical(40, 0.3) * gain * drive / (1 + drive)
    rate = (
        rate * factor("activity_gain") + typical(effects.get("baseline_shift", 0), 0.3) * attention
    )
    counts = rng.poisson(rate * DURATION * np.exp(log_gain))
    unit, trial = np.indices(counts.shape).reshape(2, -1)
    columns = {"neuron": unit, "contrast": contrast[trial], "attention": attention[trial]}
    frame = pd.DataFrame(columns | {"count": counts.ravel(), "duration": DURATION, "trial": trial})
    return frame.assign(block=block[trial]) if blocks else frame


def recording(
    rng: np.random.Generator,
    effects: Mapping[str, float],
    first: int,
    sessions: int,
    **design: float,
) -> pd.DataFrame:
    """One experiment, whose sessions are numbered from `first`."""
    frames = []
    for number in range(first, first + sessions):
        frame = session(rng, effects, **design)  # pyright: ignore[reportArgumentType]
        frame["neuron"] += 1000 * number
        frames.append(frame.assign(session=number, animal=number % 2))
    return pd.concat(frames, ignore_index=True)


def scores(
    frame: pd.DataFrame, models: Sequence[str] = MODELS, **options: object
) -> tuple[dict, dict]:
    """Each model's problem, and its scores of every neuron."""
    from attnfit import Problem, read_table
    from attnfit.inference.comparison_scores import score_neurons, share_the_noise
    from attnfit.progress import silent

    table = read_table(frame)
    problems = {model: Problem(model, table, **options) for model in models}
    rows = {
        model: score_neurons(problem, problem.options(), 0, model == "mixed-gain", silent)
        for model, problem in problems.items()
    }
    cells = [[index] for index in range(len(rows[models[0]]))]
    share_the_noise({problems[model]: rows[model] for model in models}, cells)
    return problems, rows


def outcome(truth: str, problem: object, rows: Mapping[str, list]) -> dict[str, float]:
    """What went right and wrong in one population."""
    from attnfit.inference.comparison_records import Standing
    from attnfit.inference.comparison_verdicts import EFFECTS as HAS
    from attnfit.inference.comparison_verdicts import Scored, judge
    from attnfit.inference.uncertainty.mechanisms import is_claimed
    from attnfit.report.tables.mechanisms import p_of_the_rest

    standings = {model: Standing(truth, model) for model in MODELS}
    answer = judge({m: Scored(standings[m], problem, rows[m]) for m in MODELS}, seed=0)  # pyright: ignore[reportArgumentType]
    true_model, effects = TRUTHS[truth]
    if true_model is None:
        return {"unexplained": answer.fits is False}
    real = set(HAS["activity-gain"] if "activity_gain" in effects else effects)
    claimed = {name for name, test in answer.mechanisms.items() if is_claimed(test)}
    # The ranking claims an effect too, if all the simple models that it leaves standing have it.
    standing = [set(HAS[m]) for m in MODELS[:-1] if standings[m].verdict != "worse"]
    implied = set.intersection(*standing) if standing else set()
    acts = any((t.get("p_together") or 1) < 0.05 for t in answer.mechanisms.values())
    one_of_the_rest = p_of_the_rest(answer.mechanisms) is not None
    false_set = (acts and not real) or (one_of_the_rest and real <= claimed)
    wrong = [s for m, s in standings.items() if not real <= set(HAS[m])]
    wrong += [standings["activity-gain"]] * (truth in ("shift", "response gain"))
    return {
        "absent claimed": bool((claimed | implied) - real) or false_set,
        "true worse": standings[true_model].verdict == "worse",
        "false alarm": answer.fits is False,
        "true best": standings[true_model].verdict == "best",
        "effects found": real <= claimed if real else np.nan,
        "unexplained": all(_misfits(s) for s in wrong) if wrong else np.nan,
    }


def _misfits(standing: object) -> bool:
    return (p := standing.lack_of_fit_p) is not None and p < 0.001  # pyright: ignore[reportAttributeAccessIssue]


def independent(populations: int, seed: int) -> Iterator[dict]:
    """Neurons recorded one at a time. The smaller populations are drawn from the same neurons."""
    for number, (truth, (_, effects)) in enumerate(TRUTHS.items()):
        frame = session(np.random.default_rng([seed, number]), effects, 30 * populations)
        frame = frame.drop(columns="trial").sample(frac=1, random_state=0).sort_values("neuron")
        problems, rows = scores(frame)
        for size, count in ((1, 10 * populations), (5, 2 * populations), (30, populations)):
            for first in range(0, size * count, size):
                part = problems["mixed-gain"].part(first, first + size)
                own = {model: rows[model][first : first + size] for model in MODELS}
                yield {"design": size, "truth": truth} | outcome(truth, part, own)


def recorded(populations: int, seed: int) -> Iterator[dict]:
    """Neurons that share trials, sessions or blocks, and the first of them alone."""
    from attnfit import Problem

    for number, (name, design) in enumerate(DESIGNS.items()):
        for truth in ("nothing", "contrast gain + shift"):
            rng, effects = np.random.default_rng([seed, number, len(truth)]), TRUTHS[truth][1]
            frames = [recording(rng, effects, 6 * i, **design) for i in range(populations)]  # pyright: ignore[reportArgumentType]
            problems, rows = scores(pd.concat(frames, ignore_index=True))
            size = len(rows[MODELS[0]]) // populations
            for first, frame in zip(range(0, size * populations, size), frames, strict=True):
                own = {model: rows[model][first : first + size] for model in MODELS}
                problem = Problem("mixed-gain", frame)
                yield {"design": name, "truth": truth} | outcome(truth, problem, own)
                for index in range(first, first + size, 4) if "blocks" in design else ():
                    alone = problems["mixed-gain"].part(index, index + 1)
                    own = {model: rows[model][index : index + 1] for model in MODELS}
                    yield {"design": "1, in 10 blocks", "truth": truth} | outcome(truth, alone, own)


def main(kind: str = "independent", populations: str = "40", seed: str = "0") -> None:
    run = {"independent": independent, "recorded": recorded}[kind]
    seconds, results = cpu_seconds(lambda: pd.DataFrame(run(int(populations), int(seed))))
    rates = results.set_index(["design", "truth"]).astype(float)
    for levels in (["design", "truth"], ["design"]):
        grouped = rates.groupby(levels, sort=False)
        print((100 * grouped.mean()).round(1).assign(populations=grouped.size()).to_string())
    print(f"Percent of simulated populations; {seconds:.0f} CPU s.")


if __name__ == "__main__":
    main(*sys.argv[1:])
