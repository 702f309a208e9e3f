import lmfit
import numpy as np
import pytest

from attnfit import Model, Problem, parameter, rank_conditions
from benchmarks.coverage import coverage, experiments
from tests.simulated import FREE, TRUTH, contrast_gain, counts, means


def test_profiles_match_lmfit():
    frame = means().drop(columns="sem")
    (fit,) = Problem("contrast-gain", frame, FREE).fit(8, intervals="profile").fits
    minimizer = lmfit.Minimizer(
        lambda p: contrast_gain(**p.valuesdict()) - frame.rate.to_numpy(),
        lmfit.create_params(**TRUTH),
    )
    theirs = lmfit.conf_interval(minimizer, minimizer.minimize(), sigmas=[0.95])
    for name in FREE:
        (_, low), _, (_, high) = theirs[name]
        assert fit.parameters[name].ci95 == pytest.approx((low, high), abs=0.005 * (high - low))


@pytest.mark.parametrize(("noise", "form"), [("Fano 2", "rates"), ("gain", "counts")])
def test_profile_intervals_cover_the_truth(noise, form):
    shares, misfits = coverage("profile", experiments(noise, form, trials=5, count=400))
    assert all(0.92 <= share <= 0.98 for share in shares.values()), shares
    assert misfits <= 0.01


def test_a_profile_shows_an_open_side_and_names_the_bound_that_others_hit():
    unsaturated = means(sem=3, c50=1.5, r_max=120, n=1.3)
    (fit,) = Problem("contrast-gain", unsaturated, FREE).fit(8, intervals="profile").fits
    low, high = fit.parameters["c50"].ci95
    assert low is not None and high is None and "not bounded above" in fit.parameters["c50"].note
    assert "c50 hit a bound" in fit.parameters["r_max"].note


class TwoWells(Model):
    """The loss has a shallow well at x = −1, beside a deeper one at x = 1."""

    x: float = parameter(-1, (-2, 2))

    def response(self, condition):
        contrast = condition.contrast[0]
        return 1 + contrast * (self.x**2 - 1) + (1 - contrast) * 0.3 * (self.x - 1)


def test_a_profile_restarts_from_a_better_optimum():
    problem = Problem(TwoWells, {"contrast": [0, 1], "rate": [1, 1], "sem": 1})
    assert problem.fit(1).fits[0].values["x"] < 0
    (fit,) = problem.fit(1, intervals="profile").fits
    assert fit.values["x"] == pytest.approx(1, abs=1e-3)
    assert any("better optimum" in notice for notice in fit.notices)


@pytest.mark.parametrize(("frame", "kind"), [(means(), "parametric"), (counts(), "over trials")])
def test_the_bootstrap_agrees_with_the_curvature_where_both_hold(frame, kind):
    problem = Problem("contrast-gain", frame, FREE)
    curvature, bootstrap = (problem.fit(8, intervals=m).fits[0] for m in ("curvature", "bootstrap"))
    assert f"The bootstrap is {kind}." in bootstrap.notices
    for name in FREE:
        ours, other = bootstrap.parameters[name].ci95, curvature.parameters[name].ci95
        assert ours != other and np.ptp(ours) == pytest.approx(np.ptp(other), rel=0.25)


def test_design_advice_finds_the_missing_kind_of_condition():
    result = Problem("contrast-gain", means(attention_gain=1).assign(attention=0), FREE).fit(8)
    candidates = {"contrast": [0.1, 0.0, 0.1, 1.0], "attention": [0, 1, 1, 1]}
    ranked = rank_conditions(result, candidates)
    assert ranked.attrs["parameter"] == "attention_gain"
    assert ranked["row"].tolist()[:2] == [3, 4]
    assert ranked["variance_removed"].tolist()[2:] == pytest.approx([0, 0], abs=1e-9)


def test_design_advice_predicts_the_variance_after_a_refit():
    frame = means()
    before = Problem("contrast-gain", frame, FREE).fit(8)
    best = rank_conditions(before, frame[["contrast", "attention"]], "c50").iloc[0]
    frame.loc[22] = [best.contrast, best.attention, best.predicted, 1.5]
    after = Problem("contrast-gain", frame, FREE).fit(8)
    ratio = after.fits[0].covariance[2][2] / before.fits[0].covariance[2][2]
    assert 1 - ratio == pytest.approx(best.variance_removed, rel=0.03)
