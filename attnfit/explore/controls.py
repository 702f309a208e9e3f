"""One model's sliders, switches and buttons."""

import html
import math
from collections.abc import Callable
from functools import partial
from typing import Any

from bokeh.layouts import column, row
from bokeh.models import Button, Checkbox, CustomJS, CustomJSTickFormatter, Slider, TextAreaInput

from attnfit.explore.bench import Bench
from attnfit.explore.knobs import Knob
from attnfit.explore.plots import text

STEPS = 400
SCROLLING = """
:host { max-height: 300px; overflow: hidden auto; }
@media (min-width: 820px) { :host { max-height: 560px; } }
"""
COPY = "navigator.clipboard.writeText(command.value)"


class Controls:
    """Keeps `bench` at the widgets' values. `fit` is told whether to start from them."""

    def __init__(
        self, bench: Bench, moved: Callable[[], None], fit: Callable[[bool], None]
    ) -> None:
        self.bench, self._moved, self._following = bench, moved, False
        self.sliders: dict[str, Slider] = {}
        self._freed: dict[str, Checkbox] = {}
        first_free = sorted(bench.knobs, key=lambda name: name not in bench.free)
        rows = [self._row(name) for name in first_free]
        here = Button(label="Fit from here", button_type="primary")
        anywhere = Button(label="Fit from many starts")
        here.on_click(lambda: fit(True))
        anywhere.on_click(lambda: fit(False))
        self.command = TextAreaInput(
            value=bench.command(),
            rows=5,
            styles={"font-size": "11px"},
            max_length=20_000,
            sizing_mode="stretch_width",
        )
        copy = Button(label="Copy command")
        copy.js_on_click(CustomJS(args={"command": self.command}, code=COPY))
        self.layout = column(
            row(here, anywhere, copy, styles={"flex-wrap": "wrap"}, sizing_mode="stretch_width"),
            column(
                *rows,
                sizing_mode="stretch_width",
                stylesheets=[SCROLLING],
            ),
            self.command,
            sizing_mode="stretch_width",
        )
        self.follow_bench()

    def _row(self, name: str) -> Any:
        knob = self.bench.knobs[name]
        shown = f"return String(Number(({'10 ** tick' if knob.log else 'tick'}).toPrecision(3)))"
        slider = Slider(
            title=name, format=CustomJSTickFormatter(code=shown), name=name, **self._position(name)
        )
        slider.update(sizing_mode="stretch_width", margin=(0, 8, 0, 10))
        slider.on_change("value", partial(self._slid, name))
        freed = Checkbox(label="fit", active=name in self.bench.free, width=38, align="end")
        freed.on_change("active", partial(self._ticked, name, "free"))
        off = Checkbox(label="off", width=40, align="end", active=name in self.bench.off)
        off.on_change("active", partial(self._ticked, name, "off"))
        if knob.off is None:
            off.styles = {"visibility": "hidden"}
        self.sliders[name], self._freed[name] = slider, freed
        about = text(
            f'<span style="color: #66707a; font-size: 11px">{html.escape(knob.about)}</span>',
            margin=(-3, 0, 9, 10),
        )
        line = row(slider, freed, off, sizing_mode="stretch_width")
        return column(
            line,
            about,
            sizing_mode="stretch_width",
            css_classes=[f"knob-{name}"],
            styles={"flex": "none"},
        )

    def _position(self, name: str) -> dict[str, Any]:
        """A slider's range, which stretches to hold a value that a fit has put outside it."""
        knob = self.bench.knobs[name]
        value = _along(knob, self.bench.values[name])
        start, end = min(_along(knob, knob.low), value), max(_along(knob, knob.high), value)
        return {"start": start, "end": end, "step": (end - start) / STEPS, "value": value}

    def _slid(self, name: str, attr: str, old: float, new: float) -> None:
        if not self._following:
            self.bench.move(name, 10**new if self.bench.knobs[name].log else new, digits=4)
            self._moved()

    def _ticked(self, name: str, kind: str, attr: str, old: bool, new: bool) -> None:
        names = self.bench.free if kind == "free" else self.bench.off
        (names.add if new else names.discard)(name)
        self.sliders[name].disabled = self._freed[name].disabled = name in self.bench.off
        self._moved()

    def follow_bench(self) -> None:
        """Put the sliders at the bench's values, without rounding those."""
        self._following = True
        for name, slider in self.sliders.items():
            slider.update(disabled=name in self.bench.off, **self._position(name))
        self._following = False


def _along(knob: Knob, value: float) -> float:
    return math.log10(value if value > 0 else knob.low) if knob.log else value
