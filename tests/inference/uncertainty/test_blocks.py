"""Blocks, drift and artefacts in one neuron's trials. All data here are simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from attnfit import Problem, read_table
from attnfit.data.neurons import split_neurons
from attnfit.inference.problem.trial_notices import trial_notices
from attnfit.inference.uncertainty.blocks import blocks_of
from attnfit.inference.uncertainty.scatter import fitted_noises
from attnfit.notices import code_of
from benchmarks.blocks import FREE, claimed, simulated

TEN = "random", [32] * 10


def notices_by_code(frame, **reading):
    table = read_table(frame, **reading)
    return {code_of(notice): notice for notice in trial_notices(table, split_neurons(table))}


@pytest.mark.parametrize("seed", range(5))
def test_the_jackknife_is_a_t_test_over_the_blocks_means(seed):
    rng, each = np.random.default_rng(seed), 2 + seed
    block = np.repeat(np.arange(2 * each), 6)
    rate = rng.normal(20, 3, 2 * each)[block] + rng.normal(size=len(block))
    frame = pd.DataFrame({"contrast": 1, "attention": block % 2, "block": block, "rate": rate})
    (neuron,) = split_neurons(read_table(frame))
    blocks, difference = blocks_of(neuron), np.array([[-1.0], [1.0]])
    means = frame.groupby("block")["rate"].mean().to_numpy()
    expected = stats.ttest_ind(means[1::2], means[::2])
    error = blocks.covariance(difference, np.ones(2)).item() ** 0.5
    assert np.diff(neuron.rate).item() / error == pytest.approx(expected.statistic)
    assert blocks.contrast_dof(difference, np.ones(2)).item() == pytest.approx(expected.df)


def test_estimates_that_trade_off_still_cancel():
    (neuron,) = split_neurons(read_table(simulated(*TEN, 1.3, 0.2, neurons=1)))
    blocks, variance = blocks_of(neuron), neuron.rate / neuron.exposure
    loose, tight = np.random.default_rng(0).normal(size=(2, len(neuron)))
    pair = np.column_stack([1e3 * loose, tight - 1e3 * loose])

    def widened(contrasts):
        independent = contrasts.T @ (variance[:, None] * contrasts)
        return blocks.widen(contrasts, variance, independent, np.full(len(independent), 300))[0]

    assert widened(pair).sum() == pytest.approx(widened(tight[:, None]).item(), rel=0.3)


def test_a_contrast_within_blocks_is_not_widened_by_their_gain():
    """Given each block's total, the attended share of its Poisson spikes is binomial."""
    rng, block, attention = np.random.default_rng(0), *np.divmod(np.arange(80).repeat(4), 2)
    widths = []
    for _ in range(20):
        count = rng.poisson(40 * rng.lognormal(0, 0.3, 40)[block])
        frame = pd.DataFrame({"attention": attention, "block": block, "count": count})
        problem = Problem("response-gain", frame.assign(contrast=1, duration=1), FREE[::4])
        noise = fitted_noises(problem, problem.neurons, [problem.neurons[0].rate])[0]
        log_ratio = (np.array([-1, 1]) / problem.neurons[0].rate)[:, None]
        widths.append((noise.contrast_errors(log_ratio)[0].item() * count.sum() / 4) ** 0.5)
    assert np.mean(widths) == pytest.approx(1, abs=0.15)


def test_drift_passes_for_attention_only_without_the_block_column():
    null = simulated(*TEN, gain=1.0, drift=0.2, neurons=60)
    assert claimed(Problem("response-gain", null.drop(columns="block"), FREE).fit(4)) > 0.25
    assert claimed(Problem("response-gain", null, FREE).fit(4)) < 0.12
    real = simulated(*TEN, gain=1.8, drift=0.2, neurons=20)
    assert claimed(Problem("response-gain", real, FREE).fit(4)) > 0.85


@pytest.mark.parametrize("intervals", ["curvature", "profile", "bootstrap"])
def test_every_kind_of_interval_allows_for_blocks(intervals):
    def fitted(frame):
        result = Problem("response-gain", frame, FREE).fit(4, intervals=intervals, resamples=100)
        return result.fits[0]

    frame = simulated(*TEN, gain=1.3, drift=0.4, neurons=1)
    blocked, plain = (
        np.diff(np.log(fitted(table).parameters["attention_gain"].ci95))
        for table in (frame, frame.drop(columns="block"))
    )
    assert blocked > 1.5 * plain
    two = fitted(simulated("alternating", [160, 160], gain=1.3, drift=0.2, neurons=1))
    assert two.parameters["attention_gain"].ci95 == (None, None)
    assert "blocks_confounded" in map(code_of, two.notices)


def test_drift_is_noticed_in_the_order_of_the_trial_column():
    steady, drifting = (simulated(*TEN, 1.3, drift, neurons=1) for drift in (0, 0.4))
    assert not notices_by_code(steady.drop(columns="block")) and not notices_by_code(drifting)
    shuffled = (
        drifting.drop(columns="block").assign(trial=range(320)).sample(frac=1, random_state=0)
    )
    assert "drift" in notices_by_code(shuffled)
    assert not notices_by_code(shuffled.drop(columns="trial"))
    assert not notices_by_code(steady.drop(columns="block").sort_values(["contrast", "count"]))


def test_an_artefact_is_named_and_kept():
    frame = simulated(*TEN, 1.3, 0, neurons=3).assign(trial=np.tile(np.arange(1, 321), 3))
    frame.loc[400, "count"] += 100
    problem = Problem("response-gain", frame, FREE)
    (notice,) = (notice for notice in problem.notices if code_of(notice) == "artefact_trial")
    assert "One trial" in notice and "row 401 ('1'" in notice and "trial 81" in notice
    assert problem.neurons[1].n_trials.sum() == 320


def test_a_name_in_two_sessions_is_noticed_and_the_remedy_works():
    frame = simulated(*TEN, 1.3, 0, neurons=4)
    frame = frame.assign(session=frame["neuron"] // 2, unit=frame["neuron"] % 2).drop(
        columns="neuron"
    )
    assert notices_by_code(frame)["name_joins_sessions"].endswith("--neuron-id session,unit.")
    assert not notices_by_code(frame, neuron_id="session,unit")
