from pathlib import Path

import numpy as np
import pytest

from attnfit import Problem, load_result
from attnfit.compute.fingerprint import fingerprint
from tests.models import numpy_microcircuit

REFERENCE = Path(__file__).parent.parent / "fits" / "reference"
# What SciPy reached on an independent implementation.
INDEPENDENT_R2 = {
    "williford2006": 0.979,
    "reynolds2000": 0.978,
    "mcadams1999": 0.997,
    "martinez2004": 0.965,
    "treue1999": 0.984,
    "martinez2002": 0.969,
}


@pytest.mark.parametrize("name", INDEPENDENT_R2)
def test_a_reference_fit_is_current_and_good(name):
    result, today = load_result(REFERENCE / name), Problem("microcircuit", name)
    (fit,) = result.fits
    assert fit.converged and fit.r2 >= INDEPENDENT_R2[name] - 0.005
    assert fingerprint(result.problem.space) == fingerprint(today.space)
    np.testing.assert_array_equal(result.problem.neurons[0].rate, today.neurons[0].rate)
    independent = numpy_microcircuit.predict(fit.values, today.conditions, 1e-6)
    np.testing.assert_allclose(fit.predicted, independent, atol=1e-3 * max(independent))


def test_the_main_job_gives_its_reference_fit(cli):
    run = cli("fit", "williford2006")
    (ours,), (saved,) = (
        load_result(p).fits for p in (run.out.split()[-1], REFERENCE / "williford2006")
    )
    assert run.code == 0 and ours.parameters["v_sur"].free and ours.parameters["p_sur"].free
    assert ours.loss == pytest.approx(saved.loss, rel=1e-4)


@pytest.mark.full
@pytest.mark.parametrize("name", INDEPENDENT_R2)
def test_five_seeds_agree_with_the_reference_fit(name):
    problem, (saved,) = Problem("microcircuit", name), load_result(REFERENCE / name).fits
    losses = [saved.loss, *(problem.fit(seed=seed).fits[0].loss for seed in range(5))]
    assert max(losses) <= 1.01 * min(losses)
