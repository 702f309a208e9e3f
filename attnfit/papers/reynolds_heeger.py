"""Reynolds & Heeger 2009, Fig. 2: the attention field's size sets the kind of gain."""

import numpy as np

from attnfit.models.reynolds_heeger import ReynoldsHeeger
from attnfit.papers.claims import Reproduction
from attnfit.papers.tools import above, below, draw_curves, panels, percent_change, respond
from attnfit.progress import Progress, silent
from attnfit.report.style import house_style

STIMULATION_SD = 5
"""In the paper's unit of space. It stands for `rf_diameter`, so every SD is divided by it."""


@house_style()
def reproduce(seed: int = 0, quick: bool = False, progress: Progress = silent) -> Reproduction:
    """Nothing here is random or slow, so `seed` and `quick` change nothing."""
    model = ReynoldsHeeger().replace(r_max=1.0, sigma=0.01)
    contrast = np.geomspace(1e-4, 1, 41)
    fields = np.geomspace(3, 30, 11)
    # Fig. 2A, then the stimulus of Fig. 2B under a growing attention field.
    away, attended = respond(
        model,
        contrast=contrast,
        size=np.array([3, *[5] * len(fields)])[:, None] / STIMULATION_SD,
        attention_size=np.array([30, *fields])[:, None] / STIMULATION_SD,
        attention=np.array([0, 1])[:, None, None],
    )
    progress("Figures", 1, 1)
    gain = percent_change(attended, away)
    strongest = contrast[np.argmax(attended - away, axis=1)]

    figure, axes = panels("Fig. 2: contrast gain and response gain (simulated)", 3)
    for i, title in enumerate(("A: stimulus 3, attention field 30", "B: stimulus 5, field 3")):
        curves = {"attend away": away[i], "attend in": attended[i]}
        labels = {"xlabel": "Contrast", "ylabel": "Response", "ylim": (0, 1.6)}
        draw_curves(axes[i], contrast, curves, title=title, xscale="log", **labels)
    draw_curves(
        axes[2],
        fields,
        {"lowest contrast": gain[1:, 0], "full contrast": gain[1:, -1]},
        title="Stimulus 5: the switch",
        xlabel="SD of the attention field",
        ylabel="Gain from attention (%)",
    )
    claims = [
        above("Large field: gain at low contrast, %", "large", gain[0, 0], 50, "Fig. 2A"),
        below("Large field: gain at full contrast, %", "about none", gain[0, -1], 5, "Fig. 2A"),
        below(
            "Large field: contrast of the largest increase", "middle", strongest[0], 0.1, "Fig. 2A"
        ),
        above("Small field: gain at full contrast, %", "large", gain[1, -1], 20, "Fig. 2B"),
        above(
            "Small field: increase at full contrast, as a share of the largest",
            "the largest",
            (attended - away)[1, -1] / (attended - away)[1].max(),
            0.9,
            "Fig. 2B",
        ),
        below(
            "Gain at full contrast as the field grows: largest step, points",
            "falls",
            np.diff(gain[1:, -1]).max(),
            0,
            "Fig. 2",
        ),
    ]
    paper = "Reynolds & Heeger (2009), Neuron 61:168"
    return Reproduction(model.name, paper, claims, {"fig2": figure})
