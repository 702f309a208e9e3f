"""Figs. 5 to 8: what attention does to contrast responses and to tuning curves."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from attnfit.models.microcircuit.grid import N_FEATURES
from attnfit.models.microcircuit.model import Microcircuit
from attnfit.papers.claims import close_to, fitted
from attnfit.papers.microcircuit.experiment import Outcome, draw_recorded, record
from attnfit.papers.tools import (
    Responses,
    above,
    below,
    down,
    draw_curves,
    panels,
    percent_change,
)

CONTRASTS = np.geomspace(1 / 128, 1, 15)
TURNS = np.arange(-N_FEATURES // 2, N_FEATURES // 2 + 1) / N_FEATURES
"""Stimuli that fall on the circuit's own features, from opposite through preferred to opposite."""
PEAK = N_FEATURES // 2
SAME_WIDTH = 10
"""The change of a tuning curve's width, in percent, up to which it counts as scaled."""

_SPATIAL = {"attend away": "attention == 0", "attend in": "attention == 1"}


def _beside_the_data(
    title: str,
    dataset: str,
    column: str,
    series: Mapping[str, str],
    x: Responses,
    rates: Responses,
    **labels: Any,
) -> Figure:
    figure, (recorded, simulated) = panels(title, 2)
    figure.set_size_inches(8, 3.3)
    draw_recorded(recorded, dataset, column, series, **labels)
    curves = dict(zip(series, rates, strict=True))
    draw_curves(simulated, x, curves, title="Simulated", ylabel="Response", **labels)
    simulated.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _contrast_figure(title: str, dataset: str, rates: Responses) -> Figure:
    figure = _beside_the_data(title, dataset, "contrast", _SPATIAL, CONTRASTS, rates)
    recorded, simulated = figure.axes
    lowest = min(x for x in np.ravel(recorded.lines[0].get_xdata()) if x > 0)
    recorded.set_xscale("symlog", linthresh=lowest, linscale=0.4)
    ticks = [0, *(tick for tick in (0.01, 0.1, 1) if tick > lowest)]
    recorded.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    recorded.set(xlabel="Contrast (assumed)", xlim=(-lowest / 3, 1.3))
    simulated.set(xscale="log", xlabel="Contrast")
    return figure


def _gains(rates: Responses) -> tuple[float, float]:
    """Attention's gain in percent where the unattended response is a quarter up, and at the top."""
    away, attended = rates
    gain = percent_change(attended, away)
    return float(np.interp(away[-1] / 4, away, gain)), float(gain[-1])


def _width(rates: Responses) -> float:
    """The share of the circle over which the response is above half way from trough to peak."""
    fine = np.interp(np.linspace(-0.5, 0.5, 20_001), TURNS, rates)
    return float(np.mean(fine > (fine.max() + fine.min()) / 2))


def contrast_gain(model: Microcircuit) -> Outcome:
    rates = record(model, contrast=CONTRASTS, size=0.2, attention=down(0, 1), attention_size=2.2)
    low, full = _gains(rates)
    claims = [
        above("Wide attention: gain at low contrast, %", "large", low, 20, "Fig. 5"),
        fitted(
            below("The same at full contrast, %", "about none", abs(full), 5, "Fig. 5"),
            "The unit of distance in Eq. 2 was chosen for this.",
        ),
    ]
    return Outcome(
        claims, lambda: _contrast_figure("Fig. 5: contrast gain", "reynolds2000", rates), low - full
    )


def mixed_gain(model: Microcircuit, size: float = 1) -> Outcome:
    rates = record(model, contrast=CONTRASTS, size=size, attention=down(0, 1))
    low, full = _gains(rates)
    claims = [
        above("Matched attention: gain at full contrast, %", "remains", full, 5, "Fig. 6"),
        above("Gain at low contrast less that, points", "larger", low - full, 5, "Fig. 6"),
    ]
    title = "Fig. 6: a mix of contrast gain and response gain"
    return Outcome(
        claims, lambda: _contrast_figure(title, "williford2006", rates), min(full, low - full)
    )


def scaling(model: Microcircuit, size: float = 1) -> Outcome:
    away, attended = rates = record(model, orientation=180 * TURNS, size=size, attention=down(0, 1))
    gain = percent_change(attended[PEAK], away[PEAK])
    widening = percent_change(_width(attended), _width(away))

    def draw() -> Figure:
        title, x = "Fig. 7: spatial attention and tuning", 180 * TURNS
        return _beside_the_data(
            title, "mcadams1999", "orientation", _SPATIAL, x, rates, xlabel="Orientation (°)"
        )

    claims = [
        above("Gain at the preferred orientation, %", "an increase", gain, 5, "Fig. 7"),
        close_to("Change of the tuning width, %", 0, widening, SAME_WIDTH, figure="Fig. 7"),
    ]
    return Outcome(claims, draw, gain)


def sharpening(model: Microcircuit) -> Outcome:
    direction = 360 * TURNS
    away, attended = rates = record(
        model, direction=direction, attended_direction=direction + down(np.nan, 0)
    )
    gain = percent_change(attended, away)

    def draw() -> Figure:
        series = {
            "attend fixation": "attended_direction.isna()",
            "attend the direction": "attended_direction.notna()",
        }
        title = "Fig. 8a: feature-based attention sharpens tuning"
        return _beside_the_data(
            title, "martinez2004", "direction", series, direction, rates, xlabel="Direction (°)"
        )

    claims = [
        above("Gain at the preferred direction, %", "an increase", gain[PEAK], 5, "Fig. 8a"),
        below("Gain at the opposite direction, %", "a decrease", gain[0], -5, "Fig. 8a"),
    ]
    return Outcome(claims, draw, min(gain[PEAK], -gain[0]))


def tuning_in_competition(model: Microcircuit) -> Outcome:
    direction = 360 * TURNS
    attended = np.stack([np.nan * direction, direction, np.full_like(direction, 180)])
    rates = record(
        model, direction=direction, contrast2=1, direction2=180, attended_direction=attended
    )
    up, lowered = percent_change(rates[1:, PEAK], rates[0, PEAK])
    widenings = percent_change(np.array([_width(r) for r in rates[1:]]), _width(rates[0]))

    def draw() -> Figure:
        labels = ("attend away", "attend target", "attend distractor")
        series = {label: f"attention == {number}" for number, label in enumerate(labels)}
        title = "Fig. 8b: tuning beside a distractor"
        return _beside_the_data(
            title, "treue1999", "direction", series, direction, rates, xlabel="Direction (°)"
        )

    claims = [
        above(
            "Peak's rise (attend target) and fall (distractor): lesser, %",
            "both",
            min(up, -lowered),
            5,
            "Fig. 8b",
        ),
        close_to(
            "Larger change of the tuning width, %",
            0,
            max(widenings, key=abs),
            SAME_WIDTH,
            figure="Fig. 8b",
        ),
    ]
    return Outcome(claims, draw)
