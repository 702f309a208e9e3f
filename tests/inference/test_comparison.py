import numpy as np
import pytest
from scipy import optimize

from attnfit import InputError, JointProblem, compare, load_result, read_table
from attnfit.data.neurons import split_neurons
from attnfit.inference.comparison_scores import fold_numbers
from benchmarks.tools import contrast_design, simulated_population
from tests.simulated import ATTENDED, CONTRAST, FREE, TRUTH, contrast_gain, means

GAINS = ["contrast-gain", "response-gain", "activity-gain"]


@pytest.mark.parametrize("neurons", [1, 6])
@pytest.mark.parametrize("generator", GAINS)
def test_the_generating_gain_model_wins(generator, neurons):
    frame = simulated_population(generator, contrast_design(), [TRUTH] * neurons, trials=60)
    ranking = compare(frame, GAINS).ranking
    assert ranking[0].model == generator
    assert [standing.verdict for standing in ranking] == ["best", "worse", "worse"]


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
