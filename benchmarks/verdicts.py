"""How often `compare` errs on circuits, time courses and choices. All data are simulated.

python -m benchmarks.verdicts [circuits] [time_courses] [choices]

Each neuron or observer is judged alone, and then in a population of 10.
"""

import sys
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from benchmarks import choices as observed
from benchmarks import confusion, coverage
from benchmarks.mechanisms import scores
from benchmarks.tools import varied

CIRCUITS = "microcircuit", "lee-maunsell", "biased-competition", "reynolds-heeger"
GAINS = "no-attention", "contrast-gain", "response-gain", "mixed-gain"
POPULATION, BLOCKS = 10, 10


def outcomes(
    frame: pd.DataFrame, models: Sequence[str], truth: str, **options: object
) -> Iterator[dict]:
    from attnfit import Problem, read_table
    from attnfit.inference.comparison_records import Standing
    from attnfit.inference.comparison_verdicts import EFFECTS, Scored, judge
    from attnfit.inference.uncertainty.mechanisms import is_claimed

    problems, rows = scores(frame, models, **options)
    names = [neuron.name for neuron in problems[truth].neurons]
    for size in (1, POPULATION):
        for first in range(0, len(names), size):
            own = {model: problems[model].part(first, first + size) for model in models}
            if size > 1:  # a population's claims read its table, which a part lacks
                table = read_table(frame[frame["neuron"].isin(names[first : first + size])])
                own = {model: Problem(model, table, **options) for model in models}
            scored = {
                model: Scored(
                    Standing(truth, model),
                    own[model],
                    rows[model][first : first + size],
                )
                for model in models
            }
            answer = judge(scored, seed=0)
            verdicts = {model: each.standing.verdict for model, each in scored.items()}
            claimed = {name for name, test in answer.mechanisms.items() if is_claimed(test)}
            yield {
                "neurons": size,
                "true model worse": verdicts[truth] == "worse",
                "true model best": verdicts[truth] == "best",
                "none fits": answer.fits is False,
                "absent effect claimed": bool(claimed - set(EFFECTS.get(truth, ()))),
            }


def report(label: str, found: Iterator[dict]) -> None:
    by_size = pd.DataFrame(found).groupby("neurons")
    print(label, by_size.sum().assign(of=by_size.size()).to_string(), sep="\n", flush=True)


def circuits(count: int = 20) -> None:
    """Each block holds a one-second trial of every condition, and its gain varies by 15%."""
    from attnfit import read_table, simulate

    design = confusion.design()
    table = read_table(design)
    for seed, truth in enumerate(CIRCUITS):
        rng, frames = np.random.default_rng(seed), []
        for number, values in enumerate(varied(confusion.TRUTHS[truth], count, seed)):
            gain = rng.lognormal(0, 0.15, (BLOCKS, 1))
            counts = rng.poisson(gain * np.asarray(simulate(truth, table, values)))
            frames += [
                design.assign(neuron=f"simulated {number}", block=block, count=own, duration=1)
                for block, own in enumerate(counts)
            ]
        report(truth, outcomes(pd.concat(frames, ignore_index=True), CIRCUITS, truth))


def time_courses(count: int = 100) -> None:
    """Ten trials of spikes, from a rate that wanders and a gain that lasts the trial."""
    for truth, gain in (("no-attention", 1.0), ("response-gain", 1.4)):
        frame = coverage.time_courses("spikes", "trials", count, attention_gain=gain)
        report(f"Time courses of {truth}", outcomes(frame, GAINS, truth))


def choices(count: int = 200) -> None:
    """Two-alternative choices, 50 at each level, from steady and from over-dispersed observers."""
    for dispersion in (1, 2):
        for truth, gain in (("no-attention", 1.0), ("contrast-gain", 1.5)):
            frame = observed.observers("2afc", 50, count, dispersion, attention_gain=gain)
            found = outcomes(frame, GAINS, truth, readout="2afc")
            report(f"Choices of {truth}, dispersion {dispersion}", found)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (circuits, time_courses, choices)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
