"""Ardid, Wang & Compte (2007): Figs. 2 to 6 and their claims, with the full-size network."""

from dataclasses import replace

from attnfit.papers.claims import Reproduction
from attnfit.papers.mt_pfc.claims import all_claims, ignition_notices
from attnfit.papers.mt_pfc.experiments import Measurements, measure
from attnfit.papers.mt_pfc.figures import all_figures
from attnfit.progress import Progress, silent

PAPER = "Ardid, Wang & Compte (2007), Journal of Neuroscience"


def reproduce(seed: int = 0, quick: bool = False, progress: Progress = silent) -> Reproduction:
    """Simulate, judge and draw. A `quick` run has too few trials to judge, and gives no verdict."""
    return summarize(measure(seed, quick, progress), judged=not quick)


def summarize(measurements: Measurements, judged: bool = True) -> Reproduction:
    claims, notices = all_claims(measurements), ignition_notices(measurements)
    if not judged:
        claims = [replace(claim, holds=None) for claim in claims]
        notices.append("A quick run has too few trials to judge any claim.")
    return Reproduction("mt-pfc", PAPER, claims, all_figures(measurements), notices)
