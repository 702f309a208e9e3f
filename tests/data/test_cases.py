"""Made-up files after labs' real ones, each of a kind that was once misread or refused."""

import json
import shlex
from pathlib import Path

import pytest

from attnfit.data.read import read_table

CASES = Path(__file__).parent / "cases"
WIDE = [8, 15, 26, 35, 39, 6, 11, 20, 27, 30]


@pytest.mark.parametrize(
    ("command", "expected", "note"),
    [
        ("point_groups.json --axes contrast,rate", {"rate": [7, 21, 40], "sem": [6] * 3}, "as sem"),
        ("invalid_times.nwb", {"count": [10, 10]}, "Dropped 2 trials"),
        ("enum_attention.nwb", {"attention": [1, 1, "away", "away"]}, ""),
        ("hidden_row.xlsx", {"rate": [10, 900, 30]}, "hides or filters out 1 row"),
        ("cues.csv --column attention=cues", {"attention": ["away"] * 6 + [1] * 6}, ""),
        ("cues.csv --keep cues", {"attention": ["away"] * 12}, ""),
        (
            "wide_conditions.csv --wide attention",
            {"attention": [1] * 5 + ["away"] * 5, "rate": WIDE},
            "",
        ),
        ("wide_neurons.csv --wide neuron", {"neuron": ["cell1"] * 5 + ["cell2"] * 5}, ""),
        (
            "matrix.mat --axes attention,contrast --levels attention=in,away",
            {"contrast": [0.06, 0.12, 0.25, 0.5, 1] * 2, "rate": WIDE},
            "the variable of that name",
        ),
        ("vectors.npz", {"contrast": [0.1, 0.3, 1], "rate": [5, 20, 30]}, ""),
        ("coded_attention.csv --recode attention:2=away", {"attention": [1, "away"]}, ""),
        ("three_cue_states.csv --where attention!=neutral", {"attention": [1, "away"]}, "2 of 3"),
        ("three_cue_states.csv --recode attention:neutral=away", {"rate": [30, 24, 19]}, ""),
        ("two_blocks.xlsx --cells A1:B5", {"rate": [2, 4, 11, 25]}, ""),
        ("strict.xlsx", {"contrast": [0.1, 0.5, 1]}, "hides"),
    ],
)
def test_the_right_result(command, expected, note, cli):
    name, *options = command.split()
    if name.endswith(".nwb"):
        pytest.importorskip("pynwb")
    run = cli("data", CASES / name, *options, "--json")
    assert run.code == 0 and note in run.err, run.err
    rows = json.loads(run.out)["rows"]
    assert {column: [row[column] for row in rows] for column in expected} == expected


@pytest.mark.parametrize(
    ("name", "holds", "offers"),
    [
        ("point_groups.json", "'attended': 3 points", "--axes contrast,rate"),
        ("cues.csv", "cues: 0, 1", "--column attention=cues"),
        ("wide_conditions.csv", "unattended: 6, 11", "--wide attention"),
        ("wide_neurons.csv", "'cell1'", "--wide neuron"),
        ("matrix.mat", "rate: 2 × 5", "--axes neuron,contrast"),
        ("coded_attention.csv", "attention: 1, 2", "--recode attention:1=in,2=away"),
        ("three_cue_states.csv", "--group 'attention'", "attention!=neutral"),
        ("two_blocks.xlsx", "sheet 'Sheet'", "--cells A1:B5"),
    ],
)
def test_the_refusal_gives_a_command_that_works(name, holds, offers, cli):
    said = cli("data", CASES / name).err
    (command,) = [line for line in said.splitlines() if line.startswith("  attnfit data")]
    assert holds in said and offers in command
    run = cli(*shlex.split(command)[1:], "--json")
    assert run.code == 0 and json.loads(run.out)["responses"]


def test_spike_times_within_trials(refusal):
    pytest.importorskip("pynwb")
    assert "seem to restart with each trial" in refusal(CASES / "times_within_trials.nwb")


def test_cues_stop_a_fit_unless_the_model_reads_them(cli):
    run = cli("fit", CASES / "cues.csv", "--model", "contrast-gain")
    assert run.code == 2 and "--column attention=cues" in run.err.splitlines()[-1]
    assert read_table(CASES / "cues.csv").conditions(["cues"]).extra["cues"].sum() == 6


def test_three_cues_as_groups():
    table = read_table(CASES / "three_cue_states.csv", group="attention")
    assert list(table.frame[table.column_named("attention")]) == ["valid", "neutral", "invalid"]
    assert not table.frame["attention"].any()
