"""The fit of noisy models, on a toy whose least-squares answer is known."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import stats

from attnfit import InputError, Problem, compare, parameter
from attnfit.compute.question import one_question
from attnfit.inference.comparison_networks import jackknife
from attnfit.models.kit.parameters import setting
from attnfit.models.spiking.base import SpikingModel
from attnfit.models.spiking.surrogate import with_slope
from attnfit.report.tables.mechanisms import fit_answer

CONTRAST = np.linspace(0.05, 1, 12)
RATE = 5 + 30 * CONTRAST + np.random.default_rng(0).normal(0, 1, 12)
TABLE = pd.DataFrame({"contrast": CONTRAST, "rate": RATE})
KNOWN = TABLE.assign(sem=1.0)
SLOPE, OFFSET = np.polyfit(CONTRAST, RATE, 1)


class NoisyLine(SpikingModel):
    """A line plus noise, whose surrogate derivative is `bias` times the true one.

    `tilt` makes that factor grow with contrast, which moves the surrogate's zero off the optimum.
    """

    offset: jax.Array = parameter(12, (0, 50), typical=(0, 15))
    slope: jax.Array = parameter(10, (1, 200), typical=(10, 50), log=True)
    unused: jax.Array = parameter(1, (0, 2), free_when=())
    bias: jax.Array = parameter(1, (-5, 5), free_when=())
    fails_above: jax.Array = parameter(200, (0, 200), free_when=())
    overflow: jax.Array = parameter(0, (0, 1), free_when=())
    tilt: jax.Array = parameter(0, (0, 5), free_when=())
    scatter: jax.Array = parameter(2, (0, 1000), free_when=())
    trials: int = setting(16)

    def trial_rates(self, conditions):
        line = self.offset + self.slope * conditions.contrast[:, 0]
        bias = self.bias * (1 + self.tilt * (conditions.contrast[:, 0] - 0.5))
        line = with_slope(jax.lax.stop_gradient(line), line, bias / (1 - self.overflow))
        scatter = jax.random.normal(jax.random.key(self.seed), (len(line), self.trials))
        return jnp.where(
            self.slope > self.fails_above, jnp.nan, line[:, None] + self.scatter * scatter
        )


class AttendedLine(NoisyLine):
    """Attention adds `boost`, and gives the line a slope of its own."""

    boost: jax.Array = parameter(1, (0, 20), typical=(0, 5), free_when="attention", off=0)
    attended_slope: jax.Array = parameter(
        10, (1, 200), typical=(10, 50), free_when="attention", off=10, off_equals="slope"
    )

    def trial_rates(self, conditions):
        added = self.boost + (self.attended_slope - self.slope) * conditions.contrast[:, 0]
        return super().trial_rates(conditions) + (conditions.attended[:, 0] * added)[:, None]


@pytest.fixture(scope="module", autouse=True)
def traced_once():
    with one_question():  # or a user's model is traced again for each fit
        yield


@pytest.fixture(autouse=True)
def unchecked(monkeypatch):
    """The check of a user's model would refuse the broken toys before the search meets them."""
    monkeypatch.setattr("attnfit.inference.fitting.check_own_model", lambda problem: [])
    monkeypatch.setattr(
        "attnfit.inference.comparison_candidates.check_own_model", lambda problem: []
    )


def fitted(free=None, set=None, bounds=None, table=TABLE, **options):
    return Problem(NoisyLine, table, free, set, bounds).fit(**options).fits[0]


@pytest.mark.parametrize("bias", [0.6, 1, 1.5])
def test_it_finds_the_least_squares_line_despite_a_biased_surrogate(bias):
    fit = fitted(set={"bias": bias})
    assert fit.status == "converged"
    assert fit.values["slope"] == pytest.approx(SLOPE, abs=0.6)
    assert fit.values["offset"] == pytest.approx(OFFSET, abs=0.4)
    assert fit.loss == pytest.approx(((fit.predicted - RATE) ** 2).sum(), rel=1e-4)


def test_a_seed_repeats_the_fit_and_another_moves_it():
    assert fitted(seed=3) == fitted(seed=3)
    assert fitted(seed=3).values != fitted(seed=4).values


def test_steps_and_scores_never_share_a_seed(monkeypatch):
    seeds, with_seed = [], NoisyLine.with_seed
    monkeypatch.setattr(NoisyLine, "with_seed", lambda m, s: seeds.append(s) or with_seed(m, s))
    fitted(max_steps=5)
    steps, scoring = seeds[-13:-8], seeds[-8:]
    assert len(set(steps)) == 5
    assert scoring[:4] == scoring[4:]
    assert not set(steps) & set(scoring)


def test_intervals_are_those_of_least_squares_despite_a_biased_surrogate():
    errors = np.diag(np.polyfit(CONTRAST, RATE, 1, cov="unscaled")[1]) ** 0.5
    fit = fitted(table=KNOWN, set={"bias": 1.5, "scatter": 0.01}, intervals="bootstrap")
    widths = [np.ptp(fit.parameters[name].ci95) for name in ("slope", "offset")]
    assert widths == pytest.approx(2 * 1.96 * errors, rel=0.01)
    assert any("No bootstrap is run" in notice for notice in fit.notices)


def test_finite_differences_move_the_surrogates_zero_to_the_optimum():
    rate = RATE + 12 * (CONTRAST - 0.5) ** 2  # that zero is over 0.5 off in the slope
    fit = fitted(table=KNOWN.assign(rate=rate), set={"bias": 1.5, "tilt": 1, "scatter": 0.01})
    found = fit.values["slope"], fit.values["offset"]
    assert found == pytest.approx(np.polyfit(CONTRAST, rate, 1), abs=0.03)


def test_intervals_include_the_simulations_noise():
    """One seed has 8 times the data's variance, so the mean of 8 adds as much as the data have."""
    rng, truth = np.random.default_rng(2), 5 + 30 * CONTRAST
    tables = [
        KNOWN.assign(rate=truth + rng.normal(0, 0.2, 12), sem=0.2, neuron=i) for i in range(20)
    ]
    problem = Problem(NoisyLine, pd.concat(tables), set={"scatter": 0.2 * (8 * 16) ** 0.5})
    fits = problem.fit().fits
    low, high = np.array([fit.parameters["slope"].ci95 for fit in fits]).T
    error = 2**0.5 * 0.2 / (CONTRAST.std() * 12**0.5)
    assert ((low < 30) & (high > 30)).sum() >= 17
    assert np.mean(high - low) == pytest.approx(2 * 2.05 * error, rel=0.15)
    assert np.mean([f.noise["simulation_share"]["slope"] for f in fits]) == pytest.approx(
        0.5, abs=0.1
    )
    assert np.mean([f.noise["trials_needed"] for f in fits]) == pytest.approx(9 * 16, rel=0.4)
    assert not any(w["code"] == "lack_of_fit" for fit in fits for w in fit.warnings)


def test_a_wrong_model_is_told_from_a_noisy_simulation():
    fit = fitted(table=KNOWN.assign(rate=RATE + 40 * (CONTRAST - 0.5) ** 2))
    assert "lack_of_fit" in [warning["code"] for warning in fit.warnings]


def test_differences_that_are_mostly_noise_give_no_interval(monkeypatch):
    rng = np.random.default_rng(0)  # as in a chaotic network, no two runs share their noise
    with_seed = NoisyLine.with_seed
    monkeypatch.setattr(NoisyLine, "with_seed", lambda m, s: with_seed(m, rng.integers(2**31)))
    fit = fitted(table=KNOWN, set={"scatter": 90, "slope": 30, "offset": 5})
    assert fit.parameters["slope"].ci95 == (None, None)
    assert "too noisy" in fit.parameters["slope"].note


def test_a_trade_off_that_the_noise_hides_leaves_the_other_intervals(monkeypatch):
    """Attention is on throughout, so its boost is a second offset."""
    rng, with_seed = np.random.default_rng(0), NoisyLine.with_seed
    monkeypatch.setattr(NoisyLine, "with_seed", lambda m, s: with_seed(m, rng.integers(2**31)))
    values = {"scatter": 0.1, "offset": 3, "boost": 2, "attended_slope": 30, "slope": 30}
    problem = Problem(
        AttendedLine, KNOWN.assign(attention=1), "offset,boost,attended_slope", values
    )
    fit = problem.fit().fits[0]
    error = np.polyfit(CONTRAST, RATE, 1, cov="unscaled")[1][0, 0] ** 0.5
    assert fit.parameters["offset"].ci95 == fit.parameters["boost"].ci95 == (None, None)
    assert fit.values["offset"] + fit.values["boost"] == pytest.approx(OFFSET, abs=0.1)
    assert np.ptp(fit.parameters["attended_slope"].ci95) == pytest.approx(3.92 * error, rel=0.1)
    assert fit.mechanisms["boost"]["p"] > 0.4


def test_the_jackknife_takes_the_simulations_noise_out_of_a_loss():
    runs = np.random.default_rng(0).normal(3, 2, (8, 5))
    loss, _ = jackknife(lambda rates: (rates**2).sum(), runs)
    assert loss == pytest.approx((runs.mean(0) ** 2 - runs.var(0, ddof=1) / 8).sum())


def test_a_network_is_ranked_by_its_loss_without_the_noise():
    result = compare(
        KNOWN, [NoisyLine, "no-attention"], set={"scatter": 8}, free="offset,slope,r_max", folds=2
    )
    network, rival = result.ranking
    exact = ((OFFSET + SLOPE * CONTRAST - RATE) ** 2).sum() + 4 + 12 / 9
    assert (network.verdict, rival.verdict, network.cv_r2) == ("best", "worse", None)
    assert network.aicc == pytest.approx(exact, abs=2.4 * network.simulation_se)
    assert 0 < network.simulation_se < 10 and rival.simulation_se is None


def test_a_network_is_ranked_on_each_of_several_neurons():
    table = pd.concat([KNOWN.assign(neuron="a"), KNOWN.assign(neuron="b", rate=2 * RATE)])
    options = {"set": {"scatter": 0.1}, "free": "offset,slope,r_max", "folds": 0}
    result = compare(table, [NoisyLine, "no-attention"], **options)
    loss = ((OFFSET + SLOPE * CONTRAST - RATE) ** 2).sum()
    own = [row for row in result.neurons if row["model"] != "no-attention"]
    assert [row["loss"] for row in own] == pytest.approx([loss, 4 * loss], rel=0.02)
    assert [standing.verdict for standing in result.ranking] == ["best", "worse"]
    errors = [row["simulation_se"] for row in own]
    assert result.ranking[0].simulation_se == pytest.approx(np.hypot(*errors))


def test_a_ranking_of_unknown_reliability_is_refused():
    with pytest.raises(InputError, match="size of the noise"):
        compare(TABLE, [NoisyLine])


ATTENDED = np.arange(12) % 2


def attended(free, rate, **values):
    table = KNOWN.assign(attention=ATTENDED, rate=rate)
    values = {"scatter": 0.01, "slope": 30, "attended_slope": 30} | values
    return Problem(AttendedLine, table, free, values).fit()


def test_mechanisms_are_tested_as_least_squares_would():
    rate, design = (
        RATE + 2 * ATTENDED,
        np.column_stack([np.ones(12), ATTENDED, ATTENDED * CONTRAST]),
    )
    estimates, (loss,), *_ = np.linalg.lstsq(design, rate - 30 * CONTRAST)
    z = estimates / np.linalg.inv(design.T @ design).diagonal() ** 0.5
    tests = attended("offset,boost,attended_slope", rate).fits[0].mechanisms
    assert [tests[name]["z"] for name in tests] == pytest.approx(z[1:], abs=0.03)
    assert tests["attended_slope"]["off"] == 30
    assert tests["boost"]["p"] == pytest.approx(stats.norm.sf(z[1]), rel=0.1)  # 0 is its bound
    rise = 12 * np.var(rate - 30 * CONTRAST) - loss
    assert tests["boost"]["p_together"] == pytest.approx(stats.chi2.sf(rise, 2), rel=0.1)


def test_an_off_value_that_is_itself_fitted_gives_no_test():
    assert not attended("offset,slope,attended_slope", RATE).fits[0].mechanisms


def test_a_mechanism_that_only_undoes_a_fixed_one_is_called_so():
    """Attention does nothing to this neuron, but the model's is made to flatten its line."""
    answer = fit_answer(attended("offset,boost", RATE, attended_slope=25))
    assert "acts through boost" in answer[0] and "only offsets attended_slope" in answer[1]
    assert "offsets" not in " ".join(fit_answer(attended("offset,boost", RATE + 3 * ATTENDED)))


def test_a_misfit_is_not_taken_for_a_mechanism():
    rate = RATE + 2 * ATTENDED + 60 * (CONTRAST - 0.5) ** 2
    residual = rate - 30 * CONTRAST
    expected = stats.ttest_ind(residual[1::2], residual[::2], alternative="greater")
    test = attended("offset,boost", rate).fits[0].mechanisms["boost"]
    assert test["p"] == pytest.approx(expected.pvalue, rel=0.05)


def test_bounds_hold_and_the_other_parameter_makes_up_for_it():
    fit = fitted(bounds={"slope": (1, 20)})
    assert fit.status == "converged"
    assert fit.values["slope"] == pytest.approx(20)
    assert fit.values["slope"] <= 20
    assert "bound" in fit.parameters["slope"].note
    assert fit.values["offset"] == pytest.approx((RATE - 20 * CONTRAST).mean(), abs=0.3)


def test_several_starts_agree():
    fit = fitted(starts=3)
    assert len(set(fit.start_losses)) == 3
    assert max(fit.start_losses) < 1.2 * fit.loss == 1.2 * min(fit.start_losses)


def test_any_optax_optimizer_can_take_the_steps():
    assert fitted(optimizer=optax.adam(0.05), max_steps=300).r2 > 0.97
    assert fitted(optimizer=optax.adam(1e-4), max_steps=20).status == "step_limit"


def test_counts_are_fitted_by_their_likelihood():
    counts = np.random.default_rng(1).poisson(50 * (5 + 30 * CONTRAST))
    fit = fitted(table=pd.DataFrame({"contrast": CONTRAST, "count": counts, "duration": 50}))
    assert fit.values["slope"] == pytest.approx(30, abs=2)


@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        ({"max_steps": 3}, "step_limit"),
        ({"set": {"bias": 0}}, "no_gradient"),
        ({"set": {"bias": -1}}, "worse_than_start"),
        ({"set": {"overflow": 1}}, "not_finite"),
        ({"set": {"fails_above": 15}}, "stuck"),
    ],
)
def test_a_failed_search_is_named(arguments, status):
    fit = fitted(**arguments)
    assert fit.status == status
    assert fit.notices


def test_a_parameter_without_effect_is_marked():
    fit = fitted(free="offset,slope,unused")
    assert fit.status == "converged"
    assert "not determined" in fit.parameters["unused"].note
    assert None not in fit.parameters["slope"].ci95
