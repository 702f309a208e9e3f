"""The papers' analyses, for any data. They need NumPy and SciPy only."""

from attnfit.analysis.coherence import (
    bin_spikes,
    coherence,
    multitaper_spectra,
    phase_histogram,
    phase_locking_value,
)
from attnfit.analysis.curves import (
    NakaRushtonFit,
    VonMisesFit,
    fit_naka_rushton,
    fit_naka_rushton_pair,
    fit_von_mises,
    saturation_modulation,
)
from attnfit.analysis.indices import (
    Correlation,
    Regression,
    interaction_regression,
    modulation_index,
    partial_correlation,
    selectivity_index,
    sensory_interaction_index,
)

__all__ = [
    "Correlation",
    "NakaRushtonFit",
    "Regression",
    "VonMisesFit",
    "bin_spikes",
    "coherence",
    "fit_naka_rushton",
    "fit_naka_rushton_pair",
    "fit_von_mises",
    "interaction_regression",
    "modulation_index",
    "multitaper_spectra",
    "partial_correlation",
    "phase_histogram",
    "phase_locking_value",
    "saturation_modulation",
    "selectivity_index",
    "sensory_interaction_index",
]
