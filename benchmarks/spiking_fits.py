"""How often the intervals and rankings of spiking networks err, on simulated experiments.

    python -m benchmarks.spiking_fits intervals gamma-feedforward means
    python -m benchmarks.spiking_fits mechanisms mt-pfc
    python -m benchmarks.spiking_fits ranking mt-pfc blocks 4

The networks keep all their cells, but run few and short trials. Each fit starts away from the
truth. A run takes 5 to 10 CPU minutes.
"""

import sys
import time
from collections import Counter
from typing import NamedTuple

from attnfit.compute.process import configure_process

configure_process()

import numpy as np  # noqa: E402
import pandas as pd  # noqa: E402

from attnfit import Problem, Result, compare, simulate  # noqa: E402
from attnfit.compute.trees import stack, take  # noqa: E402
from attnfit.inference import spiking_fit  # noqa: E402
from attnfit.inference.fitting import collect  # noqa: E402
from attnfit.inference.population import means  # noqa: E402
from attnfit.inference.population.group_claims import with_group_differences  # noqa: E402
from attnfit.inference.population.mechanisms import population_mechanisms  # noqa: E402
from attnfit.inference.records import Fitted  # noqa: E402
from attnfit.inference.uncertainty.mechanisms import LEVEL, is_claimed  # noqa: E402
from attnfit.models.registry import load_model  # noqa: E402

EXPERIMENTS, TRUTH_SEEDS = 60, 400
POPULATIONS, NEURONS = 200, 8
DIRECTIONS = np.arange(-120, 181, 60.0)
BROAD_TUNING = {"r_max": 45, "r_null": 8, "kappa": 1}


class Case(NamedTuple):
    conditions: pd.DataFrame
    settings: dict
    truth: dict
    start: dict
    attention_off: dict
    attention_on: list[dict]
    rivals: dict
    """Each rate model's free parameters, with values that the network cannot express."""


CASES = {
    "gamma-feedforward": Case(
        pd.DataFrame(
            {
                "direction": [0, 180, 0, 0, 180],
                "direction2": 180,
                "contrast2": [0, 0, 1, 0, 0],
                "attention": ["away", "away", "away", "in", "in"],
            }
        ),
        {"parameter_set": "fitted", "trials": 8, "settle_ms": 100, "duration_ms": 100},
        {"g_pref_output": 1.71, "g_nonpref_output": 1.54},
        {"g_pref_output": 1.6, "g_nonpref_output": 1.65},
        {"modulation_attended": 6},
        [{"modulation_attended": 12}],
        {"no-attention": {"r_max": 14, "r_null": 8}},
    ),
    "mt-pfc": Case(
        pd.DataFrame(
            {"direction": np.tile(DIRECTIONS, 2), "attended_direction": [*DIRECTIONS, *[None] * 6]}
        ),
        {"trials": 1, "settle_ms": 0, "cue_ms": 500, "delay_ms": 100, "bottom_up": 0.01}
        | {"onset_ms": 50, "count_ms": 200},
        {"top_down_e": 0.146, "gain": 1.0},
        {"top_down_e": 0.12, "gain": 0.8},
        {"top_down_e": 0, "top_down_i": 0},
        [{"top_down_e": 0.07, "top_down_i": 0}],
        {
            "no-attention": BROAD_TUNING,
            "feature-similarity": BROAD_TUNING | {"g0": 1, "g1": 0.2},
        },
    ),
}


def true_rates(network: str, changed: dict | None = None) -> np.ndarray:
    case = CASES[network]
    model = load_model(network).with_values(case.settings | case.truth | (changed or {}))
    runs = [simulate(model.with_seed(seed), case.conditions) for seed in range(TRUTH_SEEDS)]
    return np.mean(runs, 0)


def experiment(
    conditions: pd.DataFrame, rates: np.ndarray, design: str, rng: np.random.Generator
) -> pd.DataFrame:
    """Precise means, or Poisson counts in 8 blocks, between which the gain may vary by 15%."""
    if design == "means":
        return conditions.assign(rate=rates + rng.normal(0, 0.3, len(rates)), sem=0.3)
    block, row = np.divmod(np.arange(8 * len(rates)).repeat(3), len(rates))
    gain = 1 + 0.15 * rng.normal(size=8) * (design == "blocks")
    trials = conditions.iloc[row].assign(count=rng.poisson(rates[row] * gain[block]), duration=1.0)
    return trials.assign(block=block) if design == "blocks" else trials


def timed(name: str) -> list[float]:
    """The CPU seconds of each later call of this step of the fit."""
    function, seconds = getattr(spiking_fit, name), []

    def call(*arguments: object) -> object:
        before = time.process_time()
        result = function(*arguments)
        seconds.append(time.process_time() - before)
        return result

    setattr(spiking_fit, name, call)
    return seconds


def differentiate_each_fit_once() -> None:
    """Claims across neurons take each fit's derivatives, and the populations share their fits."""
    evaluate, known = means.evaluate_at, {}

    def remembering(
        objective: object, members: object, points: np.ndarray, precision: str
    ) -> object:
        for row, point in enumerate(points):
            if point.tobytes() not in known:
                known[point.tobytes()] = evaluate(
                    objective, take(members, [row]), point[None], precision
                )
        return stack([known[point.tobytes()] for point in points], np.concatenate)

    means.evaluate_at = remembering


def populations(
    result: Result, table: pd.DataFrame, rng: np.random.Generator, group: str | None = None
) -> list[Fitted]:
    """Small populations, drawn from the neurons of `result` so that none is fitted twice."""
    parts, model, free = [], result.problem.model, result.problem.space.names
    for _ in range(POPULATIONS):
        names = rng.choice(table["neuron"].unique(), NEURONS, replace=False)
        problem = Problem(model, table[table["neuron"].isin(names)], free, group=group)
        fits = {(fit.neuron, fit.group): fit for fit in result.fits}
        own = [fits[neuron.name, neuron.group] for neuron in problem.neurons]
        parts.append(collect(problem, result.options, own, []))
    return parts


def intervals(network: str, design: str) -> None:
    """The experiments are fitted as pairs of groups, between which nothing differs."""
    case, rates, rng = CASES[network], true_rates(network), np.random.default_rng(0)
    table = pd.concat(
        experiment(case.conditions, rates, design, rng).assign(
            neuron=f"n{i // 2}", drug="ab"[i % 2]
        )
        for i in range(EXPERIMENTS)
    )
    whole, differences = timed("_fit_neuron"), timed("_corrected")
    problem = Problem(network, table, list(case.truth), case.settings | case.start, group="drug")
    result = problem.fit()
    for name, truth in case.truth.items():
        found = [fit.parameters[name] for fit in result.fits]
        value, low, high = np.array([(e.value, *e.ci95) for e in found], float).T
        given = np.isfinite(low + high)
        pairs = [r for r in result.across["differences"] if r["parameter"] == name and r["neuron"]]
        limits = np.array([row["ci95"] for row in pairs], float)
        shares = [fit.noise.get("simulation_share", {}).get(name, np.nan) for fit in result.fits]
        print(
            f"{network}, {design}, {name}: {((low <= truth) & (truth <= high)).sum()} of "
            f"{given.sum()} intervals cover; width over 3.92 SD of the estimates "
            f"{np.mean((high - low)[given]) / (3.92 * value.std(ddof=1)):.2f}; bias in SD "
            f"{(value.mean() - truth) / value.std(ddof=1):.2f}; simulation's share "
            f"{np.nanmedian(shares):.0%}; false differences "
            f"{((limits[:, 0] > 0) | (limits[:, 1] < 0)).sum()} of {len(pairs)}"
        )
    residuals = np.array([fit.predicted for fit in result.fits]) - rates
    print("Fitted less true rates:", residuals.mean(0).round(1), "±", residuals.std(0).round(1))
    parts = populations(result, table, rng, group="drug")
    effects = pd.DataFrame([row for part in parts for row in with_group_differences(part).effects])
    print(
        "Populations that claim a difference:",
        (effects["p"] < LEVEL).groupby(effects["parameter"]).mean().to_dict(),
    )
    print_cost(whole, differences, result)


def print_cost(whole: list[float], differences: list[float], result: Result) -> None:
    added = np.divide(differences, np.subtract(whole, differences))
    print(f"A fit takes {np.median(whole):.1f} CPU s; intervals add {np.median(added):.0%}")
    print(Counter(w["code"] for fit in result.fits for w in fit.warnings))
    print(Counter(e.note for fit in result.fits for e in fit.parameters.values() if e.free))


def mechanisms(network: str) -> None:
    """Tests on neurons that attention does not affect, and then on some that it does."""
    case, rng = CASES[network], np.random.default_rng(2)
    free, settings = [*case.truth, *case.attention_off], case.settings | case.start
    for values, count in ((case.attention_off, 40), *((on, 20) for on in case.attention_on)):
        rates = true_rates(network, values)
        table = pd.concat(
            experiment(case.conditions, rates, "blocks", rng).assign(neuron=f"n{i}")
            for i in range(count)
        )
        whole, differences = timed("_fit_neuron"), timed("_corrected")
        result = Problem(network, table, free, settings).fit()
        singly = [fit.mechanisms for fit in result.fits if fit.mechanisms]
        parts = populations(result, table, rng)
        together = [population_mechanisms(part.problem, part.fits) for part in parts]
        print(f"{network} with {values}; {len(singly)} of {count} neurons were tested")
        for label, found in (
            ("Neurons", singly),
            ("Populations", together),
            ("All", [result.mechanisms]),
        ):
            claims = {name: sum(is_claimed(each[name]) for each in found) for name in found[0]}
            failed = sum(test["p"] is None for each in found for test in each.values())
            acts = sum(map(attention_is_claimed, found))
            print(f"{label}: of {len(found)}, {acts} claim attention; {claims}; {failed} failed")
        print_cost(whole, differences, result)


def attention_is_claimed(tests: dict) -> bool:
    together = [test.get("p_together") for test in tests.values()]
    return any(map(is_claimed, tests.values())) or any(p and p < LEVEL for p in together)


def ranking(network: str, design: str = "means", neurons: str = "1") -> None:
    """On data from the network, and from the last of its rivals."""
    case, rng = CASES[network], np.random.default_rng(1)
    free = [f"{network}.{name}" for name in case.truth]
    free += [f"{rival}.{name}" for rival, values in case.rivals.items() for name in values]
    values = {f"{network}.{name}": value for name, value in (case.settings | case.start).items()}
    rival, models = list(case.rivals)[-1], [network, *case.rivals]
    sources = {network: true_rates(network)}
    sources[rival] = np.asarray(simulate(rival, case.conditions, case.rivals[rival]))
    for source, rates in sources.items():
        verdicts = {model: Counter() for model in models}
        for seed in range(10 if neurons == "1" else 5):
            table = pd.concat(
                experiment(case.conditions, rates, design, rng).assign(neuron=f"n{i}")
                for i in range(int(neurons))
            )
            options = {"folds": 0, "evidence": "none", "seed": seed}
            for standing in compare(table, models, free=free, set=values, **options).ranking:
                verdicts[standing.model][standing.verdict] += 1
        print(f"Data from {source}, {design}, {neurons} neurons: {verdicts}", flush=True)


if __name__ == "__main__":
    differentiate_each_fit_once()
    parts = {part.__name__: part for part in (intervals, mechanisms, ranking)}
    parts[sys.argv[1]](*sys.argv[2:])
