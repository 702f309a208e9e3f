"""Which figures a result gets."""

from pathlib import Path

from matplotlib.figure import Figure

from attnfit.inference.records import Fitted
from attnfit.progress import Progress
from attnfit.report.fit_figure import fit_figure, profile_figure
from attnfit.report.population_figure import population_figure, write_book
from attnfit.report.style import save_figure


def result_figure(result: Fitted, neuron: str | None = None) -> Figure:
    if neuron is None and len(result.fits) > 1:
        return population_figure(result)
    return fit_figure(result, result.fits.index(result.fit_of(neuron)))


def write_figures(result: Fitted, folder: Path, book_neurons: int, progress: Progress) -> None:
    first = result.fits[0]
    if len(result.fits) > 1 or first.loss is not None:
        save_figure(result_figure(result), folder / "fit")
    if len(result.fits) == 1 and first.profiles:
        save_figure(profile_figure(result, first), folder / "profiles")
    if len(result.fits) > 1 and book_neurons:
        write_book(result, folder / "neurons.pdf", book_neurons, progress)
