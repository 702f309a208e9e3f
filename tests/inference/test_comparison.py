import numpy as np
import pytest
from scipy import optimize

from attnfit import InputError, JointProblem, compare, load_result, read_table
from attnfit.data.neurons import split_neurons
from attnfit.inference.comparison_scores import fold_numbers
from benchmarks.tools import contrast_design, simulated_population
from tests.simulated import ATTENDED, CONTRAST, FREE, TRUTH, contrast_gain, counts, means

GAINS = ["contrast-gain", "response-gain", "activity-gain"]


@pytest.mark.parametrize("neurons", [1, 6])
@pytest.mark.parametrize("generator", GAINS)
def test_the_generating_gain_model_wins(generator, neurons):
    frame = simulated_population(generator, contrast_design(), [TRUTH] * neurons, trials=60)
    ranking = compare(frame, GAINS).ranking
    assert ranking[0].model == generator
    assert [standing.verdict for standing in ranking] == ["best", "worse", "worse"]
    assert ranking[0].log_evidence > max(standing.log_evidence for standing in ranking[1:]) + 3
    if neurons > 1:  # six clear cases on a flat prior over three models
        assert ranking[0].share == pytest.approx(7 / 9, abs=0.04)


def test_models_that_the_data_cannot_tell_apart_tie():
    ranking = compare(means(attention_gain=1), GAINS).ranking
    assert [standing.verdict for standing in ranking] == ["best", "tie", "tie"]


def test_cross_validation_matches_refits_by_scipy():
    frame, guessed = means(), np.empty(22)
    folds = fold_numbers(split_neurons(read_table(frame))[0], 5, seed=0)
    for fold in range(5):
        seen = folds != fold
        found = optimize.least_squares(
            lambda p, seen=seen: (contrast_gain(*p) - frame.rate)[seen], [*TRUTH.values()]
        )
        guessed[~seen] = contrast_gain(*found.x)[~seen]
    expected = 1 - ((frame.rate - guessed) ** 2).mean() / frame.rate.var(ddof=0)
    assert compare(frame, GAINS[:1]).ranking[0].cv_r2 == pytest.approx(expected, abs=1e-5)


def test_a_fold_holds_out_whole_time_courses():
    neuron = split_neurons(read_table("reynolds1999"))[0]
    folds = fold_numbers(neuron, 2, seed=0)
    assert set(folds) == {0, 1} and all(np.ptp(folds[neuron.series == s]) == 0 for s in range(4))


def test_all_models_share_one_dispersion_however_the_spikes_come():
    trials = counts(shape=4)
    summed = trials.groupby(["contrast", "attention"], as_index=False).sum()
    by_trial, whole = (compare(frame, GAINS, folds=0).neurons for frame in (trials, summed))
    assert len({row["inflation"] for row in whole}) == 1 and whole[0]["inflation"] > 1.5
    assert [row["aicc"] for row in by_trial] == pytest.approx([r["aicc"] for r in whole], rel=1e-4)


@pytest.mark.parametrize("given", [{"folds": 10**9}, {"folds": 1}, {"evidence": "exact"}])
def test_options_past_their_limits_are_refused(given):
    with pytest.raises(InputError, match=r"use 2 to 100|kind of evidence"):
        compare(means(), GAINS, **given)


def test_a_model_that_ignores_a_column_is_marked():
    (standing,) = compare(means().assign(size=np.linspace(1, 2, 22)), GAINS[:1]).ranking
    assert standing.cannot_express == ["attention_size", "size"]


@pytest.mark.parametrize(("rows", "message"), [(4, "too few for 5 folds"), (5, "for the AICc")])
def test_too_few_points_are_refused(rows, message):
    with pytest.raises(InputError, match=message):
        compare(means().iloc[:rows], GAINS)


def test_a_joint_fit_matches_scipy_and_reopens(tmp_path):
    frames = [means(0), means(1, r_max=70, c50=0.3)]
    result = JointProblem("contrast-gain", frames, "n,attention_gain", free=FREE).fit(4)

    def residuals(p):
        own = zip(frames, (p[:3], p[3:6]), strict=True)
        return np.concatenate(
            [(contrast_gain(*q, *p[6:], CONTRAST, ATTENDED) - f.rate) / 1.5 for f, q in own]
        )

    theirs = optimize.least_squares(residuals, [40, 5, 0.15, 70, 5, 0.3, 2, 1.6])
    assert result.status == "converged" and result.joint["n_free"] == 8
    assert result.joint["loss"] == pytest.approx(2 * theirs.cost, rel=1e-5)
    assert result.separate["loss"] < result.joint["loss"]
    assert [fit.values["c50"] for fit in result.fits] == pytest.approx(theirs.x[[2, 5]], rel=1e-3)
    error = np.linalg.inv(theirs.jac.T @ theirs.jac)[6, 6] ** 0.5
    assert np.ptp(result.shared["n"].ci95) == pytest.approx(2 * 1.96 * error, rel=0.01)

    reopened = load_result(result.save(tmp_path))
    assert reopened.fits == result.fits and reopened.shared == result.shared
    assert reopened.rerun().joint == result.joint


def test_a_joint_fit_takes_each_table_in_its_own_unit_and_direction():
    frames, shared = [means(0), means(1, r_max=70, c50=0.3)], "n,attention_gain"
    other = frames[1].assign(rate=frames[1].rate * 1e6, sem=1.5e6, direction=135)
    usual, mixed = (
        JointProblem("contrast-gain", [frames[0], second], shared, free=FREE).fit(4)
        for second in (frames[1], other)
    )
    assert mixed.shared["n"].ci95 == pytest.approx(usual.shared["n"].ci95, rel=1e-3)
    assert mixed.fits[1].values["r_max"] == pytest.approx(1e6 * usual.fits[1].values["r_max"], 1e-3)
    assert mixed.fits[1].values["preferred"] == 135


def test_a_notice_about_one_model_names_it():
    notices = compare("martinez2002", ["response-gain", "feature-similarity"], folds=0).notices
    held = [notice.split(":")[0] for notice in notices if "can carry" in notice]
    assert held == ["response-gain on martinez2002", "feature-similarity on martinez2002"]
    assert any(notice.startswith("martinez2002 assumes") for notice in notices)
