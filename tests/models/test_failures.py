"""A solve that fails is never a result, and says why."""

import diffrax
import jax
import numpy as np
import pandas as pd
import pytest

from attnfit import InputError, Model, Problem, load_model, parameter, read_table, simulate

OWN_SOLVER = """
import diffrax
from attnfit import Model, parameter

class Rising(Model):
    top: float = parameter(40, (0, 500), typical=(20, 80))

    def response(self, condition):
        target = self.top * condition.contrast[0]
        rise = diffrax.ODETerm(lambda t, r, _: (target - r) / 200)
        # 12,000 steps, where Diffrax allows 4,096.
        return diffrax.diffeqsolve(
            rise, diffrax.Euler(), 0, 600, 0.05, 0 * target, adjoint=diffrax.ForwardMode()
        ).ys[0]
"""
RATES = pd.DataFrame({"contrast": [0.1, 0.4, 0.7, 1], "rate": [5, 20, 35, 50]})


class SlowsDown(Model):
    """Its solve is sound at the first start, and too long near the optimum."""

    top: float = parameter(10, (1, 100), typical=(5, 15))

    def response(self, condition):
        steady = diffrax.ODETerm(lambda t, r, _: condition.contrast[0])
        options = {"max_steps": 20, "adjoint": diffrax.ForwardMode()}
        return diffrax.diffeqsolve(steady, diffrax.Euler(), 0, self.top, 1, 0.0, **options).ys[0]


@pytest.mark.parametrize("command", ["fit", "simulate"])
def test_a_users_step_limit_is_an_error_in_the_command_line(cli, tmp_path, command):
    (tmp_path / "rising.py").write_text(OWN_SOLVER)
    RATES.to_csv("rates.csv", index=False)
    run = cli(command, "rates.csv", "--model", "rising.py")
    assert run.code == 2 and "step limit, max_steps" in run.err and "Traceback" not in run.err


def test_a_step_limit_that_only_the_search_meets_is_an_error_too():
    assert np.isfinite(simulate(SlowsDown, RATES)).all()
    with pytest.raises(InputError, match="step limit"):
        Problem(SlowsDown, RATES).fit(2)


def test_simulate_says_why_a_solve_failed(cli):
    pd.DataFrame({"contrast": [1]}).to_csv("one.csv", index=False)
    run = cli("simulate", "one.csv", "--set", "readout_ms=1e6")
    assert run.code == 1 and "limit of 2048 steps before 1e+06 ms" in run.err


def test_the_packages_own_solves_hold_no_host_callback(float64):
    conditions = read_table({"contrast": [1]}).conditions()
    model = load_model("microcircuit").specialize(conditions, ())
    assert "callback" not in str(jax.make_jaxpr(type(model).predict)(model, conditions))
