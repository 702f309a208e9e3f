import json
import shlex

import numpy as np
import pandas as pd
import pytest

from attnfit import InputError, Problem, simulate
from attnfit.explore.subject import Subject
from attnfit.models.registry import RATE_MODELS
from tests.simulated import FREE, TRUTH, contrast_gain, means, population


def bench_of(data, model="contrast-gain", **posed):
    subject = Subject(data, model, **posed)
    return subject.bench(subject.shown[0], subject.first)


def test_curves_and_loss_follow_the_sliders_and_switches():
    frame = means()
    bench = bench_of(frame, free=FREE)
    for name, value in TRUTH.items():
        bench.move(name, value)
    outcome = bench.outcome()
    assert outcome.loss == pytest.approx((((frame.rate - contrast_gain(**TRUTH)) / 1.5) ** 2).sum())
    curve = outcome.chart.traces[1].curve
    np.testing.assert_allclose(curve.rate, contrast_gain(**TRUTH, contrast=curve.x, attended=1))

    bench.off.add("attention_gain")
    curve = bench.outcome().chart.traces[1].curve
    np.testing.assert_allclose(curve.rate, contrast_gain(**TRUTH, contrast=curve.x, attended=0))
    bench.fit(from_here=True)
    assert bench.values["attention_gain"] == TRUTH["attention_gain"]
    assert "--set attention_gain=1 " in bench.command()


def test_the_command_does_what_the_button_does(cli):
    population(3).to_csv("cells.csv", index=False)
    bench = bench_of("cells.csv", neuron="simulated 1", free=FREE)
    bench.move("n", 3.1)
    bench.free.remove("n")
    run = cli(*shlex.split(bench.command())[1:], "--json")
    (fit,) = json.loads(run.out)["fits"]
    assert "converged" in bench.fit(from_here=True)
    assert fit["neuron"] == "simulated 1" and fit["parameters"]["n"]["value"] == 3.1
    assert fit["loss"] == pytest.approx(bench.outcome().loss, rel=1e-6)


def test_a_saved_fit_opens_at_its_optimum():
    frame = pd.concat([means(0).assign(drug="none"), means(1, r_max=20).assign(drug="some")])
    result = Problem("contrast-gain", frame.assign(direction=90), FREE, group="drug").fit(8)
    bench = bench_of(result, neuron="(some)")
    assert bench.outcome().loss == pytest.approx(result.fits[1].loss, rel=1e-6)
    assert "--group drug" in bench.command()


@pytest.mark.full
@pytest.mark.parametrize("model", RATE_MODELS)
def test_every_slider_of_every_model_gives_what_simulate_gives(model):
    bench = bench_of("treue1999", model)

    def check(reference, rough):
        expected = simulate(reference, "treue1999", bench.acting)
        for trace in bench.outcome(rough).chart.traces:
            np.testing.assert_allclose(trace.predicted, expected[trace.points], rtol=1e-3)

    for name, knob in bench.knobs.items():  # each alone: cells are left out until they can matter
        before = bench.values[name]
        bench.move(name, before + 0.1 * (knob.high - before))
        check(bench.problem.model.draft() or model, rough=True)
        bench.move(name, before)
    rng = np.random.default_rng(0)
    for name, knob in bench.knobs.items():
        bench.move(name, knob.low + rng.uniform(0.02, 0.2) * (knob.high - knob.low))
    check(model, rough=False)


@pytest.mark.parametrize(
    ("posed", "words"),
    [
        ({"model": "mt-pfc"}, "spiking network"),
        ({"overlay": "gamma-feedforward"}, "spiking network"),
        ({"neuron": "simulated 7"}, "simulated 1"),
        ({"x": "size"}, "does not vary"),
    ],
)
def test_what_cannot_be_explored_is_refused(posed, words):
    with pytest.raises(InputError, match=words):
        Subject(population(2), **{"model": "contrast-gain"} | posed)
