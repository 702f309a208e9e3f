"""Zeitler, Fries & Gielen (2008), with each of the network's parameter sets."""

import itertools
from dataclasses import replace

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
    return report(measure_sets(size, seed, progress), size)


def measure_sets(size: Size, seed: int, progress: Progress = silent) -> dict[str, Measurements]:
    # The reread set has the printed one's interneurons, so their figures would only repeat.
    sizes = {"printed": size, "fitted": size, "reread": replace(size, curves=False, map_offsets=())}
    done, total = itertools.count(), sum(each.runs for each in sizes.values())

    def tick() -> None:
        progress("Simulating the paper's experiments", next(done), total)

    tick()
    models = {name: GammaFeedforward().with_values({"parameter_set": name}) for name in sizes}
    with computing_in(GammaFeedforward.precision):
        return {n.capitalize(): measure(models[n], sizes[n], seed, tick) for n in sizes}


def report(sets: dict[str, Measurements], size: Size) -> Reproduction:
    seconds = size.table_batches * size.trials * size.duration_ms / 1000
    notices = [
        "Printed is the paper's parameter values. Fitted is values fitted to its Table 1. Reread "
        "is the printed values with the wiring that comes nearest that table: the interneurons' "
        "input has a rhythm of its own.",
        f"Each condition of Table 1 ran for {seconds:.0f} simulated seconds, against the paper's "
        "8,092. A claim is decided only where the 99% limits of our value allow it. "
        "Where a claim has several values, the worst is shown.",
    ]
    if not size.map_offsets:
        notices.append("A quick run leaves out Fig. 6.")
    claims = [claim for found in sets.values() for claim in judge(found)]
    return Reproduction(GammaFeedforward.label(), PAPER, claims, draw(sets), notices)
