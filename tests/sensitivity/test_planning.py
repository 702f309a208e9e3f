"""Planning an experiment. All data here are simulated."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from scipy.stats import norm

from attnfit import InputError, Model, Problem, parameter, plan_experiment, read_table
from benchmarks.planning import kept_promises, plan_for
from tests.simulated import ATTENDED, CONTRAST, FREE, TRUTH, contrast_gain, counts, population

CANDIDATES = pd.DataFrame({"contrast": CONTRAST, "attention": ATTENDED})


def fisher_errors(n_trials, duration, values=TRUTH):
    """From the NumPy formula, by finite differences. The last three are of logarithms."""

    def rate(point):
        return contrast_gain(*point[:2], *np.exp(point[2:]))

    point = np.array([values[name] for name in FREE])
    point[2:] = np.log(point[2:])
    jacobian = optimize.approx_fprime(point, rate, 1e-7)
    information = jacobian.T * (n_trials * duration / rate(point)) @ jacobian
    return dict(zip(FREE, np.sqrt(np.diag(np.linalg.inv(information))), strict=True))


@pytest.fixture(scope="module")
def plan():
    targets = "c50,attention_gain"
    return plan_experiment(
        "contrast-gain", CANDIDATES, targets, 600, 0.5, set=TRUTH, target_se=0.02
    )


def test_the_promised_errors_are_the_fisher_informations_and_beat_even_trials(plan):
    planned, even = fisher_errors(plan.trials, 0.5), fisher_errors(np.full(22, 600 / 22), 0.5)
    for name, expected in plan.expected.items():
        assert expected["se"] == pytest.approx(planned[name], rel=1e-4)
        assert expected["se_even"] == pytest.approx(even[name], rel=1e-4)
        assert expected["se"] < expected["se_even"]
        assert expected["rms"] == pytest.approx(planned[name], rel=0.15)


def test_the_trials_and_neurons_needed_reach_the_wanted_error(plan):
    needed = plan.needed["c50"]
    reached = fisher_errors(plan.trials * needed["trials"] / 600, 0.5)["c50"]
    assert reached == pytest.approx(0.02, rel=1e-3)
    # However many trials each has, neurons differ by the SD of c50's typical range.
    assert needed["between_sd"] == pytest.approx(np.log(0.5 / 0.02) / 12**0.5)
    assert 1 < needed["neurons"] / (needed["between_sd"] / 0.02) ** 2 < 1.1
    sized = plan_experiment(
        "contrast-gain", CANDIDATES, "c50", None, 0.5, set=TRUTH, target_se=0.03
    )
    assert 0.028 < sized.expected["c50"]["se"] <= 0.03


class Line(Model):
    offset: float = parameter(1, (-10, 10), typical=(0, 2))
    slope: float = parameter(1, (-10, 10), typical=(0, 2))

    def response(self, condition):
        return self.offset + self.slope * condition.contrast[0]


class Level(Model):
    level: float = parameter(1, (0.02, 50), typical=(0.5, 2), log=True)

    def response(self, condition):
        return self.level + 0 * condition.contrast[0]


def test_simulated_fits_show_the_tails_that_a_standard_error_hides():
    """A mean with an SD of 0.34 is sometimes near 0, and its logarithm then far off."""
    plans = [
        plan_experiment(Level, {"contrast": [0, 0.5, 1]}, budget=100, sd=3.4, seed=seed)
        for seed in range(10)
    ]
    exact = norm(1, 0.34).expect(lambda mean: np.log(max(mean, 0.02)) ** 2) ** 0.5
    errors = np.array([plan.expected["level"]["rms"] for plan in plans])
    assert np.mean(errors**2) ** 0.5 == pytest.approx(exact, rel=0.12)
    assert plans[0].expected["level"]["se"] == pytest.approx(0.34, rel=0.01)
    warned = [any(n.code == "plan_imprecise" for n in plan.notices) for plan in plans]
    assert warned == list(errors > 1.25 * 0.34) and any(warned)


def test_a_slope_gets_the_textbook_design_and_checks_between_its_ends():
    found = plan_experiment(Line, {"contrast": np.linspace(0, 1, 11)}, "slope", 1000, sd=2)
    assert found.trials[[0, -1]].sum() > 0.97 * 900  # the checks have the other 100
    assert found.trials @ np.linspace(0, 1, 11) / 1000 == pytest.approx(0.5, abs=0.02)
    assert found.is_check[5] and found.trials[found.is_check].sum() >= 100
    assert found.expected["slope"]["se"] == pytest.approx(2 / (0.5 * 1000**0.5), rel=0.06)


@pytest.mark.parametrize("budget", [10, 11, 23, 57, 101, 99_999])
def test_any_budget_is_shared_in_whole_trials_among_enough_conditions(budget):
    found = plan_experiment("contrast-gain", CANDIDATES, "n", budget, 0.2, set=TRUTH, seed=budget)
    assert found.trials.sum() == budget == len(found.schedule()) and found.trials.min() >= 0
    assert np.count_nonzero(found.trials) >= 2 * len(FREE)


def test_the_plan_serves_true_values_that_it_was_not_told(plan):
    rng, ratios = np.random.default_rng(1), []
    for _ in range(200):
        drawn = {"c50": np.exp(rng.uniform(np.log(0.02), np.log(0.5))), "n": rng.uniform(1, 3.5)}
        planned, even = (
            fisher_errors(trials, 0.5, TRUTH | drawn)["attention_gain"]
            for trials in (plan.trials, np.full(22, 600 / 22))
        )
        ratios.append(planned / even)
    assert np.median(ratios) < 0.95 and max(ratios) < 1.5


def test_a_plan_from_a_fit_takes_its_values_and_its_noise_and_can_add_to_it():
    result = Problem("contrast-gain", counts(trials=30, shape=5), FREE).fit(8)
    (fit,) = result.fits
    alone, added = (
        plan_experiment(result, CANDIDATES, "c50", 300, 0.5, add_to_fit=add)
        for add in (False, True)
    )
    assert alone.scenarios.assumed == pytest.approx({name: fit.values[name] for name in FREE})
    poisson = fisher_errors(alone.trials, 0.5, fit.values)["c50"]
    assert 1.3 * poisson < alone.expected["c50"]["se"] < 3 * poisson
    assert added.expected["c50"]["se"] < min(
        alone.expected["c50"]["se"], fit.covariance[2][2] ** 0.5
    )


def test_a_population_gives_the_scenarios_and_the_between_neuron_sd():
    result = Problem("contrast-gain", population(8), FREE).fit(8)
    found = plan_experiment(result, CANDIDATES, "c50", 300, 0.5, target_se=0.05)
    logs = np.log([fit.values["c50"] for fit in result.fits])
    np.testing.assert_allclose(found.scenarios.points[:, 2], logs)
    assert found.needed["c50"]["between_sd"] == pytest.approx(logs.std(ddof=1), rel=0.5)


def test_a_rivals_excess_chi2_is_that_of_an_independent_fit():
    narrow = {name: (value * 0.9999, value * 1.0001) for name, value in TRUTH.items()}
    found = plan_experiment(
        "contrast-gain",
        CANDIDATES,
        None,
        400,
        0.2,
        against="response-gain",
        set=TRUTH,
        ranges=narrow,
    )
    truth = contrast_gain(**TRUTH)

    def residuals(x):
        rival = x[1] + x[4] ** ATTENDED * contrast_gain(x[0], 0, x[2], x[3], 1)
        return (truth - rival) * np.sqrt(found.trials * 0.2 / truth)

    chi2 = 2 * optimize.least_squares(residuals, list(TRUTH.values()), bounds=(0, np.inf)).cost
    first = found.discrimination[0]
    assert first["chi2"] == pytest.approx(chi2, rel=0.01) and chi2 > 1.3 * first["chi2_even"]


def test_a_choice_carries_binomial_information():
    values = {"offset": 0.2, "slope": 1.5, "lapse": 0}
    found = plan_experiment(
        Line, {"contrast": [0.2, 0.6, 1]}, "slope", 900, free="slope", set=values, readout="2afc"
    )
    contrast = np.array([0.2, 0.6, 1])
    z = (0.2 + 1.5 * contrast) / 2**0.5
    information = found.trials @ ((norm.pdf(z) * contrast) ** 2 / 2 / (norm.cdf(z) * norm.sf(z)))
    assert found.expected["slope"]["se"] == pytest.approx(information**-0.5, rel=1e-4)


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"budget": None}, "Give --budget"),
        ({"budget": 3}, "too few trials for 5"),
        ({"budget": 10**9}, "whole number from 1"),
        ({"duration": None}, "--duration 0.2"),
        ({"duration": -1}, "above 0"),
        ({"parameter": "gian"}, "gian"),
        ({"candidates": CANDIDATES.assign(attention=0)}, "can determine attention_gain"),
        ({"ranges": {"kappa": (1, 2)}}, "not free"),
        ({"add_to_fit": True}, "need a fit"),
    ],
)
def test_a_request_that_cannot_be_met_says_why(changed, message):
    request = {
        "candidates": CANDIDATES,
        "parameter": "attention_gain",
        "budget": 100,
        "duration": 1,
    }
    with pytest.raises(InputError, match=message):
        plan_experiment("contrast-gain", **request | changed)


def test_the_command_writes_a_table_that_reads_back_as_trials(tmp_path):
    CANDIDATES.to_csv(tmp_path / "candidates.csv", index=False)
    arguments = "design contrast-gain candidates.csv --parameter c50 --budget 200 --duration 0.3"
    command = [sys.executable, "-m", "attnfit", *arguments.split(), "--json"]
    document = json.loads(subprocess.check_output(command, cwd=tmp_path))
    folder, planned = Path(tmp_path, document["folder"]), document["plan"]
    assert sum(each["n_trials"] for each in planned) == 200 and (folder / "plan.png").is_file()
    trials = pd.read_csv(folder / "trials.csv")
    assert trials["row"].value_counts().to_dict() == {e["row"]: e["n_trials"] for e in planned}
    recorded = read_table(trials.assign(count=3)).frame
    np.testing.assert_allclose(recorded[list(CANDIDATES)], CANDIDATES.iloc[trials["row"] - 1])


@pytest.mark.full
@pytest.mark.parametrize(
    ("model", "budget", "count"), [("lee-maunsell", 4000, 500), ("microcircuit", 1500, 200)]
)
def test_simulated_experiments_keep_the_plans_promises(model, budget, count):
    for ratio, coverage in kept_promises(plan_for(model, budget=budget), count).values():
        assert 0.75 < ratio < 1.25 and coverage >= 0.92
