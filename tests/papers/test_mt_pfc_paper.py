from dataclasses import replace

import numpy as np
import pytest

from attnfit.models.spiking.mt_pfc.model import MtPfc
from attnfit.papers.mt_pfc import measures, reproduce, summarize
from attnfit.papers.mt_pfc.experiments import ANGLES, LESIONS, Measurements, run_experiment


@pytest.fixture(scope="module")
def experiment():
    """The full network in shorter trials, with more bottom-up input to start its bump in time."""
    model = MtPfc(trials=3, settle_ms=0, cue_ms=700, delay_ms=400, count_ms=400, bottom_up=0.009)
    return run_experiment(model, np.array([0.0, 90.0, 180.0]))


def measurements(experiment):
    bumps = dict.fromkeys(("no gate", "printed gate", "printed 6D"), np.zeros(3, bool))
    return Measurements(experiment, dict.fromkeys(LESIONS, experiment), bumps)


def test_attention_raises_the_centre_and_lowers_the_surround(experiment):
    assert len(experiment.correct) >= 2
    ratio = measures.estimate(lambda e: measures.modulation_ratio(e)[0], experiment)
    assert ratio.value > 1.15
    assert measures.estimate(measures.surround_ratio, experiment).value < 0.9


def test_measures_find_a_gain_that_was_put_in(experiment):
    gain = 1.1 + 0.2 * np.cos(np.radians(ANGLES))
    tests = np.radians([*experiment.directions, 0])[:, None]
    tuned = np.tile(10 + 30 * np.exp(2 * (np.cos(np.radians(ANGLES) - tests) - 1)), (3, 1, 1))
    made = replace(
        experiment,
        unattended=replace(experiment.unattended, mt=tuned[:, [0, -1]]),
        attended=replace(experiment.attended, mt=tuned * gain),
    )
    assert measures.cosine_terms(measures.modulation_ratio(made)) == pytest.approx((1.1, 0.2), 0.01)
    assert measures.rescaling(made) == pytest.approx([1 / 1.3, 1 / 0.9], 0.01)
    assert measures.scaling_residual(made) < 0.1


def test_the_jackknife_of_a_mean_is_its_standard_error(experiment):
    rates = experiment.attended.mt[experiment.correct, 0, 0]
    found = measures.estimate(lambda e: e.attended.mt[:, 0, 0].mean(), experiment)
    assert found == pytest.approx((rates.mean(), rates.std(ddof=1) / np.sqrt(len(rates))))


def test_an_intact_network_fails_the_claims_about_lesions(experiment):
    found = summarize(measurements(experiment))
    verdicts = {
        claim.figure: claim.holds for claim in found.claims if "lost" in str(claim.published)
    }
    assert not verdicts["Fig. 6C"] and not verdicts["Fig. 6D"]
    assert all(claim.error is not None for claim in found.claims)
    assert list(found.figures) == ["fig2", "fig3", "fig4", "fig5", "fig6"]


def test_without_any_bump_claims_fail_and_the_failures_are_counted(experiment):
    never = replace(experiment.attended, bump=np.zeros_like(experiment.attended.bump))
    found = summarize(measurements(replace(experiment, attended=never)))
    assert not any(claim.holds for claim in found.claims if "bump" not in claim.name)
    assert "3 failed" in found.notices[0]


@pytest.mark.full
def test_the_paper_at_full_size():
    holding = {claim.name for claim in reproduce().claims if claim.holds}
    bumps = {
        f"Share of trials with a bump: {x}" for x in ("cue and gate", "gate alone", "cue alone")
    }
    assert holding >= bumps | {"Modulation ratio: constant", "Modulation ratio: cosine"}
    assert len(holding) >= 20
