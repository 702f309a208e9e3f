"""Fig. 11: attention to part of the receptive field, with a pooling layer and without one."""

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

from attnfit.compute.precision import computing_in
from attnfit.compute.programs import program
from attnfit.models.kit.base import Model
from attnfit.models.microcircuit.grid import EDGE, RF_WIDTH
from attnfit.models.microcircuit.model import Microcircuit
from attnfit.models.reynolds_heeger import ReynoldsHeeger
from attnfit.papers.microcircuit.experiment import Outcome
from attnfit.papers.tools import above, below, design, draw_curves, panels, percent_change, respond

OFFSET = 0.4
"""The paper attends 'the periphery of the receptive field': here, its outermost positions."""
_PAIR = {"contrast2": 1, "direction2": 180, "size": 0.2, "size2": 0.2}
_layers = program(Microcircuit.layers)


def with_and_without_pooling(model: Microcircuit, single: Model | None = None) -> Outcome:
    """`single` is the model of one layer; by default, Reynolds & Heeger's as published."""
    table, _ = design(position=-OFFSET, position2=OFFSET, attention=[0, 1], **_PAIR)
    with computing_in("float64"):
        readout = jnp.array([model.readout_ms])
        layers = _layers(model, table.conditions(), readout)
    layer4, layer23 = (np.asarray(layer)[:, 0, :, 0] for layer in layers)

    # Moving the stimuli past one neuron maps the single layer's population.
    place = np.linspace(-1, 1, 41)
    offset = np.array([OFFSET, 0.2])[:, None, None]
    single_layer, nearer = respond(
        single or ReynoldsHeeger().replace(r_max=1.0),
        position=-offset - place,
        position2=offset - place,
        attention=np.array([[0], [1]]),
        **_PAIR,
    )

    def centre_gain(rates: np.ndarray) -> float:
        return percent_change(*rates[::-1, rates.shape[1] // 2])

    def draw() -> Figure:
        figure, axes = panels(f"Fig. 11: attending the preferred stimulus, at −{OFFSET}", 3)
        profiles = {
            "Simulated layer 4": layer4,
            "Simulated layer 2/3, which pools": layer23,
            "Reynolds & Heeger's single layer": single_layer,
        }
        for panel, (title, rates) in zip(axes, profiles.items(), strict=True):
            reach = 1 if rates is single_layer else EDGE / RF_WIDTH
            panel.axvline(0, color="0.6", ls=":", label="recorded")
            draw_curves(
                panel,
                np.linspace(-reach, reach, rates.shape[1]),
                {"attend away": rates[0], "attend": rates[1]},
                title=title,
                xlim=(-1, 1),
                xlabel="Position (receptive fields)",
                ylabel="Response",
            )
        return figure

    claims = [
        above("With pooling: gain at the centre, %", "a rise", centre_gain(layer23), 5, "Fig. 11b"),
        below(
            "Without (reynolds-heeger): the same",
            "a fall",
            centre_gain(single_layer),
            0,
            "Fig. 11d",
            f"The stimuli are at ±{OFFSET}. At ±0.2, where the attention field reaches the "
            f"centre, the gain is {centre_gain(nearer):+.1f}%.",
        ),
    ]
    return Outcome(claims, draw)
