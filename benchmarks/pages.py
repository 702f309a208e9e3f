"""What report.html costs, and how soon a slider is answered.

    python -m benchmarks.pages report
    python -m benchmarks.pages sliders [MODEL,... [DATASET,...]]

Both need Playwright and Chromium. Times on the clock need an otherwise idle machine.
"""

import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.tools import contrast_design, cpu_seconds, run_python, simulated_population, varied
from tests.browser import chromium, visit

FIRST_PAGE = """
import sys, time
from pathlib import Path
from attnfit.compute.process import configure_process
configure_process()
from attnfit import load_result
result = load_result(sys.argv[1])
began = time.process_time()
from attnfit.report.page import write_fit_page
write_fit_page(result, Path(sys.argv[1]))
print(time.process_time() - began)
"""
# From the pointer's move to the frame after the new loss has arrived.
TIME_A_MOVE = """() => {
  const scores = Bokeh.documents[0].get_model_by_name("scores");
  document.addEventListener("mousemove", () => {
    const began = performance.now();
    window.answered = new Promise((resolve) => {
      const drawn = () => {
        scores.properties.text.change.disconnect(drawn);
        requestAnimationFrame(() => setTimeout(() => resolve(performance.now() - began)));
      };
      scores.properties.text.change.connect(drawn);
    });
  }, {once: true, capture: true});
}"""
MOVES = 7


def report(folder: Path) -> None:
    from attnfit import Problem
    from attnfit.compute.process import cache_folder
    from attnfit.report.page import write_fit_page
    from attnfit.report.saving import write_result

    main_job = Problem("microcircuit", "williford2006").fit().save(folder)
    first = [
        float(run_python(["-c", FIRST_PAGE, main_job], cache_folder()).output) for _ in range(3)
    ]
    print(f"Main job: the page takes {np.median(first):.3f} CPU s in a fresh process")

    truths = varied({"r_max": 40, "c50": 0.15, "attention_gain": 1.6}, 1000)
    table = simulated_population("contrast-gain", contrast_design(), truths)
    result, page = Problem("contrast-gain", table).fit(8), folder / "report.html"
    write_result(result, folder, book_neurons=0)
    seconds, _ = cpu_seconds(lambda: write_fit_page(result, folder))
    with chromium() as browser, visit(browser, page.as_uri()) as tab:
        drawn = (
            "new Promise(r => requestAnimationFrame(() => setTimeout(() => r(performance.now()))))"
        )
        opened = tab.evaluate(drawn)
        assert tab.locator("#neurons tbody tr").count() == 1000
    print(
        f"1,000 simulated neurons: {page.stat().st_size / 1e6:.1f} MB, written in {seconds:.1f} "
        f"CPU s, open in {opened / 1e3:.2f} s"
    )


def answer_ms(bench: Any, rough: bool) -> float:
    """The server's CPU time for a move, as the median over sliders. Each is then put back."""
    times = []
    for name in sorted(bench.free)[:MOVES]:
        knob, before = bench.knobs[name], bench.values[name]
        bench.move(name, before + 0.01 * (knob.high - before))
        seconds, _ = cpu_seconds(lambda: bench.outcome(rough))
        times.append(seconds)
        bench.move(name, before)
    return 1e3 * float(np.median(times))


def drag_ms(browser: Any, model: str, data: str) -> float:
    from attnfit.explore import explore

    with explore(data, model) as explorer, visit(browser, explorer.url) as tab:
        handle = tab.locator(".noUi-handle").first
        handle.hover()
        box, times = handle.bounding_box(), []
        tab.wait_for_timeout(500)
        tab.mouse.down()
        for step in range(1, MOVES + 1):
            tab.evaluate(TIME_A_MOVE)
            tab.mouse.move(box["x"] + box["width"] / 2 + 6 * step, box["y"] + box["height"] / 2)
            times.append(tab.evaluate("window.answered"))
            time.sleep(0.1)
    return float(np.median(times))


def sliders(models: str = "", datasets: str = "") -> None:
    import jax

    from attnfit import InputError
    from attnfit.data.catalogue import dataset_names
    from attnfit.explore.subject import Subject
    from attnfit.models.registry import RATE_MODELS

    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    print("model, dataset: the server's CPU ms for a move, and for the exact model after it")
    with chromium() as browser:
        for model in models.split(",") if models else RATE_MODELS:
            held, compiled = {}, 0
            for data in datasets.split(",") if datasets else dataset_names("recorded"):
                try:
                    bench = Subject(data, model).bench(model, 0)
                except InputError:
                    print(f"{model}, {data}: does not apply")
                    continue
                events.clear()
                held[data], released = answer_ms(bench, True), answer_ms(bench, False)
                compiled += sum("compile" in name for name in events)
                print(f"{model}, {data}: {held[data]:.0f}, {released:.0f}", flush=True)
            slowest = max(held, key=held.__getitem__)
            print(
                f"== {model}: {compiled} compilations; in the browser, on its slowest dataset "
                f"({slowest}), {drag_ms(browser, model, slowest):.0f} ms"
            )


if __name__ == "__main__":
    if sys.argv[1:] == ["report"]:
        with tempfile.TemporaryDirectory() as scratch:
            report(Path(scratch))
    elif sys.argv[1:2] == ["sliders"]:
        sliders(*sys.argv[2:])
    else:
        sys.exit(__doc__)
