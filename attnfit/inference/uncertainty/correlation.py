"""How the noise of a time course's bins goes together.

Along each condition's bins, the cosine transform turns correlated noise into nearly independent
modes. The correlation is then just a variance for each mode: a spectrum, which is 1 throughout
for independent bins.
"""

from functools import lru_cache
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Float, Int

from attnfit.data.neurons import Neuron

PerBin = Float[np.ndarray, " bins"]

DECAYING = np.array([0, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99])
LASTING = np.array([0, 0.003, 0.01, 0.03, 0.1, 0.3])
"""Shares of the variance that decay with the lag, and that last a whole trial."""
SLOW_MODES = 3
"""The modes that a model's parameters chiefly move."""


class Correlation(NamedTuple):
    runs: list[Int[np.ndarray, "series length"]]
    """The bins of each condition in order of time, for each length of series."""
    spectrum: PerBin
    doubt: Float[np.ndarray, "bins ways"]
    """Independent ways in which the log of the spectrum may be off, each by one SD."""
    source: str

    @property
    def inflation(self) -> float:
        """How many bins are worth one independent bin, for what changes slowly."""
        slow = np.concatenate([run[:, :SLOW_MODES].ravel() for run in self.runs])
        return float(self.spectrum[slow].mean())


def to_modes(runs: list[np.ndarray], values: np.ndarray, inverse: bool = False) -> np.ndarray:
    """The transform of `values`, whose first axis is bins. Mode m takes the place of bin m."""
    from scipy.fft import dct, idct  # only time courses pay for the import

    modes, transform = np.empty(values.shape), cast(Any, idct if inverse else dct)
    for run in runs:
        modes[run] = transform(values[run], axis=1, norm="ortho")
    return modes


def correlation_of(
    neuron: Neuron,
    variance: PerBin,
    residual: PerBin,
    jacobian: Float[np.ndarray, "bins free"] | None,
    knows_scale: bool,
) -> Correlation | None:
    """From the trials if they are numbered, else from the residuals; None without time."""
    if neuron.series is None or neuron.time is None:
        return None
    order, lengths = np.lexsort((neuron.time, neuron.series)), np.bincount(neuron.series)
    firsts = np.cumsum(lengths) - lengths
    runs = [order[firsts[lengths == n, None] + np.arange(n)] for n in np.unique(lengths)]
    if found := _from_trials(neuron, runs, variance):
        return found
    slopes = np.empty((len(neuron), 0)) if jacobian is None else jacobian
    columns = np.column_stack([slopes, residual]) / np.sqrt(variance)[:, None]
    return _from_residuals(runs, to_modes(runs, columns), knows_scale)


def _from_trials(neuron: Neuron, runs: list[np.ndarray], variance: PerBin) -> Correlation | None:
    """The trials' own power in each octave of modes, pooled over the conditions."""
    if neuron.trials is None or neuron.trial_numbers is None or neuron.series is None:
        return None
    condition, amount, duration = neuron.trials
    spread = np.sqrt((variance * neuron.repeats)[condition] / duration)
    deviation = (amount / duration - neuron.rate[condition]) / spread
    # Trials may be numbered through the session, so count them anew within each condition.
    series, numbers = neuron.series[condition], neuron.trial_numbers
    pairs, trial = np.unique(series * (numbers.max() + 1) + numbers, return_inverse=True)
    trial -= np.searchsorted(pairs // (numbers.max() + 1), series)
    table = np.zeros((len(neuron), trial.max() + 1))
    table[condition, trial] = deviation
    if len(np.unique(condition * table.shape[1] + trial)) < len(trial) or (
        len(trial) < 0.8 * np.bincount(pairs // (numbers.max() + 1))[neuron.series].sum()
    ):
        return None  # these numbers do not tie a trial's bins together
    octave = np.empty(len(neuron), int)
    for run in runs:
        octave[run] = np.log2(np.arange(run.shape[1]) + 1).astype(int)
    dof = np.bincount(octave, neuron.n_trials - 1)
    power = np.bincount(octave, (to_modes(runs, table) ** 2).sum(1))
    if not (dof > 0).all() or not (power > 0).all():
        return None
    doubt = np.eye(len(dof))[octave] * np.sqrt(2 / dof)
    return Correlation(runs, (power / dof)[octave], doubt, "trials")


def _from_residuals(
    runs: list[np.ndarray], modes: Float[np.ndarray, "bins columns"], knows_scale: bool
) -> Correlation:
    """An average over spectra, by their restricted likelihood, which allows for the fit."""
    longest = max(run.shape[1] for run in runs)
    spectra = np.empty((len(_spectra(1, longest)), len(modes)))
    for run in runs:
        spectra[:, run] = _spectra(run.shape[1], longest)[:, None]
    slopes = modes[:, :-1] / np.maximum(np.linalg.norm(modes[:, :-1], axis=0), 1e-300)
    basis, strengths, _ = np.linalg.svd(slopes, full_matrices=False)
    basis = basis[:, strengths > 1e-6][:, : len(modes) - 1]
    fitted, residual = basis.shape[1], modes[:, -1]
    products = (basis[:, :, None] * basis[:, None]).reshape(len(modes), -1)
    normal = ((1 / spectra) @ products).reshape(len(spectra), fitted, fitted)
    moments = (residual / spectra) @ basis
    absorbed = (moments * np.linalg.solve(normal, moments[..., None])[..., 0]).sum(1)
    left, spare = np.maximum((1 / spectra) @ residual**2 - absorbed, 1e-300), len(modes) - fitted
    misfit = left if knows_scale else spare * np.log(left)
    misfit = misfit + np.log(spectra).sum(1) + np.linalg.slogdet(normal)[1]
    chance = np.exp((misfit.min() - misfit) / 2)
    likely = chance > 1e-4
    chance = chance[likely] / chance[likely].sum()
    logs = np.log(spectra * (1 if knows_scale else left[:, None] / spare))[likely]
    centre = chance @ logs
    return Correlation(runs, np.exp(centre), (logs - centre).T * np.sqrt(chance), "residuals")


@lru_cache(maxsize=8)
def _spectra(length: int, longest: int) -> Float[np.ndarray, "spectra length"]:
    """White noise, plus a part that decays exponentially with the lag, plus one that lasts."""
    from scipy.fft import dctn

    lag = np.abs(np.arange(length) - np.arange(length)[:, None])
    times = np.geomspace(0.5, max(longest / 3, 1), 8)
    decays = np.array([np.diag(dctn(np.exp(-lag / time), norm="ortho")) for time in times])  # pyright: ignore
    passing = 1 + DECAYING[:, None, None] * (decays - 1)
    lasting = LASTING[:, None, None, None]
    return ((1 - lasting) * passing + lasting * length * (lag[0] == 0)).reshape(-1, length)
