from dataclasses import replace

import numpy as np
import pytest

from attnfit.models.spiking.mt_pfc.model import MtPfc
from attnfit.papers.mt_pfc import measure_sets, measures, summarize
from attnfit.papers.mt_pfc.claims import all_claims
from attnfit.papers.mt_pfc.experiments import ANGLES, LESIONS, Measurements, ignites, run_experiment
from attnfit.papers.report import save_reproduction
from attnfit.progress import silent
from docs.generate import assert_current
from tests.papers.evidence import assert_all_can_fail, assert_broken


@pytest.fixture(scope="module")
def experiment():
    """The full network in shorter trials, with more bottom-up input to start its bump in time."""
    model = MtPfc(trials=3, settle_ms=0, cue_ms=700, delay_ms=400, count_ms=400, bottom_up=0.009)
    return run_experiment(model, np.array([0.0, 90.0, 180.0]))


def measurements(experiment):
    bumps = dict.fromkeys(("no gate", "printed gate", "printed 6D"), np.zeros(3, bool))
    return [Measurements(experiment, dict.fromkeys(LESIONS, experiment), bumps)]


def test_attention_raises_the_centre_and_lowers_the_surround(experiment):
    assert len(experiment.correct) >= 2
    ratio = measures.estimate(lambda e: measures.modulation_ratio(e)[0], experiment)
    assert ratio.value > 1.15
    terms = measures.cosine_terms(
        measures.modulation_ratio(experiment.of_trials(experiment.correct))
    )
    assert terms == pytest.approx((1.05, 0.3), abs=0.08)  # the paper's headline, from one seed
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


B, C, D = LESIONS
SHARP_AND_STRONG = {"stimulus_base_e": 0.1, "stimulus_tuned_e": 3, "bottom_up": 0.0028}
SHARP_AND_STRONG |= {"top_down_e": 0.24, "top_down_i": 0.064}
# What takes the intact network's place, and the claims that it breaks.
CHANGES = [
    ({"top_down_e": 0, "top_down_i": 0}, ["ratio: cosine", "Rise of the", "Rescaling", "Fig. 5D"]),
    (SHARP_AND_STRONG, ["Fig. 4"]),
    (B, ["Fig. 3B: Rescaled curves", "Power law, paper's"]),
    (C, ["Fig. 5C"]),
    (D, ["ratio: constant", "Fig. 2C"]),
]
# Fig. 6's other half: what takes each lesion's place.
SWAPS = [
    (B, "intact", ["Weak background: rescaled"]),
    (B, C, ["Weak background: response"]),
    (B, D, ["Weak background: ratio"]),
    (C, B, ["No bottom-up to I: rescaled"]),
    (C, D, ["No bottom-up to I: ratio"]),
    (D, B, ["No top-down to I: rescaled"]),
    (D, C, ["No top-down to I: response"]),
]


@pytest.fixture(scope="module")
def sets():
    return measure_sets(0, False, silent)


@pytest.mark.full
def test_the_paper_at_full_size(sets, tmp_path):
    found = summarize(sets)
    save_reproduction(found, tmp_path, seed=0, quick=False)
    assert_all_can_fail(found.claims, [*CHANGES, *SWAPS, (["cue alone"],)])
    assert_current(found)


@pytest.mark.full
@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # weak background silences the delay
@pytest.mark.parametrize(("change", "broken"), CHANGES)
def test_a_changed_network_breaks(sets, change, broken):
    if isinstance(change, str):
        changed = sets[0].lesions[change]
    else:
        changed = run_experiment(MtPfc(trials=16, **change), np.array([0.0, 90.0, 180.0]))
    assert_broken(all_claims(replace(sets[0], control=changed)), broken)


@pytest.mark.full
@pytest.mark.parametrize(("place", "other", "broken"), SWAPS)
def test_another_lesion_breaks_the_dissociation(sets, place, other, broken):
    lesions = sets[0].lesions
    swapped = lesions | {place: lesions.get(other, sets[0].control)}
    assert_broken(all_claims(replace(sets[0], lesions=swapped)), broken)


@pytest.mark.full
def test_a_stronger_projection_starts_a_bump_without_the_gate(sets):
    bumps = sets[0].bumps | {"no gate": ignites(MtPfc(trials=16, gate="off", bottom_up=0.015))}
    assert_broken(all_claims(replace(sets[0], bumps=bumps)), ["cue alone"])
