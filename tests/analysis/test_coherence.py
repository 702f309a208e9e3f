import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from attnfit.analysis.coherence import (
    bin_spikes,
    coherence,
    multitaper_spectra,
    phase_histogram,
    phase_locking_value,
    sine_tapers,
)
from attnfit.errors import InputError


def noisy_copy(seed, shape, noise=1.0):
    """White noise, and a copy whose coherence with it is 1/sqrt(1 + noise²) at every frequency."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=shape)
    return x, x + noise * rng.normal(size=shape)


def test_sine_tapers_are_orthonormal():
    tapers = sine_tapers(1024, 5)
    np.testing.assert_allclose(tapers @ tapers.T, np.eye(5), atol=1e-12)


def test_coherence_equals_scipys_welch_spectra_averaged_over_the_tapers():
    x, y = noisy_copy(0, 300 * 1024 + 17)
    y = np.roll(y, 3)

    def pooled(a, b):
        windows = [np.sin(np.pi * k * np.arange(1, 1025) / 1025) for k in range(1, 6)]
        return sum(signal.csd(a, b, 1000, window, noverlap=0)[1] for window in windows)

    ours = coherence(x, y)
    expected = abs(pooled(x, y)) / np.sqrt(pooled(x, x).real * pooled(y, y).real)
    np.testing.assert_allclose(ours.value, expected, atol=1e-10)
    assert ours.value.mean() == pytest.approx(2**-0.5, abs=0.002)
    assert ours.at(50).frequency_hz == pytest.approx(49.8, abs=0.01)
    assert ours.at(50).phase_deg == pytest.approx(360 * 49.8 * 0.003, abs=4)


def test_poisson_spikes_have_the_coherence_that_theory_gives():
    rng = np.random.default_rng(1)
    mean, depth = 0.5, 0.15
    field = rng.uniform(-(3**0.5), 3**0.5, 400 * 256)
    spikes = rng.poisson(mean + depth * field)
    estimate = coherence(field, spikes, segment=256)
    assert estimate.value[5:-5].mean() == pytest.approx(
        depth / np.hypot(depth, mean**0.5), abs=0.01
    )


def test_limits_cover_the_truth_and_chance_bounds_unrelated_signals():
    x, y = noisy_copy(2, (40, 4096))
    related = coherence(x, y, segment=4096)
    covered = (related.low < 2**-0.5) & (related.high > 2**-0.5)
    assert covered.mean() == pytest.approx(0.95, abs=0.025)
    assert related.error.mean() == pytest.approx(related.value.std(), rel=0.15)
    unrelated = multitaper_spectra(x, y - x, segment=4096)
    for estimate in (unrelated.coherence(), unrelated.phase_locking()):
        assert (estimate.value > estimate.chance).mean() == pytest.approx(0.05, abs=0.025)


def test_phase_locking_of_known_phases():
    lags = np.random.default_rng(3).vonmises(np.radians(127.5), 4.0, 200)
    cycle = 2 * np.pi * 50 * np.arange(1000) / 1000
    field = np.tile(np.cos(cycle), (200, 1))
    # Amplitude is no part of phase locking.
    spikes = np.linspace(0.1, 5, 200)[:, None] * np.cos(cycle - lags[:, None])
    locking = phase_locking_value(field, spikes, segment=1000).at(50)
    resultant = np.exp(1j * lags).mean()
    assert locking.value == pytest.approx(abs(resultant), abs=1e-3)
    assert locking.phase_deg == pytest.approx(np.angle(resultant, deg=True), abs=0.1)
    assert locking.low < locking.value < locking.high
    centres, fractions = phase_histogram(field, spikes, segment=1000)
    expected = np.histogram(np.degrees(lags) % 360, 24, (0, 360))[0] / 200
    np.testing.assert_allclose(fractions, expected, atol=0.006)
    assert centres[0] == 7.5


def test_segments_without_spikes_do_not_count_against_phase_locking():
    x, _ = noisy_copy(4, (10, 64))
    y = x * (np.arange(10) < 5)[:, None]
    assert phase_locking_value(x, y, segment=64).at(100).value == pytest.approx(1)


def test_one_segment_gives_no_error_bar():
    estimate = coherence(*noisy_copy(5, 1024)).at(50)
    assert np.isnan(estimate.error)
    assert (estimate.low, estimate.high) == (0, 1)


@given(st.integers(0, 999), st.floats(1e-6, 1e6), st.floats(-100, 100))
def test_units_offsets_and_order_do_not_matter(seed, gain, offset):
    x, y = noisy_copy(seed, 512)
    for measure in (coherence, phase_locking_value):
        plain, changed = measure(x, y, segment=64), measure(gain * (y + offset), x, segment=64)
        np.testing.assert_allclose(changed.value, plain.value, atol=1e-7)
        assert np.all((plain.low >= 0) & (plain.low <= plain.value) & (plain.high <= 1))


def test_spikes_go_to_the_nearest_sample():
    assert bin_spikes([0.0, 0.0014, 0.0016, 0.002, 0.004], 4).tolist() == [1, 1, 2, 1]
    assert bin_spikes([], 2).tolist() == [0, 0]


RAMP = np.arange(2048.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: coherence(RAMP, RAMP[:-1]), "differ in length.*bin_spikes"),
        (lambda: coherence(RAMP[:500], RAMP[:500]), "500 samples.*one segment of 1024"),
        (lambda: coherence(RAMP, 0 * RAMP), "spikes is constant"),
        (lambda: coherence(np.where(RAMP == 7, np.nan, RAMP), RAMP), r"field\[7\] is nan"),
        (lambda: coherence([[1, 2], [3]], RAMP), "trials of one length"),
        (lambda: coherence(RAMP, RAMP, 0), "sampling_hz"),
        (lambda: coherence(RAMP, RAMP, tapers=0), "at least one taper"),
        (lambda: coherence(RAMP, RAMP, confidence=95), "between 0 and 1"),
        (lambda: coherence(RAMP, RAMP).at(600), "0 to 500 Hz"),
        (lambda: bin_spikes([350.0], 1000), "in seconds"),
    ],
)
def test_bad_signals_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
