"""The two promises to users of the first release (commit 1223751).

`results/` and `surface.json` were written by that release. Never edit this folder to make a
change pass.
"""

import json
from pathlib import Path

import numpy as np
import pytest

from attnfit import load_result, simulate
from tests.release import program, surface
from tests.release.own_model import Signal

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "surface.json").read_text(encoding="utf-8"))
RESULTS = ["neuron", "population", "profiles", "joint", "own_model", "spiking"]


def holds(now, saved):
    """Whether all that was saved is still there, with the same value."""
    if isinstance(saved, dict):
        return all(holds(now[key], value) for key, value in saved.items())
    if isinstance(saved, list):
        return len(now) == len(saved) and all(map(holds, now, saved))
    return now == saved


@pytest.mark.parametrize("name", RESULTS)
def test_a_released_result_opens_with_its_numbers_unchanged(name):
    file = HERE / "results" / f"{name}.json"
    saved, result = json.loads(file.read_text(encoding="utf-8")), load_result(file)
    pairs = [(result, saved)]
    if name == "joint":
        assert holds({n: vars(e) for n, e in result.shared.items()}, saved["shared"])
        assert holds(result.joint, saved["joint"]) and holds(result.separate, saved["separate"])
        pairs = zip(result.parts, saved["parts"], strict=True)
    for part, own in pairs:
        assert holds([fit.to_dict() for fit in part.fits], own["fits"])
        assert list(part.problem.space.names) == own["problem"]["free"]
        assert part.notices == own["notices"] and len(part.problem.table) == own["data"]["rows"]
        assert [len(n) for n in part.problem.neurons] == [f["n_points"] for f in own["fits"]]
    assert saved["model"] in repr(result)


@pytest.mark.parametrize("name", ["neuron", "profiles", "own_model"])
def test_a_released_fit_still_predicts_what_it_did(name):
    result = load_result(HERE / "results" / f"{name}.json", Signal if name == "own_model" else None)
    now = simulate(result.model_for(), result.problem.table)
    np.testing.assert_allclose(now, result.fits[0].predicted, rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize("name", ["population", "profiles", "spiking"])
def test_a_released_result_is_drawn_and_saved_again(name, tmp_path):
    result = load_result(HERE / "results" / f"{name}.json")
    folder = result.save(tmp_path)
    assert (folder / "fit.png").stat().st_size and load_result(folder).fits == result.fits


@pytest.mark.parametrize("step", program.STEPS)
def test_the_released_program_runs(step, tmp_path):
    step(tmp_path)


@pytest.mark.parametrize("command", program.COMMANDS)
def test_a_released_command_gives_its_keys(cli, command):
    program.means().to_csv("means.csv", index=False)
    run = cli(*command.split(), "--json")
    assert run.code == 0, run.err
    assert set(RELEASED["keys"][command.split()[0]]) <= surface.keys(json.loads(run.out))


def test_every_released_flag_is_there():
    now = surface.flags()
    for command, flags in RELEASED["flags"].items():
        assert set(flags) <= set(now[command]), command


def test_every_released_name_takes_its_arguments():
    for path, released in RELEASED["names"].items():
        found = surface.find(path)
        if released is not None:
            now = surface.arguments(found)
            by_position = [name for name in released if not name.startswith("*")]
            assert now[: len(by_position)] == by_position, path
            assert {n.lstrip("*") for n in released} <= {n.lstrip("*") for n in now}, path
