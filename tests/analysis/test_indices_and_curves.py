import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from attnfit import analysis
from attnfit.errors import InputError

CONTRASTS = np.append(0, 2.0 ** np.arange(-6, 1))


def naka_rushton(c, r_max, c50, n, baseline):
    return r_max * c**n / (c**n + c50**n) + baseline


def test_indices_follow_their_definitions():
    assert analysis.selectivity_index(30, 10, peak=40) == 0.5
    assert analysis.sensory_interaction_index(5, 10, peak=40) == -0.125
    np.testing.assert_equal(analysis.modulation_index([30, 0], [10, 0]), [0.5, np.nan])


def test_the_regression_is_scipys():
    rng = np.random.default_rng(0)
    reference, probe, noise = rng.uniform(0, 50, (3, 40))
    pair, peak = 0.7 * probe + 0.3 * reference + noise / 10, np.maximum(reference, probe)
    line = analysis.interaction_regression(reference=reference, probe=probe, pair=pair, peak=peak)
    peer = stats.linregress((probe - reference) / peak, (pair - reference) / peak)
    assert (line.slope, line.intercept, line.slope_error, line.intercept_error, line.r2) == (
        pytest.approx(
            (peer.slope, peer.intercept, peer.stderr, peer.intercept_stderr, peer.rvalue**2)
        )
    )


def test_correlations_match_scipy_and_the_textbook_formula():
    z, x, y = np.random.default_rng(1).normal(size=(3, 25))
    x, y = x + z, y + z
    plain, peer = analysis.partial_correlation(x, y), stats.pearsonr(x, y)
    assert (plain.rho, plain.p) == pytest.approx((peer.statistic, peer.pvalue))
    (_, xy, xz), (_, _, yz), _ = np.corrcoef([x, y, z])
    rho = (xy - xz * yz) / np.sqrt((1 - xz**2) * (1 - yz**2))
    p = 2 * stats.t.sf(abs(rho) * np.sqrt(22 / (1 - rho**2)), 22)
    partial = analysis.partial_correlation(x, y, z)
    assert (partial.rho, partial.p) == pytest.approx((rho, p))


@given(st.floats(0.5, 200), st.floats(0.03, 0.5), st.floats(1, 4), st.floats(0, 1), st.booleans())
def test_a_contrast_curve_is_recovered_in_any_unit(r_max, c50, n, baseline, percent):
    unit = 100 if percent else 1
    rate = naka_rushton(CONTRASTS, r_max, c50, n, baseline * r_max)
    fit = analysis.fit_naka_rushton(unit * CONTRASTS, rate)
    assert (fit.r_max, fit.c50, fit.n) == pytest.approx((r_max, unit * c50, n), rel=1e-4)
    assert fit.notices == ()
    np.testing.assert_allclose(fit(unit * CONTRASTS), rate, atol=1e-5 * r_max)


def test_a_weighted_contrast_fit_is_curve_fits():
    sem = np.linspace(1, 4, 8)
    rate = naka_rushton(CONTRASTS, 50, 0.1, 2, 5) + np.random.default_rng(2).normal(0, sem)
    fit = analysis.fit_naka_rushton(CONTRASTS, rate, sem)
    peer, _ = optimize.curve_fit(naka_rushton, CONTRASTS, rate, (50, 0.1, 2, 5), sem)
    assert (fit.r_max, fit.c50, fit.n, fit.baseline) == pytest.approx(peer, rel=1e-3)


def test_a_pair_of_curves_shares_steepness_and_baseline():
    rate = naka_rushton(CONTRASTS, np.array([[60], [40]]), np.array([[0.1], [0.2]]), 2.5, 4)
    a, b = analysis.fit_naka_rushton_pair(CONTRASTS, rate)
    assert (a.r_max, b.r_max, a.c50, b.c50, b.n, b.baseline) == (
        pytest.approx((60, 40, 0.1, 0.2, 2.5, 4), rel=1e-5)
    )


def test_the_bootstrap_interval_matches_the_spread_over_repeated_experiments():
    rng = np.random.default_rng(3)
    mean = naka_rushton(CONTRASTS, np.array([[60], [40]]), 0.1, 2.5, 8)[..., None]
    runs = [
        analysis.saturation_modulation(CONTRASTS, rng.poisson(mean, (2, 8, 30)), resamples=60)
        for _ in range(30)
    ]
    indices, widths = [index for index, _ in runs], [high - low for _, (low, high) in runs]
    assert np.mean(indices) == pytest.approx(0.2, abs=0.01)
    assert np.mean(widths) == pytest.approx(3.92 * np.std(indices), rel=0.35)


@given(st.floats(-0.49, 0.49), st.floats(0.5, 8), st.sampled_from([180, 360]))
def test_a_tuning_curve_is_recovered_anywhere_on_the_circle(turn, kappa, period):
    angle = np.arange(12) * period / 12
    rate = 3 + 40 * stats.vonmises.pdf(2 * np.pi * angle / period, kappa, 2 * np.pi * turn)
    fit = analysis.fit_von_mises(angle, rate, period=period)
    assert (fit.preferred, fit.kappa, fit.baseline) == (
        pytest.approx((turn * period, kappa, 3), abs=1e-3)
    )
    peak, half, trough = fit(fit.preferred + np.array([0, fit.half_width, period / 2]))
    assert half == pytest.approx((peak + trough) / 2)


def test_curves_say_what_the_data_leave_open():
    assert "does not saturate" in " ".join(analysis.fit_naka_rushton(CONTRASTS, CONTRASTS).notices)
    assert "constant" in analysis.fit_naka_rushton(CONTRASTS, 5).notices[0]
    assert "constant" in analysis.fit_von_mises([0, 90, 180, 270], 0).notices[0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: analysis.modulation_index([1, np.nan], 1), "first: entry 1 is nan"),
        (lambda: analysis.modulation_index([1, 2], [1, 2, 3]), "shapes differ"),
        (lambda: analysis.modulation_index("many", 1), "numbers only"),
        (lambda: analysis.selectivity_index(1, 2, peak=0), "peak must be above 0"),
        (lambda: analysis.interaction_regression(reference=1, probe=2, pair=[1, 2, 3]), "differ"),
        (lambda: analysis.partial_correlation([1, 2, 3], [1, 1, 1]), "constant"),
        (lambda: analysis.partial_correlation([1, 2, 3], [1, 3, 2], [3, 1, 2]), "4 or more"),
        (lambda: analysis.fit_naka_rushton([0, 0.5, 1], [1, 2, 3]), "4 or more"),
        (lambda: analysis.fit_naka_rushton([], []), "4 or more"),
        (lambda: analysis.fit_naka_rushton(-CONTRASTS, CONTRASTS), "negative"),
        (lambda: analysis.fit_naka_rushton(CONTRASTS, CONTRASTS, 0), "sem must be above 0"),
        (lambda: analysis.fit_naka_rushton_pair(CONTRASTS, CONTRASTS), "two rows"),
        (lambda: analysis.saturation_modulation(CONTRASTS, np.ones((2, 8))), "shape"),
        (lambda: analysis.fit_von_mises([0, 90, 180, 360], [1, 2, 3, 4]), "4 or more"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
