"""Fits with no option given, on tables as labs have them. All data here are made up."""

import functools
import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from attnfit import InputError, Model, Problem, load_model, load_result, parameter, simulate
from attnfit.models.registry import RATE_MODELS
from tests.simulated import FREE, means

CASES = Path(__file__).parent / "cases"
full = functools.partial(pytest.param, marks=pytest.mark.full)


def case(name, model="contrast-gain"):
    result = Problem(model, CASES / f"{name}.csv").fit()
    assert result.fits[0].converged
    return result.fits[0], " ".join(result.notices)


@pytest.mark.parametrize(
    ("model", "name", "right"), [("response-gain", "r_max", 40), full("microcircuit", "v_in", 2.44)]
)
def test_a_single_direction_is_the_preferred_one(model, name, right):
    fit, notices = case("one_direction", model)
    assert fit.values[name] == pytest.approx(right, rel=0.005)
    assert fit.values["preferred"] == 135 and "135°" in notices


def test_the_stronger_of_two_directions_is_preferred():
    fit, _ = case("two_directions", "response-gain")
    assert fit.r2 > 0.9999 and fit.values["preferred"] == 90


def test_both_lobes_of_direction_tuning_are_fitted():
    assert case("two_lobes", "response-gain")[0].r2 > 0.98


def test_two_contrasts_free_c50():
    fit, notices = case("two_contrasts")
    assert fit.r2 == pytest.approx(0.998, abs=5e-4) and fit.parameters["c50"].free
    assert "n=2" in notices and "cannot determine" in fit.parameters["n"].note


def test_three_contrasts_free_what_they_can_carry():
    fit, notices = case("three_contrasts")
    assert [name for name, e in fit.parameters.items() if e.free] == ["r_max", "c50", "n"]
    assert "spontaneous=0" in notices
    bare = pd.read_csv(CASES / "three_contrasts.csv").drop(columns="sem")
    assert len(Problem("contrast-gain", bare).space) == 2  # one point is left to show the noise


def test_large_and_tiny_units():
    assert case("large_units")[0].r2 > 0.9999
    tiny = case("tiny_units")[0].values
    assert (tiny["attention_gain"], tiny["r_max"] * 1e12) == pytest.approx((2.80, 40), rel=2e-3)


def test_a_baseline_may_be_negative_where_responses_are():
    found = case("negative_baseline")[0].values
    assert (found["n"], found["c50"], found["spontaneous"]) == pytest.approx((2, 0.2, -0.3), 0.02)


def test_overdispersed_counts_show_no_effect():
    fit, _ = case("overdispersed", "response-gain")
    assert fit.parameters["attention_gain"].ci95 == pytest.approx((0.7, 2.6), abs=0.11)


def test_each_neuron_has_its_own_preferred_direction_and_keeps_it_when_saved(tmp_path):
    one = pd.read_csv(CASES / "one_direction.csv")
    frame = pd.concat([one.assign(neuron=f"made up {d}", direction=d) for d in (0, 135, 300)])
    result = load_result(Problem("response-gain", frame).fit().save(tmp_path))
    assert [fit.values["preferred"] for fit in result.fits] == [0, 135, 300]
    for fit, again in zip(result.fits, result.rerun().fits, strict=True):
        assert fit.values["r_max"] == pytest.approx(40, rel=0.005) == again.values["r_max"]
        own = frame[frame.neuron == fit.neuron]
        np.testing.assert_allclose(simulate(result.model_for(fit.neuron), own), fit.predicted)


def test_a_preferred_direction_that_the_user_gives_stands():
    for given in ({"set": {"preferred": 0}}, {"fix": "preferred"}, {"free": "r_null"}):
        assert Problem("response-gain", CASES / "one_direction.csv", **given).preferred is None


@pytest.mark.parametrize("sem", [True, False])
def test_the_gradient_names_the_fixed_parameter_that_spoils_a_fit(sem):
    frame = means(n=5, sem=0.5, spontaneous=15)
    frame = frame if sem else frame.drop(columns="sem")
    free = [name for name in FREE if name != "spontaneous"]
    (spoiled,), (sound,) = (Problem("contrast-gain", frame, f).fit().fits for f in (free, FREE))
    assert any("gradient points to spontaneous" in notice for notice in spoiled.notices)
    assert not any("gradient" in notice for notice in sound.notices)


class Capped(Model):
    top: float = parameter(10, (0, 30), typical=(0.5, 1.5), scale="rate")

    def response(self, condition):
        return self.top * condition.contrast[0]


@pytest.mark.parametrize(("truth", "fitted"), [(20, 20), (40, 30), (4e6, 4e6)])
def test_a_users_tight_bound_holds_unless_the_unit_is_another(truth, fitted):
    table = {"contrast": [0.2, 0.5, 1], "rate": np.array([0.2, 0.5, 1]) * truth}
    assert Problem(Capped, table).fit().fits[0].values["top"] == pytest.approx(fitted)


def test_groups_are_fitted_apart_and_a_blank_one_is_refused():
    frame = pd.concat([means().assign(Drug=0), means(r_max=20).assign(Drug=1)])
    fits = Problem("contrast-gain", frame, FREE, group="drug").fit().fits
    assert [fit.group for fit in fits] == ["0", "1"]
    alone = Problem("contrast-gain", means(r_max=20), FREE).fit().fits[0]
    assert fits[1].values == pytest.approx(alone.values, rel=1e-3)
    with pytest.raises(InputError, match="row 23: the grouping column"):
        Problem("contrast-gain", frame.assign(Drug=frame.Drug.where(frame.Drug == 0)), group="drug")


@pytest.mark.parametrize("option", ["starts", "resamples", "max_steps", "draws"])
def test_a_count_past_its_limit_is_refused(option):
    with pytest.raises(InputError, match=f"{option} is 1000000000. Use .* or fewer"):
        Problem("contrast-gain", means(), FREE).fit(**{option: 10**9})


def experiment(model, directions, rng):
    """Noisy trials of a simulated neuron whose peak is about 50."""
    levels = np.arange(directions) * 360 / directions, [0, 0.05, 0.1, 0.2, 0.4, 1], [0, 1]
    design = pd.DataFrame(
        itertools.product(*levels), columns=["direction", "contrast", "attention"]
    )
    mean = simulate(model, design)
    frame = pd.concat(3 * [design.assign(rate=5 + 45 * mean / mean.max())], ignore_index=True)
    return frame.assign(rate=rng.gamma(4 * frame.rate, 0.25))


QUICK = [("response-gain", 2), ("lee-maunsell", 1)]
"""Each model and design compiles its own programs, so the others run with the full checks."""


@pytest.mark.parametrize(
    ("model", "directions"),
    [c if c in QUICK else full(*c) for c in itertools.product(RATE_MODELS, [1, 2, 8])],
)
def test_a_fit_is_the_same_when_rotated_rescaled_or_shuffled(model, directions):
    rng = np.random.default_rng(len(model))
    frame, turn = experiment(model, directions, rng), rng.uniform(20, 340)
    versions = {
        "plain": (frame, 1),
        "rotated": (frame.assign(direction=(frame.direction + turn) % 360), 1),
        "tiny": (frame.assign(rate=frame.rate * 1e-12), 1e-12),
        "large": (frame.assign(rate=frame.rate * 1e6), 1e6),
        "shuffled": (frame.sample(frac=1, random_state=0), 1),
    }
    results = {name: Problem(model, table).fit() for name, (table, _) in versions.items()}
    (plain,), declared = results["plain"].fits, load_model(model).parameters()
    assert plain.converged and plain.r2 > 0.9
    for name, (table, unit) in versions.items():
        (fit,) = results[name].fits
        assert fit.converged and fit.loss == pytest.approx(plain.loss, rel=1e-3), name
        predicted = simulate(results[name].model_for(), table.sort_index()) / unit
        expected = simulate(results["plain"].model_for(), frame)
        np.testing.assert_allclose(predicted, expected, atol=0.05, err_msg=name)
        for key, estimate in plain.parameters.items():
            assert fit.parameters[key].free == estimate.free
            if None not in (estimate.ci95 or [None]):
                found = np.array([fit.values[key], *fit.parameters[key].ci95], float)
                found /= unit if declared[key].scale == "rate" else 1
                if key == "preferred":
                    found -= turn * (name == "rotated")
                    found -= 360 * np.round((found[0] - estimate.value) / 360)
                slack = 0.02 * np.ptp(estimate.ci95)
                assert found == pytest.approx([estimate.value, *estimate.ci95], abs=slack), (
                    name,
                    key,
                )
