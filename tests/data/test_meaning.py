"""What headers and cells are taken to mean, whatever the format."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from attnfit.data.read import read_table


def column(name, source, **options):
    return read_table(source, **options).frame[name].tolist()


def test_defaults_for_one_stimulus():
    row = read_table({"rate": 3}).frame.iloc[0]
    assert np.isnan(row.pop("attended_direction"))
    assert row.to_dict() == {
        "neuron": "",
        "contrast": 1,
        "direction": 0,
        "position": 0,
        "size": 1,
        "attention": 0,
        "attention_size": 0,
        "rate": 3,
    }


def test_defaults_for_two_stimuli():
    table = read_table({"orientation2": [90, None], "size": 0.3, "attention": [2, "in"]})
    assert (table.n_stimuli, table.period, table.has_responses) == (2, 180, False)
    names = ["contrast", "contrast2", "position", "position2", "size2", "attention_size"]
    assert table.frame[names].to_numpy().tolist() == [
        [1, 1, -0.2, 0.2, 0.2, 0.2],
        [1, 0, -0.2, 0.2, 0.2, 0.3],
    ]


@pytest.mark.parametrize(
    ("header", "name", "given", "expected"),
    [
        ("Contrast (%)", "contrast", 0.5, 0.005),
        ("Contrast....", "contrast", 50, 0.5),
        ("contrast_pct", "contrast", 1, 0.01),
        ("Stimulus 2 contrast", "contrast2", "25 %", 0.25),
        ("CONTRAST_1", "contrast", "0,5", 0.5),
        ("Firing rate [spikes/s]", "rate", "1,234.5", 1234.5),
        ("Firing.rate..spikes.s.", "rate", "−1e-1", -0.1),
        ("Direction (rad)", "direction", np.pi, 180),
        ("attendedOrientation", "attended_orientation", "45°", 45),
        ("size_deg", "size", "\u00a02 ", 2),
    ],
)
def test_headers_and_units(header, name, given, expected):
    assert column(name, {header: [given]}) == pytest.approx([expected])


def test_counts_and_milliseconds():
    table = read_table({"spike_count": [4], "duration_ms": 250, "response": "left"})
    assert table.frame[["count", "duration"]].to_numpy().tolist() == [[4, 0.25]]
    assert "rate" not in table.frame


def test_percent_is_announced():
    table = read_table({"contrast": [0, 1, 50]})
    assert table.frame["contrast"].tolist() == [0, 0.01, 0.5]
    assert "percent" in table.notices[0]
    assert "1 is read as 100%" in read_table({"contrast": 50, "contrast2": 1}).notices[1]


def test_attention_words():
    inside = ["in", "Attended", "attend in", "Attend-RF", 1, "1.0", True]
    away = ["away", "OUT", "unattended", "ignored", "attend away", "not attended", 0, False]
    assert column("attention", {"attention": inside}) == [1] * len(inside)
    assert column("attention", {"attention": away}) == [0] * len(away)
    assert column("attention", {"attention": ["in", None]}) == [1, 0]


@pytest.mark.parametrize(
    ("header", "meant"),
    [
        ("atention", "attention"),
        ("Attnetion", "attention"),
        ("attn_cond", "attention"),
        ("spatial attention", "attention"),
        ("contarst (%)", "contrast"),
        ("contrst2", "contrast2"),
        ("orientaton", "orientation"),
        ("attended_directon", "attended_direction"),
        ("nueron", "neuron"),
        ("szie", "size"),
        ("sme", "sem"),
    ],
)
def test_a_misspelt_header_is_refused_until_it_is_settled(header, meant, refusal):
    source = {header: [1, 1], "rate": [2, 3]}
    assert f"looks like '{meant}'" in refusal(source)
    assert header in read_table(source, keep=[header]).frame
    assert header not in read_table(source, columns={meant: header}).frame


def test_ordinary_columns_are_kept_and_reported():
    further = {"date": ["1 May", "2 May"], "site": [1, 2], "trial": [1, 2], "pupil_size": [3, 4]}
    table = read_table({"count": [1, 2], "duration": 1} | further)
    assert {name: table.frame[name].tolist() for name in further} == further
    assert "'pupil_size'" in table.notices[0]


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ({"cue": ["attended", "ignored"], "rate": 1}, "--column 'attention=cue'"),
        ({"contrast": 1, "attended": [5], "unattended": [3]}, "--wide attention"),
        ({"attention": ["in", "left"]}, "row 2, column 'attention': 'left'"),
        ({"attention": [1, 2]}, "names a stimulus that the table lacks"),
        ({"attention": ["in", None, "away"]}, "row 2, column 'attention': a blank"),
        ({"contrast": [0.5, None]}, "gives no contrast"),
        ({"contrast": [0.5, 1.02]}, "fractions or percent"),
        ({"contrast": [-0.1]}, "not a contrast"),
        ({"contrast": [150]}, "not a contrast"),
        ({"Contrast (log %)": [1]}, "not a known unit"),
        ({"contrast3": [1]}, "none describes stimulus 2"),
        ({"direction": [0], "orientation": [0]}, "--keep 'orientation'"),
        ({"size": [-1]}, "negative"),
        ({"rate": [1, "1_0"]}, "row 2, column 'rate': '1_0' is not a finite number"),
        ({"rate": [np.inf]}, "not a finite number"),
        ({"rate": ["1,234", "2.5"]}, "--decimal"),
        ({"rate": [1], "Rate": [2]}, "could each be rate"),
        ({"contrast": [1], "contrast.1": [0]}, "could each be contrast"),
        ({"rate": [1], "sem": [-1]}, "negative"),
        ({"count": [1]}, "--fill duration="),
        ({"count": [1.5], "duration": 1}, "whole number"),
        ({"count": [1], "duration": 0}, "not a duration"),
        ({"neuron": ["a", None], "rate": 1}, "names no neuron"),
        ({"rate": [1, 2], "pupil": [1, 2, 3]}, "'rate' has 2, 'pupil' has 3"),
        ({"rate": np.ones((2, 3))}, "2 × 3"),
        ({"rate": []}, "no rows"),
        ({}, "no rows"),
        ([1, 2], "Cannot read a list"),
    ],
)
def test_refusals(source, words, refusal):
    assert words in refusal(source)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"columns": {"rat": "FR"}}, "Did you mean 'rate'"),
        ({"columns": {"rate": "FRR"}}, "Did you mean 'FR'"),
        ({"fill": {"Contrast": 1}}, "already gives"),
        ({"decimal": ";"}, "point or a comma"),
        ({"window": (1, 0)}, "start before"),
        ({"shet": 1}, "Did you mean 'sheet'"),
    ],
)
def test_bad_options(options, words, refusal):
    assert words in refusal({"contrast": [1], "FR": [2]}, **options)


def test_a_chosen_column_wins_and_the_other_is_kept():
    table = read_table({"Rate": [1], "FR (Hz)": [2]}, columns={"rate": "fr"})
    assert table.frame[["rate", "Rate as given"]].to_numpy().tolist() == [[2, 1]]
    assert table.units == {"rate": "spikes/s"}
    assert_frame_equal(read_table(table.frame).frame, table.frame)


def test_rates_beside_counts():
    both = {"rate": [8], "count": [4], "duration": [0.5]}
    assert "rate" not in read_table(both).frame
    assert "count" not in read_table(both, columns={"rate": "rate"}).frame
    assert "count" not in read_table({"rate": [8], "count": [20]}).frame


def test_a_neuron_without_responses_is_reported():
    table = read_table({"neuron": ["a", "b", "a", "b"], "rate": [1, None, None, "NA"]})
    assert (len(table), table.empty_neurons) == (1, ("b",))
    assert "Dropped 3 rows in which 'rate' is blank: 2, 3, 4." in table.notices


def test_a_grouped_frame():
    trials = pd.DataFrame({"contrast": [0, 0, 1, 1], "rate": [1, 3, 5, 9]})
    means = read_table(trials.groupby("contrast").agg(["mean", "sem"])).frame
    assert means[["contrast", "rate", "sem"]].to_numpy().tolist() == [[0, 2, 1], [1, 7, 2]]


def test_the_callers_frame_stays_its_own():
    source = pd.DataFrame({"contrast": [0.0, 1.0], "size": [np.nan, 2.0], "rate": [1.0, 2.0]})
    before = source.copy()
    table = read_table(source, fill={"attention": "in"})
    assert_frame_equal(source, before)
    source.loc[0, "rate"] = 99
    assert table.frame["rate"].tolist() == [1, 2]
