"""A program written against the first release. It ran there, and must run unedited from then on.

Each function takes a folder to write into. All data here are simulated.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pandas as pd

import attnfit
from attnfit import Compute, Conditions, JointProblem, Problem, Study, analysis
from attnfit.inference.noise import NOISE_MODELS, Gaussian, Noise, Observed, Poisson
from attnfit.models.dynamics import integrate
from attnfit.models.lee_maunsell import LeeMaunsell
from attnfit.models.tuning import naka_rushton, von_mises
from tests.release.own_model import Signal

FREE = ["r_max", "spontaneous", "c50", "n", "attention_gain"]
CONTRAST = np.tile(np.append(0, np.geomspace(0.02, 1, 10)), 2)
ATTENTION = np.repeat([0, 1], 11)
DRIVE = (CONTRAST * 1.6**ATTENTION) ** 2
MEAN = 5 + 40 * DRIVE / (DRIVE + 0.15**2)


def means(seed=0):
    rate = np.random.default_rng(seed).normal(MEAN, 1.5).round(3)
    frame = pd.DataFrame({"contrast": CONTRAST, "attention": ATTENTION, "rate": rate, "sem": 1.5})
    return frame.assign(neuron=f"simulated {seed}")


def counts(seed=0):
    frame = pd.concat([means(seed).drop(columns=["rate", "sem"])] * 3)
    return frame.assign(count=np.random.default_rng(seed).poisson(np.tile(MEAN, 3)), duration=1)


def signals():
    signal = np.resize([-1.0, 0.0, 1.0], 22)
    clean = 30 * 1.4**ATTENTION * np.exp(0.3 * signal) * CONTRAST**2 / (CONTRAST**2 + 0.04)
    return means().assign(signal=signal, rate=np.random.default_rng(0).normal(clean, 1.5).round(3))


def fits_and_reopens(out):
    problem = Problem("contrast-gain", means(), FREE, {"n": 2}, {"c50": (0.01, 1)}, "gaussian", ())
    result = problem.fit(8, 0, "curvature", compute=Compute("cpu"), max_steps=200)
    (fit,) = result.fits
    assert fit.converged and fit is result.fit_of("simulated 0")
    assert np.isclose(fit.loss, (((means().rate - fit.predicted) / 1.5) ** 2).sum())
    assert np.isclose(fit.loss, 12.958, atol=1e-3) and abs(fit.values["r_max"] - 40) < 2
    low, high = fit.parameters["attention_gain"].ci95
    assert low < 1.6 < high and "r_max" in repr(result)
    again = attnfit.load_result(result.save(out))
    assert isinstance(again, attnfit.Result) and isinstance(again.problem, Problem)
    assert again.fits[0].values == fit.values and len(again.to_frame()) == 1
    assert np.allclose(attnfit.simulate(again.model_for(), means()), fit.predicted)
    assert np.isclose(again.rerun().fits[0].loss, fit.loss) and again.figure().axes
    ranked = attnfit.rank_conditions(result, {"contrast": [0.0, 0.1], "attention": 1}, "c50")
    assert sorted(ranked["row"]) == [1, 2] and 0 < ranked["variance_removed"].max() < 1


def compares_and_shares(out):
    comparison = attnfit.compare(means(), ["contrast-gain"], folds=2, starts=4, seed=0)
    assert comparison.ranking[0].verdict == "best" and comparison.ranking[0].cv_r2 > 0.9
    assert comparison.save(out).is_dir() and "contrast-gain" in repr(comparison)
    joint = JointProblem("contrast-gain", [means(0), means(1)], "n,c50", free=FREE).fit(4)
    assert joint.status == "converged" and abs(joint.shared["n"].value - 2) < 0.3
    assert len(joint.fits) == 2 and joint.joint["n_free"] == 8


def studies_sensitivity(out):
    study = Study("contrast-gain", means(), vary="r_max,c50", output="response")
    assert np.isclose(attnfit.local(study).elasticities[-1, 0], 1)
    indices = attnfit.sobol(study, 64, 0).indices
    assert 0.8 < indices["r_max"]["total"] + indices["c50"]["total"] < 1.3
    swept = attnfit.sweep(study, 3)
    assert swept.values.shape == (3, 3) and len(swept.to_frame()) == 9 and swept.save(out).is_dir()


def writes_models(out):
    (fit,) = Problem(Signal, signals()).fit(4).fits
    assert abs(fit.values["slope"] - 0.3) < 0.05

    class Shifted(LeeMaunsell):
        shift: float = attnfit.parameter(2, (-50, 50), free_when="attention")

        def response(self, condition):
            return super().response(condition) + self.shift * condition.attention

    one, none = np.ones((1, 1)), np.zeros(1)
    fields = one, 0 * one, 0 * one, one, one, none + 1, none, none, none + 360, {}
    with attnfit.computing_in("float64"):
        conditions = Conditions(*fields)
        assert np.allclose(Shifted().predict(conditions) - LeeMaunsell().predict(conditions), 2)
        assert np.isclose(integrate(lambda y: -y / 10, jnp.ones(()), 10.0), np.exp(-1))
        assert np.isclose(naka_rushton(0.2, 0.2, 3.0), 0.5) and von_mises(0.0, 2.0, 360.0) == 1
    course = attnfit.time_course("contrast-gain", {"contrast": [0.21]}, [10, 500])
    assert np.allclose(course, [[45 * (1 - np.exp(-1)), 45]], rtol=1e-4)


def writes_a_noise_model(out):
    @dataclasses.dataclass(frozen=True)
    class Flat(Noise):
        name, loss_name = "flat", "χ²"

        def observe(self, neuron):
            return Observed(neuron.rate, np.full(len(neuron), 1.5**-2), np.zeros(len(neuron)))

        def deviance(self, predicted, observed):
            rate, weight, _ = observed
            return weight * (rate - predicted) ** 2

        def information(self, predicted, observed):
            return observed.weight

    own, usual = (
        Problem("contrast-gain", means(), FREE, noise=noise).fit(8).fits[0]
        for noise in (Flat(), Gaussian())
    )
    assert np.isclose(own.loss, usual.loss) and NOISE_MODELS["poisson"] is Poisson


def reads_and_analyses(out):
    table = attnfit.read_table({"c": ["25%", "50%"], "FR": [1, 2]}, columns={"contrast": "c"})
    assert isinstance(table, attnfit.Table) and table.frame["contrast"].tolist() == [0.25, 0.5]
    assert "williford2006" in attnfit.dataset_names() and attnfit.provenance("treue1999")["study"]
    assert attnfit.load_model("microcircuit").with_values({"vSUR": 2}).values()["v_sur"] == 2
    assert np.isclose(analysis.modulation_index(3, 1), 0.5)
    assert issubclass(attnfit.InputError, ValueError)


STEPS = [
    fits_and_reopens,
    compares_and_shares,
    studies_sensitivity,
    writes_models,
    writes_a_noise_model,
    reads_and_analyses,
]

FIT = "means.csv --model contrast-gain"
COMMANDS = [
    f"fit {FIT} --free {','.join(FREE)} --set n=2 --bounds c50=0.01:1 --starts 8 --seed 1"
    " --noise gaussian --intervals curvature --max-steps 200 --device cpu --precision float64",
    f"simulate {FIT} --set r_max=10 --times 20,50",
    "data means.csv --column rate=rate --decimal .",
    "compare means.csv --models contrast-gain --folds 2 --starts 4",
    f"sensitivity {FIT} --method sobol --free r_max,c50 --output response --samples 64",
    "list",
]
