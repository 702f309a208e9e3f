"""Whether plans keep their promises. All experiments here are simulated, as Poisson trials.

python -m benchmarks.planning [PART...], where a part is the name of a function at the foot
"""

import sys
import tempfile
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from benchmarks.tools import run_python

if TYPE_CHECKING:
    from attnfit.api.planning import Plan

BUDGET, DURATION = 1500, 0.2
PAIRS = {"u": 2, "s": 0.1, "alpha": 2, "beta": 4, "spontaneous": 5}
SURROUND = {"v_sur": 1, "p_sur": 1, "gain": 80, "baseline": 0.1}
QUESTIONS = {
    "lee-maunsell": ("contrast-pairs", ("u", "s", "alpha", "beta"), PAIRS),
    "microcircuit": ("contrast-by-size", ("v_sur", "p_sur"), SURROUND),
}


def plan_for(model: str, **changed: object) -> "Plan":
    from attnfit import plan_experiment

    candidates, targets, guess = QUESTIONS[model]
    request = {"candidates": candidates, "parameter": targets, "budget": BUDGET, "set": guess}
    return plan_experiment(model, duration=DURATION, **request | changed)


def evenly(conditions: pd.DataFrame, budget: int = BUDGET) -> pd.DataFrame:
    """A row per trial, with the budget shared as evenly as it can be."""
    return conditions.iloc[np.arange(budget) % len(conditions)].reset_index(drop=True)


def trials_of(plan: "Plan") -> pd.DataFrame:
    return plan.schedule().drop(columns=["trial", "row", "duration"])


def recorded(trials: pd.DataFrame, rates: np.ndarray, seed: int = 0) -> pd.DataFrame:
    """A simulated neuron for each row of `rates`, which has a column for each trial."""
    counts = np.random.default_rng(seed).poisson(rates * DURATION)
    frame = trials.iloc[np.tile(np.arange(len(trials)), len(rates))]
    names = np.repeat([f"simulated {i}" for i in range(len(rates))], len(trials))
    return frame.assign(neuron=names, count=counts.ravel(), duration=DURATION)


def kept_promises(plan: "Plan", count: int) -> dict[str, tuple[float, float]]:
    """For each target, the RMS error over the promised one, and the intervals' coverage."""
    from attnfit import Problem, simulate

    model, truth, trials = plan.scenarios.model, plan.scenarios.assumed, trials_of(plan)
    rates = np.tile(simulate(model, trials, truth), (count, 1))
    fits = Problem(model.label(), recorded(trials, rates), list(truth)).fit().fits
    outcome = {}
    for name, expected in plan.expected.items():
        errors = np.log([fit.values[name] / truth[name] for fit in fits])
        low, high = np.array([fit.parameters[name].ci95 for fit in fits], float).T
        covered = ~(low > truth[name]) & ~(high < truth[name]) & [fit.converged for fit in fits]
        rms = np.sqrt(np.mean(errors**2))
        outcome[name] = rms / expected["rms"], covered.mean()
        print(
            f"{name}: promised SE {expected['se']:.3f} and RMS {expected['rms']:.3f}; RMS error "
            f"{rms:.3f}, robust SD {np.median(np.abs(errors)) / 0.6745:.3f}; covered "
            f"{covered.mean():.1%} of {count}; both limits in {np.isfinite(low + high).mean():.0%}",
            flush=True,
        )
    return outcome


def pairs() -> None:
    for budget in (BUDGET, 4000):
        print(f"{budget} trials")
        kept_promises(plan_for("lee-maunsell", budget=budget), 500)


def surround() -> None:
    """It takes 45 CPU minutes."""
    kept_promises(plan_for("microcircuit"), 200)


def unknown() -> None:
    """With true values from the typical ranges: the plan, even trials, and the paper's design."""
    from attnfit import Problem, read_table, simulate
    from attnfit.papers.lee_maunsell import thirty_conditions

    papers = {
        "lee-maunsell": thirty_conditions(),
        "microcircuit": read_table("williford2006").frame,
    }
    for model, paper in papers.items():
        targets = QUESTIONS[model][1]
        plan = plan_for(model, set={})
        seeds = range(1, 5 if model == "lee-maunsell" else 3)
        others = [plan_for(model, set={}, seed=seed).scenarios for seed in seeds]
        space, points = others[0].space, np.vstack([each.points[1:] for each in others])
        truths = [dict(zip(space.names, space.decode(point), strict=True)) for point in points]
        candidates = plan.candidates.describe().drop(columns="row")
        paper = paper.loc[:, [name for name in candidates if name in paper]]
        designs = {"plan": trials_of(plan), "even": evenly(candidates), "paper": evenly(paper)}
        for label, trials in designs.items():
            if model == "microcircuit":  # too slow to fit so often
                errors = _fisher_errors(others, trials, targets)
                kind = "median standard error"
            else:
                table = read_table(trials)
                rates = np.array([simulate(model, table, truth) for truth in truths])
                fits = Problem(model, recorded(trials, rates), space.names).fit().fits
                ratios = [
                    [f.values[n] / t[n] for n in targets] for f, t in zip(fits, truths, strict=True)
                ]
                errors, kind = np.abs(np.log(ratios)), "median absolute error"
            medians = dict(zip(targets, np.median(errors, 0).round(3).tolist(), strict=True))
            print(f"{model}, {label}: {kind} of {len(truths)} truths: {medians}", flush=True)


def _fisher_errors(scenarios: list, trials: pd.DataFrame, targets: tuple[str, ...]) -> np.ndarray:
    from attnfit import read_table

    distinct = trials.value_counts(dropna=False).reset_index(name="repeats")
    conditions, errors = read_table(distinct.drop(columns="repeats")).conditions(), []
    for each in scenarios:
        rate, jacobian = (part[1:] for part in each.linearize(conditions))
        information = (
            jacobian.mT * (DURATION * distinct["repeats"].to_numpy() / rate)[:, None] @ jacobian
        )
        # The paper's design shows one size, so it is told the receptive field for nothing.
        sized = distinct["size"].nunique() > 1
        free = [
            i
            for i, n in enumerate(each.space.names)
            if sized or n not in ("rf_diameter", "input_blur")
        ]
        covariance = np.linalg.inv(information[:, free][:, :, free])
        columns = [free.index(each.space.names.index(name)) for name in targets]
        errors.append(np.sqrt(np.abs(covariance[:, columns, columns])))
    return np.vstack(errors)


def wrong_model() -> None:
    """How often a fit warns of lack of fit: with the right model, and with two wrong ones."""
    from attnfit import Problem, simulate

    plan = plan_for("lee-maunsell")
    designs = {
        "plan": trials_of(plan),
        "even": evenly(plan.candidates.describe().drop(columns="row")),
    }
    for label, trials in designs.items():
        rate = simulate("lee-maunsell", trials, plan.scenarios.assumed)
        attended = trials["attention"].to_numpy() > 0
        truths = {"right": rate, "attention adds 8 spikes/s": rate + 8 * attended}
        truths["attention multiplies by 1.25"] = rate * (1 + 0.25 * attended)
        for truth, mean in truths.items():
            data = recorded(trials, np.tile(mean, (100, 1)))
            fits = Problem("lee-maunsell", data, plan.scenarios.space.names).fit().fits
            warned = np.mean(
                [any(w["code"] == "lack_of_fit" for w in fit.warnings) for fit in fits]
            )
            print(f"{label}, {truth}: warned in {warned:.0%}", flush=True)


def rivals() -> None:
    """The promised chance that the true model wins by ΔAIC > 4, and the real one."""
    from attnfit import Problem, plan_experiment

    levels = np.append(0, np.geomspace(0.02, 1, 10))
    candidates = pd.DataFrame(product(levels, (0, 1)), columns=["contrast", "attention"])
    plan = plan_experiment(
        "contrast-gain",
        candidates,
        None,
        300,
        DURATION,
        against="response-gain",
        set={"spontaneous": 5},
    )
    some = plan.scenarios.select(range(12))
    rates, _ = some.linearize(plan.candidates.conditions)
    drawn = np.random.default_rng(0).choice(12, 400, p=some.weights)
    for label, key, rows in (
        ("plan", "power", np.repeat(np.arange(len(candidates)), plan.trials)),
        ("even", "power_even", np.arange(300) % len(candidates)),
    ):
        data = recorded(candidates.iloc[rows], rates[drawn][:, rows])
        true, other = (
            np.array([fit.loss for fit in Problem(model, data, some.space.names).fit().fits])
            for model in ("contrast-gain", "response-gain")
        )
        promised = plan.discrimination[0][key]
        print(f"{label}: promised {promised:.0%}, won {np.mean(other - true > 4):.0%}", flush=True)


def speed() -> None:
    """A plan over 200 candidates beside a fit of them, each as a first run in its own process."""
    from attnfit import simulate

    contrasts = np.append(0, np.geomspace(0.02, 1, 9))
    tables = {
        "lee-maunsell": pd.DataFrame(
            product(contrasts, contrasts, (1, 2)), columns=["contrast", "contrast2", "attention"]
        ).assign(direction=0, direction2=180),
        "microcircuit": pd.DataFrame(
            product(contrasts, np.geomspace(0.5, 8, 10), (0, 1)),
            columns=["contrast", "size", "attention"],
        ),
    }
    for model, table in tables.items():
        with tempfile.TemporaryDirectory() as name:
            folder, (_, targets, guess) = Path(name), QUESTIONS[model]
            trials = evenly(table)
            table.to_csv(folder / "candidates.csv", index=False)
            recorded(trials, simulate(model, trials, guess)[None]).to_csv(
                folder / "data.csv", index=False
            )
            commands = {
                "plan": [
                    "design",
                    model,
                    folder / "candidates.csv",
                    "--parameter",
                    ",".join(targets),
                    "--budget",
                    BUDGET,
                    "--duration",
                    DURATION,
                ],
                "fit": ["fit", folder / "data.csv", "--model", model],
            }
            costs = {label: [] for label in commands}
            for repeat, label in product(range(7 if model == "lee-maunsell" else 1), commands):
                fresh = folder / f"{label}{repeat}"
                command = ["-m", "attnfit", *commands[label], "--out", fresh / "out"]
                costs[label].append(run_python(command, fresh / "cache").cpu)
            for label, seconds in costs.items():
                print(f"{model}, {label}: median {np.median(seconds):.1f} CPU s", flush=True)


def flags() -> None:
    """How often an estimate is said to rest on a fixed parameter, where it does and does not."""
    from attnfit import Problem, simulate

    plan = plan_for("lee-maunsell")
    rich = evenly(plan.candidates.describe().drop(columns="row"))
    one_contrast = evenly(
        pd.DataFrame({"contrast": [0, 0, 0.2, 0.2], "attention": [0, 1, 0, 1]}), 200
    )
    cases = {
        "rich design, default free": ("lee-maunsell", rich, None, "beta"),
        "one contrast, c50 and n fixed": ("response-gain", one_contrast, None, "r_max"),
        "the same, where the gain is a plain ratio": (
            "response-gain",
            one_contrast,
            None,
            "attention_gain",
        ),
    }
    for label, (model, trials, free, name) in cases.items():
        rate = simulate(model, trials, PAIRS if model == "lee-maunsell" else {"spontaneous": 5})
        fits = Problem(model, recorded(trials, np.tile(rate, (100, 1))), free).fit().fits
        flagged = np.mean([bool(fit.parameters[name].rests_on) for fit in fits])
        print(f"{label}: {name} flagged in {flagged:.0%}", flush=True)


def figure() -> None:
    from attnfit.report.figures.style import save_figure

    drawn = plan_for("lee-maunsell", budget=4000).figure()
    drawn.suptitle(f"{drawn.get_suptitle()} (simulated)", x=0.01, ha="left")
    save_figure(drawn, Path(__file__).parent.parent / "docs/figures/plan", ["png"])


if __name__ == "__main__":
    every = pairs, surround, unknown, wrong_model, rivals, speed, flags, figure
    parts = {part.__name__: part for part in every}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
