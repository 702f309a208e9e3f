"""Each rate model's paper: which claims hold, which are known to fail, and that they can fail."""

import json

import numpy as np
import pytest

from attnfit.analysis import interaction_regression
from attnfit.papers import biased_competition, lee_maunsell, microcircuit, reynolds_heeger
from attnfit.papers.lee_maunsell import simulations


def failing(reproduction):
    assert all(claim.note for claim in reproduction.claims if not claim.holds), "unexplained"
    return [claim.figure for claim in reproduction.claims if not claim.holds]


def test_microcircuit():
    found = microcircuit.reproduce(quick=True)
    assert failing(found) == ["Fig. 3e", "Fig. 7", "Fig. 8b", "Table 3", "Sec. 4.5"]
    drawn = "2 3a 3b 3c-e 3f 4 5 6 7 8a 8b 9a 9b 10 11".split()  # noqa: SIM905
    assert set(found.figures) == {*(f"fig{n}" for n in drawn), "table3", "section4_5"}
    assert len(found.claims) == 42
    for name in ("fig5", "fig6", "fig7", "fig8a", "fig8b"):
        recorded = found.figures[name].axes[0]
        assert recorded.get_title("left").startswith("Recorded") and recorded.containers


@pytest.mark.filterwarnings("ignore:.*divide:RuntimeWarning")
@pytest.mark.parametrize("figure", [f for f in microcircuit.EXPERIMENTS if f != "11"])
def test_each_microcircuit_figure_fails_for_a_circuit_without_its_mechanisms(figure):
    experiment = microcircuit.EXPERIMENTS[figure]
    inert = experiment.model.replace(v_fef=0.0, v_pfc=0.0, v_feat=0.0, v_sur=0.0)
    assert not all(claim.holds for claim in experiment.run(inert).claims)


def test_lee_maunsell():
    found = lee_maunsell.reproduce(quick=True)
    assert failing(found) == [] and len(found.claims) == 11
    assert set(found.figures) == {"fig2b", "fig3a", "fig3b", "fig5", "fig6"}
    assert all("simulated" in figure.get_suptitle() for figure in found.figures.values())
    assert not {0.95, 0.76} & {claim.published for claim in found.claims}


def test_lee_maunsell_ratio_depends_on_the_assumed_spontaneous_rate(monkeypatch):
    for rate, ratio in ((5, 5.8), (10, 6.4)):
        monkeypatch.setattr(simulations, "SPONTANEOUS", rate)
        assert simulations.attention()[0][-1].ours == pytest.approx(ratio, abs=0.05)


def test_biased_competition():
    found = biased_competition.reproduce(quick=True)
    assert failing(found) == ["Fig. 13B", "Fig. 13B", "Fig. 13C"] and len(found.claims) == 19
    assert {"fig12", "fig13", "salience", "baseline_shift", "recorded_slopes"} == set(found.figures)


def test_the_differentiable_regression_is_the_public_one(float64):
    rates = np.asarray(biased_competition.population(np.random.default_rng(0).random((50, 2, 2))))
    for pair, slope, intercept in zip(rates[2:], *biased_competition.lines(rates), strict=True):
        line = interaction_regression(reference=rates[0], probe=rates[1], pair=pair)
        assert (line.slope, line.intercept) == pytest.approx((float(slope), float(intercept)))


def test_the_command_prints_and_saves(cli, tmp_path):
    run = cli("reproduce", "reynolds-heeger", "--json")
    folder = tmp_path / "fits" / "reproduce-reynolds-heeger"
    claims = json.loads(run.out)["claims"]
    assert run.code == 0 and [claim["holds"] for claim in claims] == [True] * 6
    assert claims == json.loads((folder / "claims.json").read_text())["claims"]
    assert {file.name for file in folder.iterdir()} == {"claims.json", "fig2.png", "fig2.svg"}


def test_the_command_shows_a_failing_claim_as_failing(cli, tmp_path, monkeypatch):
    inattentive = reynolds_heeger.ReynoldsHeeger().replace(attention_peak=1.01)
    monkeypatch.setattr(reynolds_heeger, "ReynoldsHeeger", lambda: inattentive)
    run = cli("reproduce", "reynolds_heeger", "--quick", "--seed", 3, "--out", "elsewhere")
    assert run.code == 0 and run.out.count("FAILS") == 2 and "4 of 6 claims hold" in run.out
    assert (tmp_path / "elsewhere" / "reproduce-reynolds-heeger-quick-seed3").is_dir()


@pytest.mark.parametrize(
    ("model", "message"),
    [("contrast-gain", "no paper's simulations"), ("microcircit", "Did you mean 'microcircuit'")],
)
def test_the_command_refuses_a_model_without_a_paper(cli, tmp_path, model, message):
    run = cli("reproduce", model)
    assert run.code == 2 and message in run.err and not list(tmp_path.iterdir())
