"""Checks of `--pooled` on simulated Lee-Maunsell neurons, and on recordings.

python -m benchmarks.pooled recovery [POPULATIONS]     100 neurons, against separate fits
python -m benchmarks.pooled coverage [POPULATIONS]     of the 95% intervals, with 2 × 25 neurons
python -m benchmarks.pooled scaling MODEL NEURONS...   time and memory of the whole command
python -m benchmarks.pooled held-out FILE MODEL [ALSO_FREE]
"""

import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.pooled_designs import CENTRES, draw_neurons, recording
from benchmarks.tools import contrast_design, cpu_seconds, run_python

ATTENTION = "u", "alpha", "beta"
DRUG_EFFECT = 1.5


def recovery(populations: str = "5") -> None:
    from attnfit import Problem

    for seed in range(int(populations)):
        truth = draw_neurons(rng := np.random.default_rng(seed), 100, correlation=0.5)
        result: Any = Problem("lee-maunsell", recording(rng, truth)).fit(pooled=True, draws=400)
        for name in ATTENTION:
            both = [fit.values[name] for fit in result.fits], result.pooling["separate"][name]
            pooled, separate = np.sqrt((np.log(np.array(both) / truth[name]) ** 2).mean(1))
            centre = result.population[name]["centre"]
            print(
                f"population {seed}, {name}: centre {centre / CENTRES[name] - 1:+.1%} from the "
                f"truth, {centre / np.exp(np.log(truth[name]).mean()) - 1:+.1%} from its neurons'; "
                f"separate fits' mean {np.mean(both[1]) / truth[name].mean() - 1:+.0%}; a neuron's "
                f"error in logs {pooled:.2f}, against {separate:.2f}",
                flush=True,
            )


def coverage(populations: str = "400", neurons: int = 50) -> None:
    """β is higher in the second group, and its correlation with α lies anywhere in ±0.9."""
    from attnfit import Problem

    covered, statuses, fixed = Counter(), Counter(), {name: CENTRES[name] for name in ("n", "s")}
    free = [name for name in CENTRES if name not in fixed]
    for seed in range(int(populations)):
        rng = np.random.default_rng(2000 + seed)
        truth = draw_neurons(rng, neurons, correlation := rng.uniform(-0.9, 0.9), free)
        truth["beta"][neurons // 2 :] *= DRUG_EFFECT
        frame = recording(rng, truth)
        frame["area"] = np.repeat(["a", "b"], len(frame) // 2)
        problem = Problem("lee-maunsell", frame, free, fixed, group="area")
        result: Any = problem.fit(2, pooled=True, draws=400)
        centres = CENTRES | {"beta": CENTRES["beta"] * DRUG_EFFECT**0.5}
        checks = {n: (centres[n], own["centre_ci95"]) for n, own in result.population.items()}
        for row in result.differences:
            effect = DRUG_EFFECT if row["parameter"] == "beta" else 1
            checks[f"{row['parameter']} between groups"] = effect, row["ratio_ci95"]
        pairs = {tuple(row["parameters"]): row["ci95"] for row in result.pooling["correlations"]}
        checks["alpha with beta"] = correlation, pairs["alpha", "beta"]
        checks["r_null with c50"] = 0, pairs["r_null", "c50"]
        covered.update({name: low <= true <= high for name, (true, (low, high)) in checks.items()})
        statuses[result.pooling["status"]] += 1
        if (seed + 1) % 20 == 0 or seed + 1 == int(populations):
            shares = ", ".join(f"{name} {n / (seed + 1):.1%}" for name, n in covered.items())
            print(f"{dict(statuses)}: {shares}", flush=True)


def scaling(model: str, *sizes: str) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        for size in map(int, sizes):
            rng, file = np.random.default_rng(size), Path(scratch, "simulated.csv")
            frame = recording(rng, draw_neurons(rng, size)) if model == "lee-maunsell" else None
            (_gain_neurons(rng, size) if frame is None else frame).to_csv(file, index=False)
            command = ["-m", "attnfit.fit", file, "--model", model, "--pooled", "--out", scratch]
            cost = run_python([*command, "--pdf-neurons", 0], Path(scratch, "cache"))
            status = next(line for line in cost.output.splitlines() if "Population of" in line)
            print(
                f"{status}; {cost.cpu:.0f} CPU s, {cost.wall:.0f} s, {cost.peak_mb:.0f} MB",
                flush=True,
            )


def _gain_neurons(rng: np.random.Generator, size: int) -> Any:
    from tests.simulated import TRUTH, contrast_gain

    design = contrast_design()
    mean = contrast_gain(*(v * rng.lognormal(0, 0.25, (size, 1)) for v in TRUTH.values()))
    frame = design.iloc[np.tile(np.arange(len(design)), size)]
    names = np.repeat([f"simulated {i}" for i in range(size)], len(design))
    return frame.assign(neuron=names, count=rng.poisson(2 * mean).ravel(), duration=2)


def held_out(file: str, model: str, also_free: str = "") -> None:
    """Fit three quarters of each neuron's conditions, and predict the rest."""
    from attnfit import Problem, read_table
    from attnfit.inference.uncertainty.bands import linearize

    table, more = read_table(file), [name for name in also_free.split(",") if name]
    whole, rng = Problem(model, table, also_free=more), np.random.default_rng(0)
    keys = (
        table.frame.groupby(["neuron", *table.condition_columns], dropna=False).ngroup().to_numpy()
    )
    left_out = np.concatenate([rng.permutation(len(n)) % 4 == 0 for n in whole.neurons])
    seen = table.select(np.flatnonzero(~np.isin(keys, keys[whole.rows[left_out]])))
    problem = Problem(model, seen, free=whole.space.names)
    seconds, pooled = cpu_seconds(lambda: problem.fit(8, pooled=True, draws=400))
    owner = np.repeat(np.arange(len(whole.neurons)), np.diff(whole.offsets))[left_out]
    rate = np.concatenate([neuron.rate for neuron in whole.neurons])[left_out]
    variance = np.array([neuron.rate.var() for neuron in whole.neurons])
    conditions, errors = table.select(whole.rows[left_out]).conditions(whole.columns), []
    # Neurons are numbered by their first rows, which may have been left out.
    fitted = [neuron.name for neuron in problem.neurons]
    renumbered = np.array([fitted.index(neuron.name) for neuron in whole.neurons])[owner]
    for result in (_separate(pooled), pooled):
        squares = (linearize(result, conditions, renumbered)[0] - rate) ** 2
        errors.append(np.bincount(owner, squares) / np.bincount(owner) / variance)
    separate, together = 1 - np.array(errors)
    gain = together - separate
    print(
        f"{pooled.pooling['status']}, {seconds:.0f} CPU s. Held-out R², separate "
        f"and pooled: medians {np.median(separate):.3f} and {np.median(together):.3f}, means "
        f"{separate.mean():.3f} and {together.mean():.3f} (difference ± "
        f"{gain.std(ddof=1) / len(gain) ** 0.5:.3f}); better for {(gain > 0).sum()} of {len(gain)}"
    )


def _separate(pooled: Any) -> Any:
    """The fits from which the pooled one started."""
    from dataclasses import replace

    def before(index: int, fit: Any) -> Any:
        values = {name: own[index] for name, own in pooled.pooling["separate"].items()}
        moved = {name: replace(fit.parameters[name], value=v) for name, v in values.items()}
        return replace(fit, parameters=fit.parameters | moved)

    return replace(pooled, fits=[before(*pair) for pair in enumerate(pooled.fits)])


if __name__ == "__main__":
    checks = {"recovery": recovery, "coverage": coverage, "scaling": scaling, "held-out": held_out}
    checks[sys.argv[1]](*sys.argv[2:])
