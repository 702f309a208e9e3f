"""Table 3: which mechanisms each effect needs, found by switching them off one at a time."""

from collections.abc import Callable, Mapping

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from attnfit.models.kit.maths import power
from attnfit.models.microcircuit.model import Inputs, Layer4, Layer23, Microcircuit
from attnfit.papers.microcircuit.experiment import Experiment, Outcome
from attnfit.papers.tools import Part, below, panels
from attnfit.progress import Progress


class Unnormalized(Microcircuit):
    """No cell is divided by its own drive. Feedback goes too, since it would then run away."""

    def layer4_target(self, inputs: Inputs, r2: Layer23) -> Layer4:
        relative = inputs.excitation / power(self.v_in, self.p_e)
        return relative * inputs.spatial_gain / (1 + self.suppression(inputs, r2))

    def layer23_target(self, inputs: Inputs, r4: Layer4) -> Layer23:
        return self.pool(inputs.pooling, r4) * inputs.feature_gain


WITHOUT: dict[str, Callable[[Microcircuit], Microcircuit]] = {
    "amplification": lambda model: model.replace(v_fef=0.0, v_pfc=0.0, v_feedback=0.0),
    "normalization": lambda model: Unnormalized().replace(**vars(model)),
    "pooling": lambda model: model.replace(pool_reach=0),
    "feature suppression": lambda model: model.replace(v_feat=0.0),
    "surround suppression": lambda model: model.replace(v_sur=0.0),
}

NEEDED = 0.5
"""A mechanism is needed if less than this share of the effect is left without it."""

TABLE_3 = {
    "2": ("Spatial bias", ("amplification", "pooling", "feature suppression")),
    "4": ("Feature-based bias", ("amplification", "feature suppression")),
    "5": ("Contrast gain", ("amplification", "normalization")),
    "6": ("Response gain", ("amplification", "normalization", "surround suppression")),
    "7": ("Scaling", ("amplification",)),
    "8a": ("Sharpening", ("amplification", "feature suppression")),
    "9b": ("Modulated surround", ("amplification", "surround suppression")),
}
"""By figure: the effect and its mechanisms, with the columns taken from section 3's prose."""


def lesions(
    experiments: Mapping[str, Experiment],
    intact: Mapping[str, Outcome],
    quick: bool,
    progress: Progress,
) -> Part:
    """A quick run switches off only the mechanisms that the table marks."""
    remaining, claims = np.full((len(TABLE_3), len(WITHOUT)), np.nan), []
    for row, (figure, (effect, needed)) in enumerate(TABLE_3.items()):
        experiment = experiments[figure]
        for column, (mechanism, switch_off) in enumerate(WITHOUT.items()):
            if mechanism in needed or not quick:
                left = experiment.run(switch_off(experiment.model)).effect
                remaining[row, column] = left / intact[figure].effect
        shares = {m: share for m, share in zip(WITHOUT, remaining[row], strict=True) if m in needed}
        spared = " or ".join(mechanism for mechanism, share in shares.items() if share >= NEEDED)
        name = f"{effect} without {' or '.join(needed)}: largest share left"
        most = round(np.max(list(shares.values())), 4) + 0.0
        note = f"In this circuit, {effect.lower()} persists without {spared}." if spared else ""
        shown = most if intact[figure].effect > 0 else np.nan
        claims.append(below(name, "needs each", shown, NEEDED, "Table 3", note))
        progress("Switching mechanisms off", row + 1, len(TABLE_3))
    return claims, {"table3": _draw(remaining)}


def _draw(remaining: Float[np.ndarray, "effects mechanisms"]) -> Figure:
    figure, (axes,) = panels("Table 3: share of each effect left without a mechanism (simulated)")
    figure.set_size_inches(7, 3.8)
    axes.imshow(remaining, cmap="Oranges_r", vmin=-1.5, vmax=1, aspect="auto")
    for row, (_, needed) in enumerate(TABLE_3.values()):
        for column, mechanism in enumerate(WITHOUT):
            if np.isfinite(share := remaining[row, column]):
                box = {"fc": "white", "lw": 1} if mechanism in needed else None
                axes.text(column, row, f"{share:z.2f}", ha="center", va="center", bbox=box)
    axes.set_xticks(range(len(WITHOUT)), [name.replace(" ", "\n") for name in WITHOUT])
    axes.set_yticks(range(len(TABLE_3)), [f"{e} (Fig. {f})" for f, (e, _) in TABLE_3.items()])
    axes.set_title("Boxes mark the mechanisms that the paper names")
    axes.tick_params(length=0)
    return figure
