"""Beuth & Hamker 2015: Figs. 2 to 11, Table 3 and section 4.5."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from attnfit.models.microcircuit.model import Microcircuit
from attnfit.papers.claims import Claim, Reproduction
from attnfit.papers.microcircuit import competition, curves, pooling, surround
from attnfit.papers.microcircuit.experiment import Experiment, Outcome
from attnfit.papers.microcircuit.mechanisms import lesions
from attnfit.papers.tools import Part, below, panels
from attnfit.progress import Progress, silent
from attnfit.report.style import GREY, RED, house_style

# fmt: off
EXPERIMENTS = {
    "2": Experiment(
        competition.spatial_bias,
        {"tuning_decay": 6}, guessed={"v_feat": 2.5, "v_fef": 2, "baseline": 0.15}),
    "3a": Experiment(
        competition.feature_pooling, {"tuning_decay": 6}, guessed={"v_feat": 2.75, "v_fef": 1}),
    "3b": Experiment(
        competition.overlapping_gratings, {"tuning_floor": 0.15}, guessed={"v_feat": 3.5}),
    "3c-e": Experiment(
        competition.sensory_interaction,
        {"tuning_floor": 0.1}, guessed={"v_feat": 3.5, "p_feat": 3, "v_fef": 1.25},
        if_it_fails="Attention biases this circuit more strongly than it does V4; a smaller "
        "v_fef brings both attended slopes within the tolerance."),
    "3f": Experiment(
        competition.plaids,
        {"tuning_floor": 0.15}, guessed={"v_feat": 3.5, "p_feat": 2.5, "baseline": 0.05}),
    "4": Experiment(
        competition.feature_bias,
        {"tuning_floor": 0.1}, guessed={"p_feat": 3, "v_pfc": 0.17, "baseline": 0.15}),
    "5": Experiment(curves.contrast_gain, {}, guessed={"v_in": 2, "p_e": 1.75}),
    "6": Experiment(curves.mixed_gain, {"v_sur": 1}),
    "7": Experiment(
        curves.scaling,
        {"v_sur": 0.75, "tuning_floor": 0.1}, guessed={"v_in": 2, "p_e": 1.5, "baseline": 0.1},
        if_it_fails="The peak is near saturation, so attention raises the flanks more. Stronger "
        "surround suppression lessens this."),
    "8a": Experiment(
        curves.sharpening,
        {"tuning_floor": 0.3, "pfc_decay": 4.0}, guessed={"v_feat": 2, "p_feat": 3}),
    "8b": Experiment(
        curves.tuning_in_competition,
        {"tuning_decay": 6}, guessed={"v_feat": 2.4, "p_feat": 3.5, "v_pfc": 0.25},
        if_it_fails="The competition is nearly winner-take-all: attending the distractor flattens "
        "the target's tuning curve instead of scaling it."),
    "9a": Experiment(
        surround.size_tuning, {"v_in": 0.5, "p_e": 0.75, "p_pool": 2, "v_sur": 0.8, "p_sur": 2}),
    "9b": Experiment(
        surround.attended_surround, {"v_in": 1.6, "p_e": 1.25, "v_sur": 0.55, "p_sur": 2.5}),
    "10": Experiment(surround.competition_with_surround, {}),
    "11": Experiment(pooling.with_and_without_pooling, {}),
}
# fmt: on


@house_style()
def reproduce(seed: int = 0, quick: bool = False, progress: Progress = silent) -> Reproduction:
    """Nothing here is random, so `seed` changes nothing."""
    tuned, standard = {}, {}
    for done, (figure, experiment) in enumerate(EXPERIMENTS.items(), 1):
        tuned[figure] = experiment.run(experiment.model)
        if experiment.values or experiment.guessed:
            standard[figure] = experiment.run(experiment.standard_model)
        progress("Figures", done, len(EXPERIMENTS))
    claims = [
        claim if claim.holds else replace(claim, note=EXPERIMENTS[figure].if_it_fails or claim.note)
        for figure, outcome in tuned.items()
        for claim in outcome.claims
    ]
    figures = {f"fig{figure}": outcome.draw() for figure, outcome in tuned.items()}
    parts = lesions(EXPERIMENTS, tuned, quick, progress), _on_standard_values(tuned, standard)
    for found, drawn in parts:
        claims, figures = claims + found, figures | drawn
    guesses = ", ".join(figure for figure, experiment in EXPERIMENTS.items() if experiment.guessed)
    notice = (
        f"For Figs. {guesses}, which parameter takes which value of Table 1 is partly a guess. "
        "The grid, the stimuli and the criteria are this project's own."
    )
    paper = "Beuth & Hamker (2015), Vision Research 116:241"
    return Reproduction(Microcircuit.name, paper, claims, figures, [notice])


def _on_standard_values(tuned: Mapping[str, Outcome], standard: Mapping[str, Outcome]) -> Part:
    """Section 4.5: one set of values gives every effect but Fig. 9a's growing receptive field."""
    pairs = {
        figure: list(zip(tuned[figure].claims, outcome.claims, strict=True))
        for figure, outcome in standard.items()
    }
    lost = [
        f"Fig. {figure} ({after.ours:.2g}, must be {after.criterion})"
        for figure, both in pairs.items()
        for before, after in both
        if before.holds and not after.holds and figure != "9a"
    ]
    _, growth = standard["9a"].claims
    claims = [
        Claim(
            "Effects lost on the standard values, Fig. 9a apart",
            0,
            len(lost),
            not lost,
            "none",
            "Sec. 4.5",
            note=f"Lost: {'; '.join(lost)}. Table 1 strengthens the surround there."
            if lost
            else "",
        ),
        below(
            "On them, the best size at 6% contrast over that at 100%",
            "not larger",
            growth.ours,
            1,
            "Sec. 4.5",
        ),
    ]

    figure, (axes,) = panels("Section 4.5: claims that hold (simulated)")
    figure.set_figwidth(7)
    places = np.arange(len(pairs))
    axes.bar(places, [len(both) for both in pairs.values()], 0.84, color="0.88", label="tested")
    for side, label in enumerate(("Table 1's values", "standard values")):
        holding = [sum(bool(pair[side].holds) for pair in both) for both in pairs.values()]
        axes.bar(places + 0.36 * (side - 0.5), holding, 0.34, color=(GREY, RED)[side], label=label)
    axes.set_xticks(places, list(pairs))
    axes.set(xlabel="Figure", ylabel="Claims", yticks=range(4), ylim=(0, 3.6))
    axes.legend(ncols=3, loc="upper left")
    return claims, {"section4_5": figure}
