import json
import os
import re
import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import pytest

from attnfit import InputError, Problem, simulate
from attnfit.api import machine_check
from attnfit.compute import devices
from attnfit.compute.precision import cast, computing_in
from attnfit.inference.search import multistart as search
from attnfit.inference.search.descent import Jobs, descend
from attnfit.models.registry import MODELS
from tests.simulated import FREE, means, population

ON_FOUR_DEVICES = """
import json, sys
import jax
from attnfit import Problem, simulate
from attnfit.inference.search import multistart as search
used, compiled = set(), search.compiled
def recording(*arguments):
    outcome = compiled(*arguments)
    used.update(outcome.point.devices())
    return outcome
search.compiled = recording
fits = Problem("contrast-gain", sys.argv[1], sys.argv[2]).fit().fits
rates = simulate("gamma-feedforward", *json.loads(sys.argv[3])).tolist()
print(json.dumps({"devices": len(used), "predicted": [f.predicted for f in fits], "rates": rates}))
"""


def test_four_devices_give_the_fit_of_one(tmp_path):
    population(24).to_csv(file := tmp_path / "simulated.csv", index=False)
    spiking = {"direction": [0, 180]}, {"trials": 2, "duration_ms": 500}
    command = [sys.executable, "-c", ON_FOUR_DEVICES, file, ",".join(FREE), json.dumps(spiking)]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    four = json.loads(
        subprocess.run(command, env=environment, capture_output=True, check=True).stdout
    )
    one = Problem("contrast-gain", file, FREE).fit().fits
    assert four["devices"] == 4
    assert four["rates"] == pytest.approx(simulate("gamma-feedforward", *spiking).tolist())
    np.testing.assert_allclose(four["predicted"], [fit.predicted for fit in one], rtol=1e-6)


def test_running_out_of_memory_halves_the_batch(monkeypatch):
    problem, tried, compiled = Problem("contrast-gain", means(), FREE), [], search.compiled
    expected = problem.fit(8).fits[0].predicted

    def small_device(*arguments):
        tried.append(lanes := arguments[5])
        if lanes > 4:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return compiled(*arguments)

    monkeypatch.setattr(search, "compiled", small_device)
    np.testing.assert_allclose(problem.fit(8).fits[0].predicted, expected, rtol=1e-6)
    assert list(dict.fromkeys(tried)) == [16, 8, 4]

    def never(_):
        raise MemoryError

    with pytest.raises(InputError, match="even for one item"):
        devices.halving(never, 8)


def test_a_gpus_batch_follows_its_free_memory(monkeypatch):
    class Card:
        platform = "gpu"

        def memory_stats(self):
            return {"bytes_limit": 9 * 2**30, "bytes_in_use": 2**30}

    monkeypatch.setattr(devices, "workers", lambda: [Card()])
    assert devices.batch_size(2**20, total=10**6, most_on_cpu=16) == 2048
    assert devices.batch_size(2**20, total=20, most_on_cpu=16) == 32


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="needs a machine without a GPU")
def test_a_missing_gpu_is_named(cli, monkeypatch):
    run = cli("fit", "williford2006", "--device", "gpu")
    assert run.code == 2 and "[cuda]" in run.err
    monkeypatch.setattr(machine_check, "nvidia_cards", list)
    assert cli("doctor").code == 0
    monkeypatch.setattr(machine_check, "nvidia_cards", lambda: ["GPU 0: a card"])
    run = cli("doctor", "--json")
    assert run.code == 1
    assert [check["passed"] for check in json.loads(run.out)["checks"]] == [False, True, True]


def lowered_for_cuda(function, *arguments):
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    jitted = jax.jit(lambda arrays: jax.tree.leaves(function(*eqx.combine(arrays, rest))))
    return jax.export.export(jitted, platforms=["cuda"])(arrays).mlir_module()


@pytest.mark.parametrize("name", MODELS)
def test_every_model_lowers_for_cuda_without_a_host_callback(name):
    """A rate model's whole descent, with its loss and gradient; a network's loss and gradient."""
    data = {"mt-pfc": "martinez2004", "gamma-feedforward": "zeitler2008"}.get(name, "treue1999")
    problem = Problem(name, data)
    members, objective = problem.members([0]), problem.objective
    start = problem.starts(members, 1, 0)[0]

    def loss(point, model, data):
        rate = objective.coordinates.place(model, point).predict(data[0])
        return objective.noise.deviance(rate, data[1]).sum()

    with computing_in("float32"):
        if problem.model.stochastic:
            given = start[0], objective.model, search.take(members.data, 0)
            text = lowered_for_cuda(jax.value_and_grad(loss), *cast(given, "float32"))
        else:
            jobs = Jobs(members.data, start, *members[1:], np.array([9], np.int32))
            given = objective, jobs, np.int32(1), np.array(1e-6), 1
            text = lowered_for_cuda(descend.__wrapped__, *cast(given, "float32"))
    assert "stablehlo.while" in text and not re.search(r"custom_call @\w*callback", text)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert all("HIGHEST" in line for line in products)
