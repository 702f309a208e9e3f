"""The tests of mechanisms, and supersaturation. All data are simulated but for one dataset."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from attnfit import Model, Problem, load_result, parameter
from attnfit.inference.uncertainty.fit_summary import summarize_fits
from attnfit.inference.uncertainty.mechanisms import add_mechanisms, adjusted_p_values
from attnfit.notices import code_of
from benchmarks.mechanisms import recording, session
from tests.simulated import ATTENDED, CONTRAST, FREE, TRUTH, contrast_gain, means

CASES = Path(__file__).parent / "problem" / "cases"


def least_squares(curve, frame, start):
    return 2 * optimize.least_squares(lambda p: (curve(*p) - frame.rate) / 1.5, start).cost


@pytest.mark.parametrize("sem", [True, False])
def test_the_p_value_is_that_of_two_fits_by_scipy(sem):
    frame, start = means(attention_gain=1.25), [*TRUTH.values()]
    full = least_squares(contrast_gain, frame, start)
    null = least_squares(lambda *p: contrast_gain(*p, 1), frame, start[:-1])
    expected = stats.chi2.sf(null - full, 1) if sem else stats.f.sf((null / full - 1) * 17, 1, 17)
    (fit,) = Problem("contrast-gain", frame if sem else frame.drop(columns="sem")).fit().fits
    test = fit.mechanisms["attention_gain"]
    assert test["off"] == 1 and 1e-4 < expected < 0.2
    assert test["p"] == pytest.approx(expected, rel=0.02)


def test_the_p_value_does_not_depend_on_the_unit():
    frame = means(attention_gain=1.25)
    tiny = frame.assign(rate=frame.rate * 1e-12, sem=1.5e-12)
    usual, scaled = (Problem("mixed-gain", f).fit().fits[0].mechanisms for f in (frame, tiny))
    assert len(usual) == 3
    assert [t["p"] for t in scaled.values()] == pytest.approx(
        [t["p"] for t in usual.values()], 0.02
    )


def test_a_fit_goes_on_from_a_refit_that_does_better():
    problem = Problem("contrast-gain", means(attention_gain=1))
    best = problem.fit()
    stuck = summarize_fits(problem, [0], problem.space.encode([[40, 5, 0.15, 2, 3]]))
    add_mechanisms(problem, stuck, best.options, restart=True)
    assert stuck[0].loss == pytest.approx(best.fits[0].loss, rel=1e-4)
    assert stuck[0].mechanisms["attention_gain"]["p"] > 0.05


class TwoBoosts(Model):
    """Attention can only add, at low contrast and at high."""

    level: float = parameter(10, (0, 100))
    low: float = parameter(1, (0, 50), free_when="attention", off=0)
    high: float = parameter(1, (0, 50), free_when="attention", off=0)

    def response(self, condition):
        contrast = condition.contrast[0]
        return self.level + condition.attention * (self.low * (1 - contrast) + self.high * contrast)


@pytest.mark.parametrize(("boost", "claimed"), [(0, False), (1, True)])
def test_mechanisms_that_can_only_add_are_not_claimed_together_for_that(boost, claimed):
    rng, design = np.random.default_rng(0), {"contrast": CONTRAST, "attention": ATTENDED, "sem": 1}
    frame = pd.concat(
        pd.DataFrame(design).assign(neuron=i, rate=rng.normal(10 + boost * ATTENDED))
        for i in range(60)
    )
    tests = Problem(TwoBoosts, frame).fit(2).mechanisms
    assert (tests["low"]["p_together"] < 0.05) == claimed


def test_holms_correction_and_its_gate():
    p_values = {0: np.array([0.01]), 1: np.array([0.04]), 2: np.array([0.03]), 3: np.array([0.02])}
    adjusted = adjusted_p_values(p_values, [0, 1, 2], {(0, 1, 2): np.array([0.035])})
    assert np.concatenate([adjusted[i] for i in range(4)]) == pytest.approx(
        [0.035, 0.06, 0.06, 0.02]
    )


def test_gains_that_mimic_each_other_are_claimed_as_a_set():
    rate = 5 + 8 * ATTENDED + 30 * 1.4**ATTENDED * CONTRAST**0.5  # a power law: both are one
    frame = means().assign(rate=np.random.default_rng(0).normal(rate, 1.5))
    report = " ".join(repr(Problem("mixed-gain", frame).fit()).split())
    assert report.startswith("Attention acts through baseline_shift")
    assert "also acts through contrast_gain or response_gain" in report


@pytest.fixture(scope="module")
def population():
    frame = session(np.random.default_rng(0), {"contrast_gain": 1.4}, 100).drop(columns="trial")
    return Problem("mixed-gain", frame).fit(4)


def test_p_values_of_absent_mechanisms_are_uniform(population):
    absent = "response_gain", "baseline_shift"
    p_values = [fit.mechanisms[name]["p"] for fit in population.fits for name in absent]
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


def test_a_population_shows_its_mechanism_and_no_other(population):
    tests = population.mechanisms
    assert tests["contrast_gain"]["p"] < 1e-10 and tests["contrast_gain"]["n_significant"] > 50
    assert tests["contrast_gain"]["ci95"][0] < 1.4 < tests["contrast_gain"]["ci95"][1] < 1.55
    assert min(tests["response_gain"]["p"], tests["baseline_shift"]["p"]) > 0.05
    assert repr(population).startswith("Attention acts through contrast_gain")


def test_a_populations_tests_are_saved_and_drawn(tmp_path):
    result = Problem("contrast-gain", session(np.random.default_rng(0), {}, 3)).fit(4)
    folder = result.save(tmp_path)
    assert load_result(folder).mechanisms == result.mechanisms != {}
    assert (folder / "mechanisms.png").stat().st_size


def test_a_session_that_differs_is_no_effect_of_the_population():
    rng = np.random.default_rng(1)
    frame = recording(rng, {}, 0, sessions=3, size=12, session_sd=0.15).drop(columns="animal")
    named, unnamed = (
        Problem("response-gain", table).fit(4).mechanisms["attention_gain"]
        for table in (frame, frame.drop(columns=["session", "trial"]))
    )
    assert unnamed["p"] < 0.01 and named["p"] > 0.05 and "sessions" in named["scope"]


def test_drift_is_no_effect_once_the_blocks_are_named():
    rng = np.random.default_rng(0)
    frame = recording(rng, {}, 0, sessions=60, size=1, blocks=4)
    frame = frame.drop(columns=["animal", "session", "trial"])

    def claimed(table):
        fits = Problem("activity-gain", table).fit(4).fits
        return np.mean([fit.mechanisms["attention_gain"]["p"] < 0.05 for fit in fits])

    assert claimed(frame) <= 0.1 and claimed(frame.drop(columns="block")) > 0.4


def test_two_blocks_allow_no_test():
    frame = session(np.random.default_rng(0), {"activity_gain": 1.5}, 1, blocks=2)
    result = Problem("activity-gain", frame).fit(4)
    assert result.fits[0].mechanisms["attention_gain"]["p"] is None
    assert repr(result).startswith("Attention's effect could not be tested")


@pytest.mark.full
def test_attention_acts_in_the_williford_example_though_v_fef_is_not_determined():
    tests = Problem("microcircuit", "williford2006").fit().fits[0].mechanisms
    without = Problem("microcircuit", "williford2006", fix="v_fef", set={"v_fef": 0}).fit()
    rise = without.fits[0].loss - 9.526
    assert tests["v_fef"]["p"] == pytest.approx(stats.chi2.sf(rise, 1) / 2, rel=0.05)
    assert tests["v_sur"]["p"] > 0.05 and tests["v_sur"]["dof"] == 2  # p_sur goes with it


def supersaturating(k, seed=0):
    drive = CONTRAST * 1.6**ATTENDED
    rate = 5 + 20 * drive**2 / (drive ** (2 * k) + 0.15 ** (2 * k))
    return means().assign(rate=np.random.default_rng(seed).normal(rate, 1.5))


@pytest.mark.parametrize("sem", [True, False])
def test_falling_responses_free_supersaturation(sem):
    frame = supersaturating(1.3)
    result = Problem("contrast-gain", frame if sem else frame.drop(columns="sem")).fit()
    (fit,) = result.fits
    low, high = fit.parameters["supersaturation"].ci95
    assert low < 1.3 < high and fit.mechanisms["supersaturation"]["p"] < 1e-6
    assert "falling_responses" in map(code_of, result.notices)


def test_saturating_responses_leave_it_off():
    freed = [
        "supersaturation" in Problem("contrast-gain", means(seed, c50=0.03)).space.names
        for seed in range(40)
    ]
    assert sum(freed) <= 1


def test_a_second_stimulus_that_suppresses_is_no_supersaturation():
    frame = pd.DataFrame({"contrast": 1, "contrast2": [0.1, 0.2, 0.4, 0.7, 1], "direction2": 180})
    problem = Problem("lee-maunsell", frame.assign(rate=[50, 45, 38, 30, 25], sem=1))
    assert "falling" not in problem.aspects


@pytest.mark.parametrize(
    ("model", "free", "remedy"),
    [("contrast-gain", FREE, "name it in --free"), ("reynolds-heeger", None, "has no parameter")],
)
def test_a_model_that_cannot_fall_says_so(model, free, remedy):
    notices = Problem(model, supersaturating(1.3), free).notices
    assert [remedy in n for n in notices if code_of(n) == "falling_responses"] == [True]


def test_the_falling_case_is_named_and_fitted():
    result = Problem("contrast-gain", CASES / "falling.csv", group="day").fit(8)
    assert any("Responses fall with contrast in 8 of 16" in notice for notice in result.notices)
    assert min(fit.r2 for fit in result.fits) > 0.9
