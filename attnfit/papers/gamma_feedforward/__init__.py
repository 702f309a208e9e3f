"""Zeitler, Fries & Gielen (2008), with the printed parameters and with those fitted to Table 1."""

import itertools

from attnfit.compute.precision import computing_in
from attnfit.models.spiking.gamma_feedforward.model import GammaFeedforward
from attnfit.papers.claims import Reproduction
from attnfit.papers.gamma_feedforward.experiments import Measurements, Size, measure
from attnfit.papers.gamma_feedforward.figures import draw
from attnfit.papers.gamma_feedforward.verdicts import judge
from attnfit.progress import Progress, silent

PAPER = "Zeitler, Fries & Gielen (2008), J Comput Neurosci 25:89"
FULL = Size()
QUICK = Size(table_batches=6, duration_ms=1024, map_offsets=())


def reproduce(seed: int = 0, quick: bool = False, progress: Progress = silent) -> Reproduction:
    size = QUICK if quick else FULL
    return report(measure_both(size, seed, progress), size)


def measure_both(size: Size, seed: int, progress: Progress = silent) -> dict[str, Measurements]:
    models = {"Printed": GammaFeedforward(), "Fitted": GammaFeedforward.fitted()}
    done = itertools.count()

    def tick() -> None:
        progress("Simulating the paper's experiments", next(done), len(models) * size.runs)

    tick()
    with computing_in(GammaFeedforward.precision):
        return {label: measure(model, size, seed, tick) for label, model in models.items()}


def report(sets: dict[str, Measurements], size: Size) -> Reproduction:
    seconds = size.table_batches * size.trials * size.duration_ms / 1000
    notices = [
        "Printed is the paper's parameter values. Fitted is values fitted to its Table 1, so its "
        "rates are no independent test; coherence and phase locking were not fitted.",
        f"Each condition of Table 1 ran for {seconds:.0f} simulated seconds, against the paper's "
        "8,092. A claim is decided only where the 99% limits of our value allow it.",
    ]
    if not size.map_offsets:
        notices.append("A quick run leaves out Fig. 6.")
    claims = [claim for label, found in sets.items() for claim in judge(label, found)]
    return Reproduction(GammaFeedforward.label(), PAPER, claims, draw(sets), notices)
