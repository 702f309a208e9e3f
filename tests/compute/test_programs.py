import os
import subprocess
import sys
import threading
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from attnfit import Model, Problem, load_model, parameter, read_table
from attnfit.compute import programs, recipe, store
from attnfit.compute.precision import computing_in
from attnfit.inference.search.descent import descend
from attnfit.inference.simulation import predict
from attnfit.models.kit import maths
from attnfit.models.microcircuit import model as microcircuit
from attnfit.models.registry import RATE_MODELS

CONDITIONS = read_table({"contrast": [0.1, 0.5], "rate": 1}).conditions()


@pytest.fixture
def work(monkeypatch, tmp_path):
    """An empty cache, and a log of what is traced and compiled."""
    monkeypatch.setenv("ATTNFIT_CACHE", str(tmp_path))
    log = []

    def watch(owner, name):
        def logged(*arguments):
            log.append(name.strip("_"))
            return function(*arguments)

        function = getattr(owner, name)
        monkeypatch.setattr(owner, name, logged)

    watch(programs.Program, "_trace"), watch(jax.stages.Lowered, "compile")
    return log


def as_a_new_run(model, precision="float64"):
    with computing_in(precision):
        return np.asarray(programs.program(predict.function)(model, CONDITIONS))


def test_a_second_run_neither_traces_nor_compiles_and_a_damaged_entry_heals(work, tmp_path):
    model = load_model("contrast-gain")
    first = as_a_new_run(model)
    assert (as_a_new_run(model) == first).all() and work == ["trace", "compile"]
    assert (as_a_new_run(model.replace(r_max=0.0, spontaneous=3.0)) == 3).all() and len(work) == 2
    for entry in tmp_path.glob("*/*"):
        entry.write_bytes(entry.read_bytes()[:-1])
    assert (as_a_new_run(model) == first).all() and (as_a_new_run(model) == first).all()
    assert work == 2 * ["trace", "compile"]
    assert as_a_new_run(model, "float32").dtype == np.float32


def test_a_new_library_is_not_served_the_old_program(work, monkeypatch):
    as_a_new_run(load_model("contrast-gain"))
    monkeypatch.setattr(programs, "library_stamp", lambda name: f"another {name}")
    as_a_new_run(load_model("contrast-gain"))
    assert work == 2 * ["trace", "compile"]


@pytest.mark.parametrize(
    "change",
    [
        (microcircuit, "SIGMA_L23", 2.5),
        (maths, "_guarded", maths.circular_distance),
        (microcircuit.Microcircuit, "pool", microcircuit.Microcircuit.suppression),
    ],
    ids=["a constant", "a helper behind a custom derivative", "a method"],
)
def test_the_recipe_follows_all_that_a_model_reaches(monkeypatch, change):
    def in_a_new_run(**settings):
        monkeypatch.setattr(recipe, "_first_seen", {})
        return recipe.recipe_of(jax.tree.structure(microcircuit.Microcircuit(**settings)))

    before = in_a_new_run()
    assert in_a_new_run(readout_ms=151.0) not in (before, None) and in_a_new_run() == before
    monkeypatch.setattr(*change)
    assert recipe.recipe_of(microcircuit.Microcircuit) is None
    assert in_a_new_run() not in (before, None)


@pytest.mark.parametrize("name", RATE_MODELS)
def test_every_rate_models_search_has_a_recipe(name):
    objective = jax.tree.structure(Problem(name, "treue1999").objective)
    assert recipe.recipe_of((descend.function, objective))


class FromAFile(Model):
    slope: float = parameter(1, (0, 6))
    file: ClassVar[list] = []

    def response(self, condition):
        return self.slope * float(self.file[0].read_text())


def test_a_users_model_is_always_traced_and_compiled_only_when_it_changes(work, tmp_path):
    FromAFile.file[:] = [tmp_path / "factor"]
    for factor in (2, 2, 3):
        FromAFile.file[0].write_text(str(factor))
        assert (as_a_new_run(FromAFile()) == factor).all()
    assert work == ["trace", "compile", "trace", "trace", "compile"]


def test_threads_share_one_compilation_and_programs_nest(work):
    double = programs.program(lambda x, label: {label: 2 * x, "fixed": 1})
    threads = [threading.Thread(target=double, args=(np.ones(2), "a")) for _ in range(4)]
    [thread.start() for thread in threads], [thread.join() for thread in threads]
    assert work == ["trace", "compile"] and double(np.ones(2), "a")["fixed"] == 1
    assert jax.grad(lambda x: double(x, "b")["b"])(jnp.ones(())) == 2


def test_the_cache_keeps_to_its_limit_and_drops_what_was_used_longest_ago(work, monkeypatch):
    monkeypatch.setenv("ATTNFIT_CACHE_MB", "1")
    for age, name in enumerate("ab"):
        store.write(name, os.urandom(400_000))
        os.utime(store._folder() / name, (age, age))
    store.read("a")
    store.write("c", os.urandom(400_000))
    assert [store.read(name) is not None for name in "abc"] == [True, False, True]


def test_a_cache_that_cannot_be_written_costs_only_time(work, monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setenv("ATTNFIT_CACHE", str(tmp_path / "file"))
    assert np.isfinite(as_a_new_run(load_model("contrast-gain"))).all()


IN_A_NOTEBOOK = """
import os, sys, jax, equinox
settings, environment = dict(jax.config.values), dict(os.environ)
import attnfit
print(attnfit.simulate("microcircuit", {"contrast": [0.5]})[0], "diffrax" in sys.modules)
assert settings.items() <= jax.config.values.items() and environment == os.environ
assert equinox._errors.EQX_ON_ERROR == "raise"
"""


@pytest.mark.full
def test_a_notebook_gets_the_cache_and_keeps_its_settings(tmp_path):
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("JAX", "EQX", "XLA"))}
    environment["ATTNFIT_CACHE"] = str(tmp_path)
    cold, warm = (
        subprocess.check_output([sys.executable, "-c", IN_A_NOTEBOOK], env=environment).split()
        for _ in range(2)
    )
    assert cold[0] == warm[0] and (cold[1], warm[1]) == (b"True", b"False")
