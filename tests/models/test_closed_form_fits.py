"""What is particular to each closed-form model, and fits of them."""

import json

import numpy as np
import pytest

from attnfit import Problem, load_model, simulate, time_course
from attnfit.models.registry import RATE_MODELS
from attnfit.papers.lee_maunsell import thirty_conditions

NEURON = {"r_max": 85, "r_null": 10, "spontaneous": 5, "c50": 0.1, "n": 2}
ATTENTION_DATASETS = [
    "williford2006",
    "reynolds2000",
    "martinez2002",
    "mcadams1999",
    "martinez2004",
    "treue1999",
]
NORMALIZATION = ["u", "s", "alpha", "beta"]


def test_lee_maunsell_alone_gives_the_contrast_curve_whatever_the_normalization():
    contrast = np.array([0, 0.05, 0.3, 1, 1])
    table = {"contrast": contrast, "direction": [0, 0, 0, 0, 180], "contrast2": 0, "contrast3": 0}
    expected = 5 + np.array([85, 85, 85, 85, 10]) * contrast**2 / (contrast**2 + 0.01)
    for values in ({}, {"u": 3.4, "s": 0.3, "alpha": 7}):
        np.testing.assert_allclose(simulate("lee-maunsell", table, NEURON | values), expected)


def test_biased_competition_follows_its_own_differential_equation():
    times = np.array([2.0, 5, 10, 20])
    (course,) = time_course("biased-competition", {"contrast": 1, "attention": "in"}, times)
    e, i, a = 5 * 0.8, 5 * 0.2, 0.2
    expected = e / (e + i + a) * (1 - np.exp(-(e + i + a) * times / 10))
    np.testing.assert_allclose(course, expected, rtol=1e-5)


def test_reynolds_heeger_is_half_saturated_at_sigma():
    values = {"r_max": 40, "sigma": 0.2, "n": 1.7}
    np.testing.assert_allclose(simulate("reynolds-heeger", {"contrast": 0.2}, values), 20)


def fit_thirty_conditions(truth, noisy):
    """Means of 50 Poisson trials of 200 ms, with the direct inputs known, as in the paper."""
    table = thirty_conditions()
    assert len(table) == 30
    rate = simulate("lee-maunsell", table, NEURON | truth)
    observed = np.random.default_rng(0).poisson(rate * 10) / 10 if noisy else rate
    table = table.assign(rate=observed, sem=np.sqrt(rate / 10))
    return Problem("lee-maunsell", table, NORMALIZATION, NEURON).fit().fits[0]


def test_lee_maunsell_parameters_are_recovered_when_alpha_matters():
    truth = {"u": 2, "s": 0.1, "alpha": 2, "beta": 4}
    exact, noisy = (fit_thirty_conditions(truth, noisy) for noisy in (False, True))
    for name, value in truth.items():
        assert exact.parameters[name].value == pytest.approx(value, rel=1e-3)
        low, high = noisy.parameters[name].ci95
        assert (low or 0) < value < (high or np.inf)


def test_alpha_and_s_are_said_to_trade_off_when_alpha_is_small():
    fit = fit_thirty_conditions({"u": 1, "s": 0.05, "alpha": 0.1, "beta": 5}, noisy=True)
    assert "trades off with s" in fit.parameters["alpha"].note
    assert "trades off with alpha" in fit.parameters["s"].note


@pytest.mark.parametrize(
    ("name", "r2", "chi2"),
    [
        ("contrast-gain", 0.969, 11.6),
        pytest.param("response-gain", 0.980, 12.6, marks=pytest.mark.full),
        pytest.param("activity-gain", 0.983, 7.3, marks=pytest.mark.full),
    ],
)
def test_gain_models_reach_the_optimum_that_scipy_finds(name, r2, chi2):
    (fit,) = Problem(name, "williford2006").fit().fits
    assert sum(p.free for p in fit.parameters.values()) == 5
    assert (fit.r2, fit.loss) == (pytest.approx(r2, abs=6e-4), pytest.approx(chi2, abs=0.06))


@pytest.mark.full
def test_the_papers_spellings_work_on_the_command_line(cli):
    free = "u,s,α,β,r_max,c50,n"
    run = cli("fit", "martinez2002", "--model", "lee-maunsell", "--free", free, "--json")
    assert run.code == 0 and json.loads(run.out)["fits"][0]["r2"] > 0.9


@pytest.mark.full
@pytest.mark.parametrize("dataset", ATTENTION_DATASETS)
@pytest.mark.parametrize("name", [name for name in RATE_MODELS if name != "microcircuit"])
def test_default_fits_converge_on_the_attention_datasets(name, dataset):
    problem = Problem(name, dataset)
    (fit,) = problem.fit().fits
    expressed = problem.aspects - {"tuning", "contrast_curve"} <= load_model(name).expresses
    assert fit.converged and fit.r2 > (0.93 if expressed else 0.7)


@pytest.mark.full
@pytest.mark.parametrize("dataset", ["schwabe2010", "cavanaugh2002", "carandini2004"])
def test_reynolds_heeger_fits_the_recorded_surrounds(dataset):
    (fit,) = Problem("reynolds-heeger", dataset).fit().fits
    assert fit.converged and fit.r2 > 0.85


TWO_LOBES = {
    "direction": np.arange(0, 360, 30),
    "rate": [7, 4, 8, 26, 43, 26, 8, 4, 7, 22, 35, 22],
    "sem": 1,
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=() if n == "response-gain" else pytest.mark.full) for n in RATE_MODELS],
)
def test_a_cell_that_answers_both_directions_is_fitted(name):
    (fit,) = Problem(name, TWO_LOBES).fit().fits
    assert fit.r2 > 0.98 and fit.values["preferred"] == pytest.approx(120, abs=2)
    assert fit.parameters["opposite_lobe"].free


def test_a_null_rate_in_another_unit_leaves_no_trace_at_the_preferred_feature():
    (rate,) = simulate("response-gain", {"contrast": 0.21}, {"r_max": 2e-12, "opposite_lobe": 0.3})
    assert rate == pytest.approx(1e-12, rel=1e-12, abs=0)
