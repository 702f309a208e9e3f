import jax.numpy as jnp
import numpy as np
import pytest
from SALib.analyze import sobol as salib_analysis
from SALib.sample import sobol as salib_sampling
from SALib.test_functions import Ishigami as salib_ishigami

from attnfit import Model, Problem, Study, local, parameter, sobol, sweep
from tests.simulated import FREE, TRUTH, contrast_gain, means


class Ishigami(Model):
    x: float = parameter(0, (-np.pi, np.pi))
    y: float = parameter(0, (-np.pi, np.pi))
    z: float = parameter(0, (-np.pi, np.pi))

    def response(self, condition):
        return jnp.sin(self.x) * (1 + 0.1 * self.z**4) + 7 * jnp.sin(self.y) ** 2


class Logarithm(Model):
    x: float = parameter(1, (-1, 3))

    def response(self, condition):
        return jnp.log(self.x)


def test_sobol_indices_match_the_exact_values_and_salib():
    ours = sobol(Study(Ishigami, {"contrast": [1]}), 2**14).indices
    v1, v2, v13 = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
    exact = np.array([[v1, v2, 0], [v1 + v13, v2, v13]]) / (v1 + v2 + v13)
    posed = {"num_vars": 3, "names": list("xyz"), "bounds": [[-np.pi, np.pi]] * 3}
    samples = salib_sampling.sample(posed, 2**14, calc_second_order=False, seed=1)
    outputs = salib_ishigami.evaluate(samples)
    theirs = salib_analysis.analyze(posed, outputs, calc_second_order=False, seed=1)
    for kind, truth, key in zip(("first", "total"), exact, ("S1", "ST"), strict=True):
        found = [ours[name][kind] for name in "xyz"]
        np.testing.assert_allclose(found, truth, atol=0.005)
        np.testing.assert_allclose(found, theirs[key], atol=0.01)
        reach = [np.ptp(ours[name][f"{kind}_ci95"]) / 2 for name in "xyz"]
        np.testing.assert_allclose(reach, theirs[f"{key}_conf"], rtol=0.35)


def test_failed_evaluations_are_counted():
    study = Study(Logarithm, {"contrast": [1]})
    result = sobol(study, 256)
    assert result.failed == 3 * 256 / 4 and "192 of 768 evaluations failed" in result.notices[0]
    assert result.indices["x"]["total"] == pytest.approx(1, abs=0.2)
    assert sweep(study, 5).failed == 2


def test_attention_that_is_always_away_leaves_v_fef_undetermined_and_without_effect():
    away = means().iloc[:11]
    problem = Problem("microcircuit", away, "gain,baseline,v_in,v_fef")
    result = problem.fit(4)
    v_fef = result.fits[0].parameters["v_fef"]
    assert v_fef.ci95 == (None, None) and "not determined" in v_fef.note
    indices = sobol(Study.of_fit(result), 16).indices
    assert indices["v_fef"]["total"] == 0 and indices["gain"]["total"] > 0.1


def test_elasticities_match_finite_differences():
    result = local(Study("contrast-gain", means(), FREE, set=TRUTH, output="response"))
    for i, name in enumerate(FREE):
        up, down = (contrast_gain(**TRUTH | {name: TRUTH[name] * np.exp(h)}) for h in (1e-5, -1e-5))
        np.testing.assert_allclose(result.elasticities[:-1, i], np.log(up / down) / 2e-5, atol=1e-7)


def test_a_sweep_of_the_loss_and_of_the_modulation_follow_the_formula():
    frame, ranges = means(), {"c50": (0.1, 0.3), "n": (1, 3)}
    mapped = sweep(Study("contrast-gain", frame, "c50,n", ranges, set=TRUTH), 3)
    expected = (((contrast_gain(**TRUTH | {"c50": 0.1, "n": 3}) - frame.rate) / 1.5) ** 2).sum()
    assert mapped.values[0, 2] == pytest.approx(expected)
    study = Study("contrast-gain", frame, "n", {"n": (1, 2)}, "modulation", 16, set=TRUTH)
    attended, away = contrast_gain(**TRUTH)[[15, 4]]
    assert sweep(study, 2).values[1] == pytest.approx((attended - away) / (attended + away))
